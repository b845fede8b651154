//! Text for other programs: encodings, escapes, URLs, JSON, templates, Markdown and passwords.

pub(crate) mod encoding;
pub(crate) mod markdown;
pub(crate) mod password;
pub(crate) mod template;
pub(crate) mod url;

use kc3_lang::{Fault, Value, limits};

/// A string that may have grown past the limit.
fn bounded(bytes: impl AsRef<[u8]>) -> Result<Value, Fault> {
    limits::BYTES.check(bytes.as_ref().len())?;
    Ok(Value::from_bytes(bytes.as_ref()))
}
