//! The `Log` module: one line for each entry, on standard error.

use crate::module::{Module, option, options};
use kc3_lang::{Fault, Sym, Value, print, sym};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Context, Outcome, output};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

const LEVELS: [&str; 5] = ["debug", "info", "warning", "error", "none"];
const INFO: usize = 1;
const WARNING: usize = 2;
const ERROR: usize = 3;
/// The keys of an entry's own. A field of such a name gets `field.` before it.
const OWN_KEYS: [&str; 4] = ["time", "level", "actor", "message"];

static LOWEST_LEVEL: AtomicUsize = AtomicUsize::new(INFO);
static WRITES_JSON: AtomicBool = AtomicBool::new(false);

pub(crate) static LOG: Module = Module {
    name: "Log",
    builtins: &[
        Builtin::native(
            "debug(message[, fields])",
            "As `info`, and left out by default.",
            |cx, a| log(cx, 0, a),
        ),
        Builtin::native(
            "info(message[, fields])",
            "Writes one line on standard error, with the time, the actor and a map of fields. It never waits. Gives `void`.",
            |cx, a| log(cx, INFO, a),
        ),
        Builtin::native("warning(message[, fields])", "As `info`.", |cx, a| log(cx, WARNING, a)),
        Builtin::native("error(message[, fields])", "As `info`.", |cx, a| log(cx, ERROR, a)),
        Builtin::effect(
            "configure(options)",
            "Sets the process's lowest `level`, from `:debug` to `:error` or `:none`, and its `format`, `:text` or `:json`. Gives `void`.",
            |_, a| {
                let options = options(a.first(), &["level", "format"])?;
                let level = option(options, "level", |level| choice(level, &LEVELS))?;
                let format = option(options, "format", |format| choice(format, &["text", "json"]))?;
                level.inspect(|level| LOWEST_LEVEL.store(*level, Relaxed));
                format.inspect(|format| WRITES_JSON.store(*format == 1, Relaxed));
                output::restyle_reports(entry_of_report);
                Ok(Value::VOID)
            },
        ),
    ],
    source: "",
};

fn choice(given: &Value, names: &[&str]) -> Result<usize, Fault> {
    let position =
        names.iter().position(|name| given.as_sym().is_some_and(|it| it.as_str() == *name));
    position.ok_or_else(|| Fault::expected(&format!("one of :{}", names.join(", :")), given))
}

/// Users' text for a log, where it can neither start a line nor command a terminal.
pub(crate) fn loggable(text: &[u8]) -> String {
    let mut shown = String::with_capacity(text.len());
    push_loggable(&mut shown, text);
    shown
}

pub(crate) fn push_loggable(shown: &mut String, text: &[u8]) {
    for chunk in text.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '"' | '\\' => shown.extend(character.escape_default()),
                _ if is_unruly(character) => shown.extend(character.escape_default()),
                _ => shown.push(character),
            }
        }
        shown.extend(chunk.invalid().escape_ascii().map(char::from));
    }
}

/// Whether it ends a line, commands a terminal or turns the text around.
fn is_unruly(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn log(cx: &mut Context<'_, '_>, level: usize, arguments: &[Value]) -> Outcome {
    let fields = arguments.get(1).map(Argument::keyed).transpose()?;
    if level >= LOWEST_LEVEL.load(Relaxed) {
        cx.secure()?;
        output::restyle_reports(entry_of_report);
        let me = cx.turn.me();
        let actor =
            me.info().and_then(|info| info.name).map_or(me.id().into(), |it| Sym::new(&it).into());
        let fields = fields.map_or(Vec::new(), |fields| fields.entries_as_printed());
        let line = entry(level, &actor, &arguments[0], &fields);
        cx.charge(400 + line.len() / 4);
        output::post_as_it_is(cx.state.output(), line);
    }
    Ok(Value::VOID)
}

/// A report of the runtime's own, whose first word tells its level.
fn entry_of_report(report: &str) -> Option<String> {
    let (level, text) = match report.split_once(": ") {
        Some(("warning", text)) => (WARNING, text),
        Some(("error", text)) => (ERROR, text),
        Some(("supervisor" | "HTTP", _)) => (ERROR, report),
        _ => (INFO, report),
    };
    if level < LOWEST_LEVEL.load(Relaxed) {
        return None;
    } else if WRITES_JSON.load(Relaxed) {
        return Some(entry(level, &sym!("runtime").into(), &text.trim_end().into(), &[]));
    }
    let text = text.trim_end().replace(|it: char| it != '\n' && is_unruly(it), "\u{fffd}");
    Some(format!("{} {} [runtime] {}\n", now(), LEVELS[level], text.replace('\n', "\n    ")))
}

fn now() -> String {
    format!("{:.3}", jiff::Timestamp::now())
}

/// Any value can be logged, so that a log never fails the work that it tells of.
fn text_of(value: &Value) -> Vec<u8> {
    const MOST_BYTES: usize = 64 << 10;
    match value.bytes() {
        Ok(bytes) => bytes.into(),
        Err(_) if let Some(Ok(time)) = kc3_exchange::json::iso_8601(value) => time.into(),
        Err(_)
            if value.is_real()
                && let Ok(digits) = print::text(value) =>
        {
            digits
        }
        Err(_) => {
            let style = print::Style { one_line: true, ..print::Style::default() };
            let (text, is_whole) = print::inspect_up_to(value, style, MOST_BYTES);
            (text + if is_whole { "" } else { "…" }).into()
        }
    }
}

fn json_of(value: &Value) -> String {
    let as_text =
        |_| kc3_exchange::json::encode(&(*String::from_utf8_lossy(&text_of(value))).into());
    let json = kc3_exchange::json::encode(value).or_else(as_text).unwrap_or("null".into());
    let mut line = String::with_capacity(json.len());
    for character in String::from_utf8_lossy(&json).chars() {
        match is_unruly(character) {
            true => line += &format!("\\u{:04x}", u32::from(character)),
            false => line.push(character),
        }
    }
    line
}

/// In quotes, unless it is one plain word.
fn word(text: &[u8]) -> String {
    let shown = loggable(text);
    let is_plain = |it: char| !it.is_whitespace() && !"\"\\=[]".contains(it);
    if !shown.is_empty() && shown.chars().all(is_plain) { shown } else { format!("\"{shown}\"") }
}

fn entry(level: usize, actor: &Value, message: &Value, fields: &[(Value, &Value)]) -> String {
    let name = |key: &Value| match text_of(key) {
        name if OWN_KEYS.iter().any(|own| own.as_bytes() == name) => {
            [b"field.", &name[..]].concat()
        }
        name => name,
    };
    let (level, message) = (LEVELS[level], text_of(message));
    if WRITES_JSON.load(Relaxed) {
        let string = |text: &[u8]| json_of(&Value::from_bytes(text));
        let (actor, message) = (string(&text_of(actor)), string(&message));
        let mut line = format!(
            r#"{{"time":"{}","level":"{level}","actor":{actor},"message":{message}"#,
            now()
        );
        line.extend(
            fields.iter().map(|(key, value)| format!(",{}:{}", string(&name(key)), json_of(value))),
        );
        return line + "}\n";
    }
    // A message that could pass for fields is quoted.
    let message = if message.contains(&b'=') { word(&message) } else { loggable(&message) };
    let mut line = format!("{} {level} [{}] {message}", now(), word(&text_of(actor)));
    line.extend(
        fields
            .iter()
            .map(|(key, value)| format!(" {}={}", word(&name(key)), word(&text_of(value)))),
    );
    line + "\n"
}
