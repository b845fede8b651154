//! Clocks and dates, always in UTC.

use crate::module::Module;
use jiff::fmt::strtime::{BrokenDownTime, Config, PosixCustom};
use jiff::tz::TimeZone;
use jiff::{Timestamp, civil};
use kc3_lang::{Fault, FaultKind, Value};
use kc3_vm::Builtin;
use kc3_vm::arguments::{Argument, out_of_range};
use std::sync::LazyLock;
use std::time::Instant;

const NANOSECONDS: i128 = 1_000_000_000;

/// Forced when the first runtime is made.
pub(crate) static START: LazyLock<Instant> = LazyLock::new(Instant::now);

pub(crate) static TIME: Module = Module {
    name: "Time",
    builtins: &[
        Builtin::pure("now()", "The current time.", |_| {
            Ok(from_nanoseconds(Timestamp::now().as_nanosecond()))
        }),
        Builtin::pure("uptime()", "The time since the runtime started.", |_| {
            Ok(from_nanoseconds(START.elapsed().as_nanos() as i128))
        }),
        Builtin::pure(
            "monotonic([unit])",
            "An integer from a clock that never goes back, in `:nanosecond` (the default), `:microsecond`, `:millisecond` or `:second`.",
            monotonic,
        ),
        Builtin::pure("to_str(time)", "The time as in `\"2024-02-29 23:59:58\"`.", |a| {
            format(&a[0], b"%Y-%m-%d %H:%M:%S")
        }),
        Builtin::pure(
            "from_str(s)",
            "Reads what `to_str` writes, a date alone, or RFC 3339 with an offset.",
            parse,
        ),
        Builtin::pure(
            "diff_to_str(time)",
            "A duration as in `\"05.250\"` or `\"1y 03mo 04d 23:06:40.000\"`.",
            |a| Ok(duration(nanoseconds(&a[0])?).into()),
        ),
    ],
    source: "",
};

pub(crate) static STR: Module = Module {
    name: "Str",
    builtins: &[Builtin::heavy(
        "ftime(time, format)",
        "The time by a format of C's `strftime`.",
        |a| format(&a[0], a[1].bytes()?),
    )],
    source: "",
};

fn from_nanoseconds(count: i128) -> Value {
    Value::time(count.div_euclid(NANOSECONDS) as i64, count.rem_euclid(NANOSECONDS) as i64)
}

fn nanoseconds(time: &Value) -> Result<i128, Fault> {
    let (seconds, nanoseconds) =
        time.as_time().ok_or_else(|| Fault::expected("a %Time{}", time))?;
    Ok(i128::from(seconds) * NANOSECONDS + i128::from(nanoseconds))
}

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

fn format(time: &Value, format: &[u8]) -> Result<Value, Fault> {
    let count = nanoseconds(time)?;
    let is_dated =
        (Timestamp::MIN.as_nanosecond()..=Timestamp::MAX.as_nanosecond()).contains(&count);
    let instant = is_dated.then(|| Timestamp::from_nanosecond(count).ok()).flatten();
    let zoned = instant
        .ok_or_else(|| out_of_range("the time is outside the years -9999 to 9999"))?
        .to_zoned_datetime(TimeZone::UTC);
    let config = Config::new().custom(PosixCustom::new()).lenient(true);
    let text = BrokenDownTime::from(&zoned).to_string_with_config(&config, format);
    Ok(text.map_err(|error| Fault::new(FaultKind::Syntax, error.to_string()))?.into())
}

fn parse(arguments: &mut [Value]) -> Result<Value, Fault> {
    let text = arguments[0].text()?.trim();
    let in_utc =
        || text.parse::<civil::DateTime>().and_then(|time| TimeZone::UTC.to_timestamp(time));
    let instant = text.parse::<Timestamp>().or_else(|_| in_utc()).map_err(|error| {
        Fault::new(
            FaultKind::Syntax,
            format!("{} is not a time: {error}", kc3_lang::print::brief(&arguments[0])),
        )
        .with_hint("write it as in \"2024-02-29 23:59:58\"")
    })?;
    Ok(from_nanoseconds(instant.as_nanosecond()))
}

fn duration(nanoseconds: i128) -> String {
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
    text + &format!("{:02}.{:03}", seconds % 60, milliseconds % 1000)
}
