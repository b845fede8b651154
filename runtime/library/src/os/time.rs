//! Clocks and durations.

use super::calendar;
use crate::module::Module;
use jiff::Timestamp;
use kc3_lang::{Fault, Value};
use kc3_vm::Builtin;
use kc3_vm::arguments::Argument;
use std::sync::LazyLock;
use std::time::Instant;

/// Forced when the first runtime is made.
pub(crate) static START: LazyLock<Instant> = LazyLock::new(Instant::now);

pub(crate) static TIME: Module = Module {
    name: "Time",
    builtins: &[
        Builtin::pure("now()", "The current time.", |_| {
            Ok(Value::instant(Timestamp::now().as_nanosecond()).into())
        }),
        Builtin::pure("uptime()", "The time since the runtime started.", |_| {
            Ok(Value::instant(START.elapsed().as_nanos() as i128).into())
        }),
        Builtin::pure(
            "monotonic([unit])",
            "An integer from a clock that never goes back, in `:nanosecond` (the default), `:microsecond`, `:millisecond` or `:second`.",
            monotonic,
        ),
        Builtin::pure(
            "to_str(time)",
            "The time as in `\"2024-02-29 23:59:58\"`.",
            calendar::to_str,
        ),
        Builtin::pure(
            "from_str(s)",
            "Reads what `to_str` writes, a date alone, or RFC 3339 with an offset. A zone's name alone is refused.",
            calendar::from_str,
        ),
        Builtin::pure(
            "diff_to_str(time)",
            "A duration as in `\"05.250\"` or `\"1y 03mo 04d 23:06:40.000\"`.",
            |a| Ok(duration(calendar::instant(&a[0])?).into()),
        ),
    ],
    source: "",
};

pub(crate) static STR: Module = Module {
    name: "Str",
    builtins: &[Builtin::heavy(
        "ftime(time, format)",
        "The time by a format of C's `strftime`.",
        calendar::format,
    )],
    source: "",
};

fn monotonic(arguments: &mut [Value]) -> Result<Value, Fault> {
    let unit = match arguments.first().map(Argument::sym).transpose()?.map(|unit| unit.as_str()) {
        None | Some("nanosecond") => 1,
        Some("microsecond") => 1_000,
        Some("millisecond") => 1_000_000,
        Some("second") => 1_000_000_000,
        _ => {
            return Err(Fault::expected(
                ":nanosecond, :microsecond, :millisecond or :second",
                &arguments[0],
            ));
        }
    };
    Ok((START.elapsed().as_nanos() as u64 / unit).into())
}

pub(crate) fn duration(nanoseconds: i128) -> String {
    let milliseconds = nanoseconds.abs() / 1_000_000;
    let (seconds, days) = (milliseconds / 1000, milliseconds / 86_400_000);
    let mut text = String::from(if nanoseconds < 0 { "-" } else { "" });
    for (count, width, unit) in
        [(days / 365, 1, "y"), (days % 365 / 31, 2, "mo"), (days % 365 % 31, 2, "d")]
    {
        if count > 0 {
            text += &format!("{count:0width$}{unit} ");
        }
    }
    for (unit, wrap) in [(3600, 24), (60, 60)] {
        if seconds >= unit {
            text += &format!("{:02}:", seconds / unit % wrap);
        }
    }
    let rest = (milliseconds % 60_000) as u32;
    let digit = |unit: u32| char::from(b'0' + (rest / unit % 10) as u8);
    text.extend([digit(10_000), digit(1000), '.', digit(100), digit(10), digit(1)]);
    text
}
