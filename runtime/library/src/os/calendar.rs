//! Times as dates in text.

use jiff::fmt::strtime::{BrokenDownTime, Config, PosixCustom};
use jiff::fmt::temporal::{Pieces, TimeZoneAnnotationKind};
use jiff::tz::Offset;
use jiff::{SignedDuration, civil};
use kc3_lang::{Fault, FaultKind, Value, limits, print};
use kc3_vm::arguments::{Argument, out_of_range};
use std::ffi::CString;

const EPOCH: civil::DateTime = civil::datetime(1970, 1, 1, 0, 0, 0, 0);
const NANOSECONDS: i128 = 1_000_000_000;
const WIDEST_FIELD: usize = 1000;

pub(super) fn instant(time: &Value) -> Result<i128, Fault> {
    time.as_instant().ok_or_else(|| Fault::expected("a %Time{}", time))
}

/// The second that a time lies in, and its date.
fn dated(time: &Value) -> Result<(i64, civil::DateTime), Fault> {
    let instant = instant(time)?;
    let date = |seconds: i64| {
        let fraction = SignedDuration::from_nanos(instant.rem_euclid(NANOSECONDS) as i64);
        let date = EPOCH.checked_add(SignedDuration::from_secs(seconds)).ok()?;
        Some((seconds, date.checked_add(fraction).ok()?))
    };
    let seconds = instant.div_euclid(NANOSECONDS).try_into().ok();
    seconds
        .and_then(date)
        .ok_or_else(|| out_of_range("the time is outside the years -9999 to 9999"))
}

pub(super) fn to_str(arguments: &mut [Value]) -> Result<Value, Fault> {
    let (_, date) = dated(&arguments[0])?;
    let (sign, year) = (if date.year() < 0 { "-" } else { "" }, date.year().abs());
    Ok(format!("{sign}{year:04}-{}", date.strftime("%m-%d %H:%M:%S")).into())
}

pub(super) fn from_str(arguments: &mut [Value]) -> Result<Value, Fault> {
    let refusal = |cause: &dyn std::fmt::Display| {
        let message = format!("{} is not a time: {cause}", print::brief(&arguments[0]));
        Fault::new(FaultKind::Syntax, message)
            .with_hint("write it as in \"2024-02-29 23:59:58\" or \"2024-02-29T23:59:58+09:00\"")
    };
    let text = arguments[0].text()?.trim();
    // ISO 8601 wants six digits in a year that has a sign.
    let text = match text.strip_prefix('-').and_then(|rest| rest.split_once('-')) {
        Some((year, rest)) => format!("-{year:0>6}-{rest}"),
        None => text.to_owned(),
    };
    let pieces = Pieces::parse(&text).map_err(|error| refusal(&error))?;
    let zone = pieces.time_zone_annotation().map(|zone| zone.kind());
    let offset = match (pieces.to_numeric_offset(), zone) {
        (Some(offset), _) | (None, Some(&TimeZoneAnnotationKind::Offset(offset))) => offset,
        (None, Some(TimeZoneAnnotationKind::Named(name))) if is_utc(name.as_str()) => Offset::UTC,
        (None, Some(_)) => return Err(refusal(&"it names a zone, but not the offset of that")),
        (None, None) => Offset::UTC,
    };
    let local = pieces.date().to_datetime(pieces.time().unwrap_or_default());
    let nanoseconds = local.duration_since(EPOCH).as_nanos();
    Ok(Value::instant(nanoseconds - i128::from(offset.seconds()) * NANOSECONDS).into())
}

fn is_utc(zone: &str) -> bool {
    ["UTC", "GMT", "Etc/UTC", "Etc/GMT"].iter().any(|name| zone.eq_ignore_ascii_case(name))
}

pub(super) fn format(arguments: &mut [Value]) -> Result<Value, Fault> {
    let ((seconds, date), mut rest) = (dated(&arguments[0])?, arguments[1].bytes()?);
    let mut text: Vec<u8> = Vec::new();
    while let Some(start) = memchr::memchr(b'%', rest) {
        text.extend_from_slice(&rest[..start]);
        let is_modifier = |byte: &&u8| byte.is_ascii_digit() || b"_-^#.:EO".contains(byte);
        let modifiers = rest[start + 1..].iter().take_while(is_modifier).count();
        let directive;
        (directive, rest) = rest[start..].split_at((modifiers + 2).min(rest.len() - start));
        text.extend(field(directive, seconds, date)?);
        limits::BYTES.check(text.len() + rest.len())?;
    }
    text.extend_from_slice(rest);
    Ok(Value::from_bytes(&text))
}

/// What one directive, such as `%-d`, stands for. C's own are left to C.
fn field(directive: &[u8], seconds: i64, date: civil::DateTime) -> Result<Vec<u8>, Fault> {
    let digits: String =
        directive.iter().filter(|it| it.is_ascii_digit()).map(|it| char::from(*it)).collect();
    let width = digits.parse::<usize>().unwrap_or(if digits.is_empty() { 0 } else { usize::MAX });
    if width > WIDEST_FIELD {
        return Err(out_of_range(format!("a field may be {WIDEST_FIELD} characters wide")));
    }
    let is_added = |byte: &u8| b".:fNqQ".contains(byte);
    Ok(match directive {
        // C would take the fields for a local time.
        [.., b's'] if digits.starts_with('0') => format!("{seconds:0width$}").into(),
        [.., b's'] => format!("{seconds:width$}").into(),
        _ if directive.iter().any(is_added) => {
            let mut fields = BrokenDownTime::from(date);
            fields.set_offset(Some(Offset::UTC));
            fields.set_iana_time_zone(Some("UTC".into()));
            let config = Config::new().custom(PosixCustom::new()).lenient(true);
            let text = fields.to_string_with_config(&config, directive);
            text.map_err(|error| Fault::new(FaultKind::Syntax, error.to_string()))?.into()
        }
        _ => CString::new(directive)
            .ok()
            .and_then(|format| kc3_ffi::format_time(seconds, &format, width + directive.len() + 64))
            .unwrap_or_else(|| directive.into()),
    })
}
