//! The `Content-Disposition` of a part of a form. `multer` searches that for its names without
//! regard to quotes or case, and drops those that are not UTF-8.

use crate::web::url::split_once;
use percent_encoding::percent_decode;

pub(super) struct Disposition {
    pub name: Vec<u8>,
    /// Empty if the part is no file.
    pub filename: Vec<u8>,
}

impl Disposition {
    /// `None` if the header is malformed, or has no name.
    pub fn parse(header: &[u8]) -> Option<Self> {
        let (mut name, mut filename, mut encoded) = (None, None, None);
        let mut rest = split_once(header, b';')?.1;
        while let Some((key, after)) = split_once(rest, b'=') {
            let value;
            (value, rest) = first_value(after.trim_ascii_start())?;
            match &key.trim_ascii().to_ascii_lowercase()[..] {
                b"name" => name = Some(value),
                b"filename" => filename = Some(value),
                // As in `UTF-8'en'caf%C3%A9`, by RFC 8187.
                b"filename*" => {
                    let text = value.splitn(3, |byte| *byte == b'\'').nth(2)?;
                    encoded = Some(percent_decode(text).collect());
                }
                _ => {}
            }
        }
        Some(Self { name: name?, filename: encoded.or(filename).unwrap_or_default() })
    }
}

/// The value that `text` starts with, and what follows its `;`. Browsers leave a backslash as it is,
/// and other clients write a quote as `\"`. So it escapes only a quote that could not end the value.
fn first_value(text: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let Some(mut rest) = text.strip_prefix(b"\"") else {
        let (value, rest) = split_once(text, b';').unwrap_or((text, b""));
        return Some((value.trim_ascii().to_vec(), rest));
    };
    let mut value: Vec<u8> = Vec::new();
    loop {
        let piece;
        (piece, rest) = split_once(rest, b'"')?;
        if let [b';', after @ ..] | after @ [] = rest.trim_ascii_start() {
            value.extend(piece);
            return Some((value, after));
        }
        value.extend(piece.strip_suffix(b"\\")?.iter().chain(b"\""));
    }
}
