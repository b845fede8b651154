//! What a server says of its requests.

use kc3_lang::{Fault, Value, print};

/// The diagnostic of a failed request.
pub(crate) fn failure_report(fault: &Fault, method: &str, path: &Value) -> String {
    report(fault, &format!("the handler of {method} {}", print::brief(path)))
}

/// Its message may quote a request, so no line of it but the first starts at the margin.
pub(super) fn report(fault: &Fault, place: &str) -> String {
    let report = format!("{}\n   in {place}", fault.render(false));
    report.replace(|it: char| it.is_control() && it != '\n', "\u{fffd}").replace('\n', "\n ") + "\n"
}
