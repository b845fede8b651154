//! The `URL` module.

use super::bounded;
use crate::module::Module;
use kc3_lang::{Fault, Value, print};
use kc3_vm::Builtin;
use kc3_vm::arguments::Argument;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode, percent_encode, percent_encode_byte};

/// What `escape` replaces. It leaves the structure of a URL alone.
const UNSAFE: &[u8] = b"%+#<>'\\\" \t\r\n";

pub(crate) static URL: Module = Module {
    name: "URL",
    builtins: &[
        Builtin::heavy(
            "escape(s)",
            "Writes `%XX` for quotes, white space and `% + # < > \\`, but leaves `& = / ?`.",
            |a| bounded(escape(a[0].bytes()?, b"")),
        ),
        Builtin::heavy(
            "escape_component(s)",
            "Writes `%XX` for all but letters, digits and `-._~`, for one part of a URL.",
            |a| bounded(escape_component(a[0].bytes()?)),
        ),
        Builtin::heavy("unescape(s)", "Reads `%XX`, and `+` as a space.", |a| {
            bounded(unescape(a[0].bytes()?))
        }),
        Builtin::heavy(
            "decode_query_string(url)",
            "A map of the `name=value` pairs after the `?`, not unescaped.",
            |a| {
                let query = split_once(a[0].bytes()?, b'?').map_or(&[][..], |(_, query)| query);
                let pairs =
                    query.split(|byte| *byte == b'&').filter_map(|pair| split_once(pair, b'='));
                Ok(Value::map(
                    pairs.map(|(name, value)| (Value::from_bytes(name), Value::from_bytes(value))),
                ))
            },
        ),
        Builtin::heavy(
            "encode_form(map)",
            "Escaped `name=value` pairs in key order, joined by `&`.",
            |a| {
                bounded(encode_form(
                    a[0].keyed()?.entries().iter().map(|(name, value)| (name, *value)),
                )?)
            },
        ),
        Builtin::heavy(
            "eat(path, n)",
            "The path, or list of segments, without its first `n` segments.",
            eat,
        ),
    ],
    source: "",
};

pub(crate) fn split_once(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    bytes.iter().position(|byte| *byte == separator).map(|at| (&bytes[..at], &bytes[at + 1..]))
}

pub(crate) fn escape(bytes: &[u8], also: &[u8]) -> Vec<u8> {
    let mut escaped = Vec::with_capacity(bytes.len());
    for byte in bytes {
        match UNSAFE.contains(byte) || also.contains(byte) {
            true => escaped.extend_from_slice(percent_encode_byte(*byte).as_bytes()),
            false => escaped.push(*byte),
        }
    }
    escaped
}

pub(crate) fn escape_component(bytes: &[u8]) -> String {
    const RESERVED: &percent_encoding::AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    percent_encode(bytes, RESERVED).to_string()
}

pub(crate) fn unescape(bytes: &[u8]) -> Vec<u8> {
    let spaced: Vec<u8> =
        bytes.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }).collect();
    percent_decode(&spaced).collect()
}

fn eat(arguments: &mut [Value]) -> Result<Value, Fault> {
    let segments: Vec<&[u8]> = match arguments[0].bytes().ok() {
        Some(path) => path.strip_prefix(b"/").unwrap_or(path).split(|byte| *byte == b'/').collect(),
        None => arguments[0].all_items()?.map(Argument::bytes).collect::<Result<_, _>>()?,
    };
    bounded(
        [b"/", &segments.get(arguments[1].count()?..).unwrap_or_default().join(&b'/')[..]].concat(),
    )
}

/// The decoded names and values of a query or a form, in order.
pub(crate) fn decode_form(form: &[u8]) -> impl Iterator<Item = (Value, Value)> {
    let decoded = |text: &[u8]| Value::from_bytes(&unescape(text));
    let pairs = form.split(|byte| *byte == b'&').filter(|pair| !pair.is_empty());
    pairs
        .map(|pair| split_once(pair, b'=').unwrap_or((pair, b"")))
        .map(move |(name, value)| (decoded(name), decoded(value)))
}

/// Also `&` and `=` are escaped, or a value could pass for another field.
pub(crate) fn encode_form<'a>(
    pairs: impl Iterator<Item = (&'a Value, &'a Value)>,
) -> Result<Vec<u8>, Fault> {
    let field = |value: &Value| print::text(value).map(|text| escape(&text, b"&="));
    let pairs = pairs.map(|(name, value)| Ok([field(name)?, field(value)?].join(&b'=')));
    Ok(pairs.collect::<Result<Vec<_>, Fault>>()?.join(&b'&'))
}
