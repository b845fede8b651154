//! Strings and characters. Sizes and positions are in bytes unless a function says otherwise.

use crate::module::Module;
use crate::unicode::{each_word, folded, recase, trimmed, units};
use kc3_lang::number::{self, IntType};
use kc3_lang::value::ListBuilder;
use kc3_lang::{Fault, FaultKind, Value, limits, print};
use kc3_vm::access::characters;
use kc3_vm::arguments::{Argument, out_of_range};
use kc3_vm::{Builtin, Context, Outcome, Shortcut, offload_above};
use memchr::memmem;
use num_bigint::BigInt;
use num_traits::Signed;

pub(crate) static STR: Module = Module {
    name: "Str",
    builtins: &[
        Builtin::reading("size(s)", "The number of bytes.", |a| Ok(a[0].bytes()?.len().into()))
            .with_shortcut(Shortcut::Size),
        Builtin::heavy("length(s)", "The number of characters.", |a| {
            Ok(characters(a[0].bytes()?).count().into())
        }),
        Builtin::reading("byte(s, n)", "Byte `n`, counted from 0.", byte)
            .with_shortcut(Shortcut::Byte),
        Builtin::reading("char(s, n)", "The same as `Str.byte`.", byte)
            .with_shortcut(Shortcut::Byte),
        Builtin::heavy("characters(s)", "A list of the characters.", |a| {
            Ok(characters(a[0].bytes()?).map(Value::from).collect())
        }),
        Builtin::reading(
            "slice(s, start, end)",
            "The bytes from `start` up to `end`. A negative position counts back from -1, the very end.",
            slice,
        ),
        Builtin::reading("starts_with?(s, prefix)", "Whether `s` starts so.", |a| {
            Ok(a[0].bytes()?.starts_with(a[1].bytes()?).into())
        }),
        Builtin::reading("ends_with?(s, suffix)", "Whether `s` ends so.", |a| {
            Ok(a[0].bytes()?.ends_with(a[1].bytes()?).into())
        }),
        Builtin::heavy(
            "starts_with_case_insensitive?(s, prefix)",
            "Whether `s` starts so, ignoring case.",
            |a| {
                // No character takes more than four bytes, and none folds to nothing.
                let (text, prefix) = (a[0].bytes()?, folded(a[1].bytes()?));
                Ok(folded(&text[..text.len().min(4 * prefix.len())]).starts_with(&prefix).into())
            },
        ),
        Builtin::heavy("has_str?(s, part)", "Whether `part` occurs in `s`.", |a| {
            Ok(memmem::find(a[0].bytes()?, a[1].bytes()?).is_some().into())
        }),
        Builtin::heavy(
            "has_characters?(s, set)",
            "Whether a character of the string `set` occurs in `s`.",
            |a| {
                let set: foldhash::HashSet<&[u8]> = units(a[1].bytes()?).collect();
                Ok(units(a[0].bytes()?).any(|unit| set.contains(unit)).into())
            },
        ),
        Builtin::heavy(
            "has_reserved_characters?(s)",
            "Whether `inspect` would escape something in it.",
            |a| {
                let text = a[0].bytes()?;
                Ok((text.len() + 2 != print::inspect(&Value::from_bytes(text))?.len()).into())
            },
        ),
        Builtin::heavy("position_str(s, part)", "Where `part` first occurs; -1 if nowhere.", |a| {
            Ok(position(memmem::find(a[0].bytes()?, a[1].bytes()?)))
        }),
        Builtin::heavy(
            "rindex_character(s, character[, start, end])",
            "Where the character last occurs; -1 if nowhere.",
            rindex,
        ),
        Builtin::heavy(
            "split(s, separator)",
            "The pieces between separators, empty ones included.",
            |a| Ok(pieces(a[0].bytes()?, a[1].bytes()?).map(Value::from_bytes).collect()),
        ),
        Builtin::heavy(
            "split_words(s)",
            "The runs of letters and digits, with their marks. A string with none comes back whole, unless it is empty.",
            |a| {
                let words = words(a[0].bytes()?);
                Ok(if words.is_nil() && !a[0].bytes()?.is_empty() {
                    Value::list([Value::from_bytes(a[0].bytes()?)])
                } else {
                    words
                })
            },
        ),
        Builtin::heavy(
            "count_words(s)",
            "A map from each word, in lower case, to how often it occurs.",
            |a| {
                // Word by word, since the lower case of a sigma depends on what follows it.
                let mut lower = ListBuilder::default();
                each_word(a[0].bytes()?, |word| {
                    match word.contains(|it: char| !it.is_ascii() || it.is_ascii_uppercase()) {
                        true => lower.push(word.to_lowercase().into()),
                        false => lower.push(word.into()),
                    }
                });
                crate::list::count_items(&mut [lower.finish()])
            },
        ),
        Builtin::heavy("subst(s, old, new)", "The string with every `old` replaced.", |a| {
            let (new, mut text) = (a[2].bytes()?, Vec::new());
            for (index, piece) in pieces(a[0].bytes()?, a[1].bytes()?).enumerate() {
                limits::BYTES.check(text.len() + new.len() + piece.len())?;
                text.extend_from_slice(if index > 0 { new } else { &[] });
                text.extend_from_slice(piece);
            }
            Ok(Value::from_bytes(&text))
        }),
        Builtin::heavy("trim(s)", "The string without white space at either end.", |a| {
            Ok(Value::from_bytes(trimmed(a[0].bytes()?)))
        }),
        Builtin::heavy("to_lower(s)", "In lower case.", |a| {
            in_case(&a[0], u8::to_ascii_lowercase, str::to_lowercase)
        }),
        Builtin::heavy("to_upper(s)", "In upper case.", |a| {
            in_case(&a[0], u8::to_ascii_uppercase, str::to_uppercase)
        }),
        Builtin::heavy("reverse(s)", "The characters from last to first.", |a| {
            Ok(a[0].text()?.chars().rev().collect::<String>().into())
        }),
        Builtin::heavy("is_utf8?(s)", "Whether the bytes are valid UTF-8.", |a| {
            Ok(std::str::from_utf8(a[0].bytes()?).is_ok().into())
        }),
        Builtin::native("duplicate(s, n)", "The string `n` times over.", |cx, a| {
            let (size, text) = (a[0].bytes()?.len().saturating_mul(a[1].count()?), a[0].take());
            limits::BYTES.check(size)?;
            offload_above(cx, size / 8, move || {
                Ok(Value::from_bytes(&text.bytes()?.repeat(size / text.bytes()?.len().max(1))))
            })
        }),
        Builtin::native(
            "pad_leading(s, width[, padding])",
            "The text of `s`, padded on the left to `width` characters.",
            |cx, a| pad(cx, a, true),
        ),
        Builtin::native(
            "pad_trailing(s, width[, padding])",
            "The text of `s`, padded on the right to `width` characters.",
            |cx, a| pad(cx, a, false),
        ),
        Builtin::heavy(
            "format_number(x, decimals[, separator])",
            "A number rounded to that many decimals, with the separator between thousands.",
            format_number,
        ),
        Builtin::heavy("from_integer(n, base)", "The digits of `n` in a base from 2 to 36.", |a| {
            Ok(number::to_big(&a[0])
                .ok_or_else(|| Fault::expected("an integer", &a[0]))?
                .to_str_radix(base(&a[1])?)
                .into())
        }),
        Builtin::heavy(
            "to_integer(s[, base])",
            "The integer that the whole string spells; else `void`.",
            |a| {
                let base = a.get(1).map_or(Ok(10), base)?;
                Ok(number::parse_integer(a[0].bytes()?.trim_ascii(), base).into())
            },
        ),
        Builtin::heavy(
            "to_float(s)",
            "The `F64` that the whole string spells; else `void`.",
            |a| Ok(String::from_utf8_lossy(a[0].bytes()?).trim().parse::<f64>().ok().into()),
        ),
        Builtin::native(
            "random_base32(n)",
            "`n` random characters of Base32, fit for secrets.",
            |cx, a| random(cx, &a[0], b"ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"),
        ),
        Builtin::native(
            "random_base64(n)",
            "`n` random characters of Base64, fit for secrets.",
            |cx, a| {
                random(
                    cx,
                    &a[0],
                    b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/",
                )
            },
        ),
    ],
    source: "",
};

pub(crate) static COMPARE: Module = Module {
    name: "Compare",
    builtins: &[Builtin::heavy(
        "str_case_insensitive(a, b)",
        "-1, 0 or 1, as `compare` gives for the strings without regard to case.",
        |a| {
            let [a, b] = [a[0].bytes()?, a[1].bytes()?].map(folded);
            Ok(IntType::S8.wrap(a.cmp(&b) as i128))
        },
    )],
    source: "",
};

pub(crate) static INSPECT: Module = Module {
    name: "Inspect",
    builtins: &[Builtin::heavy(
        "str_hex(s)",
        "Each byte as in `\\x0a`, eight to a line, and each line in quotes.",
        |a| {
            limits::BYTES.check(a[0].bytes()?.len().saturating_mul(5))?;
            let line = |bytes: &[u8]| {
                bytes.iter().map(|byte| format!("\\x{byte:02x}")).collect::<String>()
            };
            let lines: Vec<String> = a[0].bytes()?.chunks(8).map(line).collect();
            Ok(format!("\"{}\"", lines.join("\"\n\"")).into())
        },
    )],
    source: "",
};

pub(crate) static CHARACTER: Module = Module {
    name: "Character",
    builtins: &[
        Builtin::pure("is_space?(c)", "Whether it is white space.", |a| {
            Ok(a[0].character()?.is_whitespace().into())
        }),
        Builtin::pure("is_digit?(c)", "Whether it is one of 0 to 9.", |a| {
            Ok(a[0].character()?.is_ascii_digit().into())
        }),
        Builtin::pure("is_letter?(c)", "Whether it is a letter of any script.", |a| {
            Ok(a[0].character()?.is_alphabetic().into())
        }),
    ],
    source: "",
};

#[inline]
fn in_case(
    text: &Value,
    of_ascii: impl Fn(&u8) -> u8,
    of_any: fn(&str) -> String,
) -> Result<Value, Fault> {
    let bytes = text.bytes()?;
    if !bytes.is_ascii() {
        return Ok(Value::from_bytes(&recase(bytes, of_any)));
    }
    Ok(Value::from_bytes(&bytes.iter().map(of_ascii).collect::<smallvec::SmallVec<[u8; 64]>>()))
}

fn words(bytes: &[u8]) -> Value {
    let mut words = ListBuilder::default();
    each_word(bytes, |word| words.push(word.into()));
    words.finish()
}

fn pieces<'a>(text: &'a [u8], separator: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
    let mut start = 0;
    let ends = memmem::find_iter(text, separator)
        .take_while(|_| !separator.is_empty())
        .chain([text.len()]);
    ends.map(move |end| &text[std::mem::replace(&mut start, end + separator.len())..end])
}

fn position(found: Option<usize>) -> Value {
    IntType::Sw.wrap(found.map_or(-1, |at| at as i128))
}

fn byte(arguments: &[Value]) -> Result<Value, Fault> {
    let (bytes, index) = (arguments[0].bytes()?, arguments[1].int()?);
    let byte = bytes
        .get(index as usize)
        .ok_or_else(|| out_of_range(format!("no byte {index} in a string of {}", bytes.len())))?;
    Ok(i64::from(*byte).into())
}

fn bounds(size: usize, start: &Value, end: &Value) -> Result<std::ops::Range<usize>, Fault> {
    let resolve = |at: i64| usize::try_from(if at < 0 { at + 1 + size as i64 } else { at }).ok();
    let range = resolve(start.int()?)
        .zip(resolve(end.int()?))
        .filter(|&(start, end)| start <= end && end <= size);
    range.map(|(start, end)| start..end).ok_or_else(|| {
        out_of_range(format!("{start} to {end} is outside a string of {size} bytes"))
    })
}

fn slice(arguments: &[Value]) -> Result<Value, Fault> {
    let text = kc3_lang::cast::cast(kc3_lang::sym!("Str"), arguments[0].clone())?;
    Ok(Value::from_bytes(
        &text.bytes()?[bounds(text.bytes()?.len(), &arguments[1], &arguments[2])?],
    ))
}

fn rindex(arguments: &mut [Value]) -> Result<Value, Fault> {
    let bytes = arguments[0].bytes()?;
    let range = bounds(
        bytes.len(),
        arguments.get(2).unwrap_or(&0.into()),
        arguments.get(3).unwrap_or(&(-1).into()),
    )?;
    let found = memmem::rfind(
        &bytes[range.clone()],
        arguments[1].character()?.encode_utf8(&mut [0; 4]).as_bytes(),
    );
    Ok(position(found.map(|at| at + range.start)))
}

fn base(value: &Value) -> Result<u32, Fault> {
    value
        .as_int()
        .filter(|base| (2..=36).contains(base))
        .map(|base| base as u32)
        .ok_or_else(|| Fault::expected("a base from 2 to 36", value))
}

fn pad(cx: &mut Context<'_, '_>, arguments: &mut [Value], leading: bool) -> Outcome {
    let (text, width) = (print::text(&arguments[0])?, arguments[1].count()?);
    let padding = arguments.get(2).map_or(Ok(b" ".to_vec()), print::text)?;
    if padding.is_empty() && width > characters(&text).count() {
        return Err(Fault::expected("a padding that is not empty", &arguments[2]).into());
    }
    limits::BYTES.check(width.saturating_mul(4).saturating_add(text.len()))?;
    offload_above(cx, width.saturating_mul(4) + text.len(), move || {
        let missing = width.saturating_sub(characters(&text).count());
        let units: Vec<&[u8]> = units(&padding).collect();
        let padding: Vec<u8> = units.into_iter().cycle().take(missing).flatten().copied().collect();
        Ok(Value::from_bytes(&if leading { [padding, text] } else { [text, padding] }.concat()))
    })
}

/// Rounds the exact value, with halves away from zero.
fn format_number(arguments: &mut [Value]) -> Result<Value, Fault> {
    const MOST_DECIMALS: usize = 10_000;
    if !arguments[0].is_real() {
        return Err(Fault::expected("a real number", &arguments[0]));
    }
    let decimals = Some(arguments[1].count()?).filter(|&count| count <= MOST_DECIMALS);
    let decimals =
        decimals.ok_or_else(|| out_of_range(format!("at most {MOST_DECIMALS} decimals")))?;
    let separator = arguments.get(2).map_or(Ok(""), Argument::text)?;
    let Some(exact) = number::to_ratio(&arguments[0]) else {
        return Ok(Value::from_bytes(&print::text(&arguments[0])?));
    };
    let scaled: BigInt = (exact.numer().abs() * BigInt::from(10).pow(decimals as u32) * 2
        + exact.denom())
        / (exact.denom() * 2);
    let digits = scaled.to_string();
    let digits = "0".repeat((decimals + 1).saturating_sub(digits.len())) + &digits;
    let (whole, fraction) = digits.split_at(digits.len() - decimals);
    limits::BYTES.check((whole.len() / 3).saturating_mul(separator.len()))?;
    let groups: Vec<_> = whole.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    let sign = if exact.is_negative() && scaled.is_positive() { "-" } else { "" };
    Ok(format!("{sign}{}{}{fraction}", groups.join(separator), if decimals > 0 { "." } else { "" })
        .into())
}

fn random(cx: &mut Context<'_, '_>, count: &Value, alphabet: &'static [u8]) -> Outcome {
    let count = count.count()?;
    limits::BYTES.check(count)?;
    offload_above(cx, count.saturating_mul(4), move || {
        let mut bytes = vec![0; count];
        getrandom::fill(&mut bytes)
            .map_err(|error| Fault::new(FaultKind::Io, error.to_string()))?;
        bytes.iter_mut().for_each(|byte| *byte = alphabet[usize::from(*byte) % alphabet.len()]);
        Ok(Value::from_bytes(&bytes))
    })
}
