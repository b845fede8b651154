//! `Base64`, `SHA256`, `Sh`, `HTML` and `JSON`.

use super::bounded;
use crate::module::Module;
use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use kc3_exchange::json::{self, Layout};
use kc3_lang::{Fault, FaultKind, Value, print};
use kc3_vm::Builtin;
use kc3_vm::arguments::Argument;
use ring::{digest, hmac};

const ENGINE: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

pub(crate) static BASE64: Module = Module {
    name: "Base64",
    builtins: &[
        Builtin::heavy("encode(s)", "The standard alphabet, with `=` padding.", |a| {
            bounded(ENGINE.encode(a[0].bytes()?))
        }),
        Builtin::heavy(
            "decode(s)",
            "The inverse of `encode`. Padding is optional, and white space is passed over.",
            |a| {
                let digits: Vec<u8> = a[0]
                    .bytes()?
                    .iter()
                    .copied()
                    .filter(|byte| !byte.is_ascii_whitespace())
                    .collect();
                bounded(
                    ENGINE
                        .decode(digits)
                        .map_err(|error| Fault::new(FaultKind::Syntax, error.to_string()))?,
                )
            },
        ),
    ],
    source: "",
};

pub(crate) static SHA256: Module = Module {
    name: "SHA256",
    builtins: &[
        Builtin::heavy("str_to_hex(s)", "The digest, as 64 hexadecimal digits.", |a| {
            Ok(digest::digest(&digest::SHA256, a[0].bytes()?)
                .as_ref()
                .iter()
                .map(|byte| format!("{byte:02x}"))
                .collect::<String>()
                .into())
        }),
        Builtin::heavy("hmac(key, message)", "The HMAC, as 32 bytes.", |a| {
            bounded(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, a[0].bytes()?), a[1].bytes()?))
        }),
    ],
    source: "",
};

pub(crate) static SH: Module = Module {
    name: "Sh",
    builtins: &[Builtin::heavy(
        "escape(s)",
        "The string as one word for a POSIX shell.",
        escape_word,
    )],
    source: "",
};

pub(crate) static HTML: Module = Module {
    name: "HTML",
    builtins: &[Builtin::heavy(
        "escape(x)",
        "The text of `x`, safe in an element or a quoted attribute.",
        escape_html,
    )],
    source: "",
};

pub(crate) static JSON: Module = Module {
    name: "JSON",
    builtins: &[
        Builtin::heavy(
            "encode(x)",
            "As `to_str`, but compact and on one line, with times and dates in ISO 8601 and sets as arrays.",
            |a| bounded(json::encode(&a[0])?),
        ),
        Builtin::heavy(
            "decode(s)",
            "As `from_str`. An error names the line and the column.",
            |a| json::parse(a[0].bytes()?),
        ),
        Builtin::heavy(
            "from_str(s)",
            "Objects become maps with string keys, arrays lists, and `null` `void`.",
            |a| json::parse(a[0].bytes()?),
        ),
        Builtin::heavy(
            "to_str(x)",
            "Maps and structs become objects; lists, tuples and arrays become arrays; symbols become strings.",
            |a| bounded(json::write(&a[0], Layout::Aligned)?),
        ),
    ],
    source: "",
};

fn escape_word(arguments: &mut [Value]) -> Result<Value, Fault> {
    let word = arguments[0].bytes()?;
    if !word.is_empty()
        && word.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-+/=,^_".contains(byte))
    {
        return bounded(word);
    }
    let mut quoted = vec![b'"'];
    for byte in word {
        quoted.extend(b"$`\\\"".contains(byte).then_some(b'\\').iter().chain([byte]));
    }
    quoted.push(b'"');
    bounded(quoted)
}

fn escape_html(arguments: &mut [Value]) -> Result<Value, Fault> {
    let text = print::text(&arguments[0])?;
    let mut escaped = Vec::with_capacity(text.len());
    for byte in &text {
        escaped.extend_from_slice(match byte {
            b'&' => b"&amp;",
            b'<' => b"&lt;",
            b'>' => b"&gt;",
            b'"' => b"&quot;",
            b'\'' => b"&#39;",
            other => std::slice::from_ref(other),
        });
    }
    bounded(escaped)
}
