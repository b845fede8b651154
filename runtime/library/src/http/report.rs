//! What a server says of its requests.

use kc3_lang::{Fault, Value, print};

/// Users' text for a log, where it can neither start a line nor command a terminal.
pub(crate) fn loggable(text: &[u8]) -> String {
    let mut shown = String::with_capacity(text.len());
    for chunk in text.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '"' | '\\' | '\u{2028}' | '\u{2029}' => shown.extend(character.escape_default()),
                _ if character.is_control() => shown.extend(character.escape_default()),
                _ => shown.push(character),
            }
        }
        shown.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    shown
}

/// The diagnostic of a failed request.
pub(crate) fn failure_report(fault: &Fault, method: &str, path: &Value) -> String {
    report(fault, &format!("the handler of {method} {}", print::brief(path)))
}

/// Its message may quote a request, so no line of it but the first starts at the margin.
pub(super) fn report(fault: &Fault, place: &str) -> String {
    let report = format!("{}\n   in {place}", fault.render(false));
    report.replace(|it: char| it.is_control() && it != '\n', "\u{fffd}").replace('\n', "\n ") + "\n"
}
