//! The `Regex` module, on `regex`, which finds one match in linear time.

use crate::module::{Module, flag, option, options};
use ::regex::bytes::{Captures, Regex, RegexBuilder};
use foldhash::HashMap;
use kc3_lang::value::{Handle, ListBuilder};
use kc3_lang::{Fault, FaultKind, Sym, Value, limits, sym};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Context, Outcome, Stop, offload_above};
use parking_lot::RwLock;
use std::sync::{Arc, LazyLock};

/// Patterns that are kept compiled. One more empties the cache.
const MOST_CACHED: usize = 256;
/// About the nanoseconds for a byte, in a search with groups.
const BYTE_COST: usize = 16;

/// Gets the text and the further arguments.
type Search = fn(&Regex, &[u8], &[Value]) -> Result<Value, Fault>;
/// Of a replacement: plain text, and the group that follows it.
type Piece<'a> = (&'a [u8], Option<usize>);

pub(crate) static REGEX: Module = Module {
    name: "Regex",
    builtins: &[
        Builtin::native(
            "compile(pattern[, flags])",
            "A regular expression, which the other functions also take as a string. The flags are letters of `\"imsxU\"`. \
             There is no look-around and there are no back-references.",
            |cx, a| {
                let key =
                    (a[0].text()?.to_owned(), a.get(1).map_or(Ok(""), Argument::text)?.to_owned());
                match cached(&key) {
                    Some(regex) => Ok(Value::handle(Compiled(regex))),
                    None => offload_above(cx, usize::MAX, || {
                        compile(key).map(|it| Value::handle(Compiled(it)))
                    }),
                }
            },
        ),
        Builtin::native("match?(regex, s)", "Whether it matches somewhere in `s`.", |cx, a| {
            search(cx, a, |regex, text, _| Ok(regex.is_match(text).into()))
        }),
        Builtin::native(
            "run(regex, s)",
            "The first match and its groups as a list, with `\"\"` for a group that took no part; or `void`.",
            |cx, a| {
                search(cx, a, |regex, text, _| {
                    Ok(matches(regex, text).next().map(|it| groups(&it)).into())
                })
            },
        ),
        Builtin::native("scan(regex, s)", "The same for each match.", |cx, a| {
            search(cx, a, |regex, text, _| {
                listed(matches(regex, text).map(|it| (size(&it), groups(&it))))
            })
        }),
        Builtin::native(
            "named_captures(regex, s)",
            "A map from the name of each `(?<name>…)` to its text in the first match; or `void`.",
            |cx, a| {
                search(cx, a, |regex, text, _| {
                    let Some(found) = matches(regex, text).next() else { return Ok(Value::VOID) };
                    let entry = |name: &str| (name.into(), group(found.name(name)));
                    Ok(Value::map(regex.capture_names().flatten().map(entry)))
                })
            },
        ),
        Builtin::native(
            "split(regex, s[, options])",
            "The parts between the matches. The options are `parts` (at most so many) and `trim` (no empty ones).",
            |cx, a| search(cx, a, split),
        ),
        Builtin::heavy("escape(s)", "A pattern that matches just that text.", |a| {
            let escaped = ::regex::escape(a[0].text()?).replace(' ', "\\ ");
            limits::BYTES.check(escaped.len()).map(|()| escaped.into())
        }),
        Builtin::native("substitute(regex, s, template, options)", "", |cx, a| {
            search(cx, a, substitute)
        }),
        Builtin::native("pieces(regex, s, options)", "", |cx, a| search(cx, a, pieces)),
        Builtin::native("call_with_groups(f, groups)", "", |_, a| {
            let wanted = a[0].as_function().and_then(|it| it.proto.arities().max()).unwrap_or(1);
            let groups = a[1].items().cloned().chain(std::iter::repeat(Value::from("")));
            Err(Stop::call(a[0].clone(), groups.take(wanted.max(1))))
        }),
    ],
    source: r#"
## replace(regex, s, replacement[, options])
## `s` with each match replaced, or with `global: false` the first. In a string, `\\1` and `\\g{name}` stand for groups. A function
## gets the match and as many groups as it takes, and its text is put in as it is.
def replace = fn {
  (regex, s, replacement) { replace(regex, s, replacement, %{}) }
  (regex, s, f, options) when type(f) == Callable {
    List.map_join(pieces(regex, s, options), piece, "", if type(piece) == List do call_with_groups(f, piece) else piece end)
  }
  (regex, s, template, options) { substitute(regex, s, template, options) }
}
"#,
};

struct Compiled(Arc<Regex>);

impl Handle for Compiled {
    fn type_name(&self) -> Sym {
        sym!("Regex")
    }
}

/// A pattern and its flags.
type Key = (String, String);

static CACHE: LazyLock<RwLock<HashMap<Key, Arc<Regex>>>> = LazyLock::new(RwLock::default);

fn cached(key: &Key) -> Option<Arc<Regex>> {
    CACHE.read().get(key).cloned()
}

fn compile(key: Key) -> Result<Arc<Regex>, Fault> {
    let mut builder = RegexBuilder::new(&key.0);
    for letter in key.1.chars() {
        match letter {
            'i' => builder.case_insensitive(true),
            'm' => builder.multi_line(true),
            's' => builder.dot_matches_new_line(true),
            'x' => builder.ignore_whitespace(true),
            'U' => builder.swap_greed(true),
            'u' => builder.unicode(true),
            _ => return Err(Fault::expected("flags among \"imsxU\"", &key.1.as_str().into())),
        };
    }
    let regex = Arc::new(builder.build().map_err(|error| match error {
        ::regex::Error::CompiledTooBig(_) => Fault::new(FaultKind::Limit, error.to_string()),
        _ => Fault::new(FaultKind::Syntax, error.to_string()),
    })?);
    let mut cache = CACHE.write();
    if cache.len() == MOST_CACHED {
        cache.clear();
    }
    cache.insert(key, regex.clone());
    Ok(regex)
}

/// `work` gets the regular expression, the text and the other arguments. Compiling, or a long
/// text, takes it to another thread.
fn search(cx: &mut Context<'_, '_>, arguments: &[Value], work: Search) -> Outcome {
    let regex = match (arguments[0].as_handle(), arguments[0].as_str()) {
        (Some(Compiled(regex)), _) => Ok(regex.clone()),
        (_, Some(pattern)) => {
            let key = (pattern.to_owned(), String::new());
            cached(&key).ok_or(key)
        }
        _ => {
            return Err(
                Fault::expected("a regular expression or its pattern", &arguments[0]).into()
            );
        }
    };
    let length = arguments[1].bytes()?.len() + 16;
    let cost = if regex.is_ok() { length.saturating_mul(BYTE_COST) } else { usize::MAX };
    let rest: smallvec::SmallVec<[Value; 3]> = arguments[1..].iter().cloned().collect();
    offload_above(cx, cost, move || work(&*regex.or_else(compile)?, rest[0].bytes()?, &rest[1..]))
}

/// An empty match inside a character does not count.
fn matches<'a>(regex: &'a Regex, text: &'a [u8]) -> impl Iterator<Item = Captures<'a>> {
    regex.captures_iter(text).filter(|found| {
        let whole = found.get_match();
        !whole.is_empty() || text.get(whole.start()).is_none_or(|byte| byte & 0xC0 != 0x80)
    })
}

fn group(found: Option<::regex::bytes::Match<'_>>) -> Value {
    Value::from_bytes(found.map_or(&[], |found| found.as_bytes()))
}

fn groups(found: &Captures<'_>) -> Value {
    listed_freely(found.iter().map(group))
}

fn listed_freely(items: impl Iterator<Item = Value>) -> Value {
    let mut list = ListBuilder::default();
    items.for_each(|item| list.push(item));
    list.finish()
}

fn size(found: &Captures<'_>) -> usize {
    found.iter().map(|it| limits::LIST_CELL_BYTES + it.map_or(0, |it| it.len())).sum()
}

/// Each item comes with the bytes that it takes.
fn listed(items: impl Iterator<Item = (usize, Value)>) -> Result<Value, Fault> {
    let (mut list, mut total) = (ListBuilder::default(), 0);
    for (bytes, item) in items {
        total += bytes + limits::LIST_CELL_BYTES;
        limits::BYTES.check(total)?;
        list.push(item);
    }
    Ok(list.finish())
}

fn split(regex: &Regex, text: &[u8], rest: &[Value]) -> Result<Value, Fault> {
    let options = options(rest.first(), &["parts", "trim"])?;
    let mut room = option(options, "parts", Argument::count)?.unwrap_or(usize::MAX);
    let (trims, mut found, mut start) =
        (flag(options, "trim", false)?, matches(regex, text), Some(0));
    let parts = std::iter::from_fn(|| {
        let (from, next) =
            (start?, (room > 1).then(|| found.next()).flatten().map(|it| it.get_match()));
        start = next.map(|it| it.end());
        let part = &text[from..next.map_or(text.len(), |it| it.start())];
        room -= usize::from(next.is_some() && !(trims && part.is_empty()));
        Some(part)
    });
    listed(parts.filter(|part| !trims || !part.is_empty()).map(|it| (0, Value::from_bytes(it))))
}

/// How many matches the options of `replace` ask for.
fn most_replaced(given: &Value) -> Result<usize, Fault> {
    let is_global = options(Some(given), &["global"]).and_then(|it| flag(it, "global", true));
    Ok(if is_global.map_err(|fault| fault.within("Regex.replace"))? { usize::MAX } else { 1 })
}

/// The texts between the matches, and between those the groups of each.
fn pieces(regex: &Regex, text: &[u8], rest: &[Value]) -> Result<Value, Fault> {
    let (mut all, mut start): (Vec<Value>, usize) = (Vec::new(), 0);
    let mut total = 0;
    for found in matches(regex, text).take(most_replaced(&rest[0])?) {
        total += size(&found) + 2 * limits::LIST_CELL_BYTES;
        limits::BYTES.check(total)?;
        all.extend([Value::from_bytes(&text[start..found.get_match().start()]), groups(&found)]);
        start = found.get_match().end();
    }
    all.push(Value::from_bytes(&text[start..]));
    Ok(Value::list(all))
}

/// Each text with the number of the group that follows it.
fn template<'a>(regex: &Regex, mut rest: &'a [u8]) -> Result<Vec<Piece<'a>>, Fault> {
    let mut parts: Vec<Piece<'_>> = Vec::new();
    while let Some(at) = memchr::memchr(b'\\', rest) {
        let after = &rest[at + 1..];
        let digits = after.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let braced = after.strip_prefix(b"g{").and_then(|it| crate::web::url::split_once(it, b'}'));
        let Some((name, next)) = braced.or((digits > 0).then(|| after.split_at(digits))) else {
            parts.push((&rest[..=at], None));
            rest = after.strip_prefix(b"\\").unwrap_or(after);
            continue;
        };
        let name = String::from_utf8_lossy(name);
        let number = name.parse().ok().filter(|number| *number < regex.captures_len());
        let number = number.or_else(|| regex.capture_names().position(|it| it == Some(&*name)));
        let missing = || Fault::new(FaultKind::Range, format!("the pattern has no group {name:?}"));
        parts.push((&rest[..at], Some(number.ok_or_else(missing)?)));
        rest = next;
    }
    parts.push((rest, None));
    Ok(parts)
}

fn substitute(regex: &Regex, text: &[u8], rest: &[Value]) -> Result<Value, Fault> {
    let parts = rest[0].bytes().and_then(|it| template(regex, it));
    let parts = parts.map_err(|fault| fault.within("Regex.replace"))?;
    let (mut out, mut start): (Vec<u8>, usize) = (Vec::new(), 0);
    for found in matches(regex, text).take(most_replaced(&rest[1])?) {
        out.extend_from_slice(&text[start..found.get_match().start()]);
        for (literal, number) in &parts {
            let group = number.and_then(|it| found.get(it)).map_or(&[][..], |it| it.as_bytes());
            limits::BYTES.check(out.len() + literal.len() + group.len())?;
            [*literal, group].iter().for_each(|bytes| out.extend_from_slice(bytes));
        }
        start = found.get_match().end();
    }
    out.extend_from_slice(&text[start..]);
    limits::BYTES.check(out.len()).map(|()| Value::from_bytes(&out))
}
