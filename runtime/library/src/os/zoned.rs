//! Times in zones: their fields, arithmetic and formats.

use super::calendar::instant;
use crate::module::{Module, option, options};
use jiff::civil::DateTime;
use jiff::fmt::strtime::BrokenDownTime;
use jiff::fmt::temporal::{Pieces, PiecesOffset, TimeZoneAnnotationKind};
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};
use jiff::{Span, Timestamp, Unit, ZonedDateTime};
use kc3_lang::{Fault, FaultKind, Value, number, print};
use kc3_vm::Builtin;
use kc3_vm::arguments::{Argument, out_of_range};

const SECOND: i128 = 1_000_000_000;
/// Each with its length in nanoseconds, if that is always the same.
const UNITS: [(&str, Unit, Option<i128>); 10] = [
    ("nanosecond", Unit::Nanosecond, Some(1)),
    ("microsecond", Unit::Microsecond, Some(1_000)),
    ("millisecond", Unit::Millisecond, Some(1_000_000)),
    ("second", Unit::Second, Some(SECOND)),
    ("minute", Unit::Minute, Some(60 * SECOND)),
    ("hour", Unit::Hour, Some(3600 * SECOND)),
    ("day", Unit::Day, None),
    ("week", Unit::Week, None),
    ("month", Unit::Month, None),
    ("year", Unit::Year, None),
];
const FIELDS: [&str; 10] =
    ["year", "month", "day", "hour", "minute", "second", "nanosecond", "weekday", "offset", "zone"];
/// So that no format can ask for more memory than a string may take.
const FORMAT_BYTES: usize = 4096;

pub(crate) static TIME: Module = Module {
    name: "Time",
    builtins: &[
        Builtin::pure(
            "fields(time[, zone])",
            "A map of `year`, `month`, `day`, `hour`, `minute`, `second`, `nanosecond`, `weekday` (1 is Monday), `offset` in seconds and \
             `zone`. A zone is a name such as `\"Europe/Paris\"` or an offset such as `\"+09:00\"`, and by default UTC.",
            fields,
        ),
        Builtin::pure(
            "new(fields[, zone])",
            "The time with those fields, of which `year`, `month` and `day` are needed. One that the zone's clocks skip or repeat is a \
             `:range` error, unless the zone is given as `%{zone:, ambiguous:}` with `:earlier` or `:later`.",
            new,
        ),
        Builtin::pure(
            "add(time, n[, unit, zone])",
            "So much later, in `:second` or any unit from `:nanosecond` to `:year`. Days and longer units go by the zone's calendar.",
            add,
        ),
        Builtin::pure(
            "diff(a, b[, unit, zone])",
            "The whole units from `b` to `a`; by default seconds.",
            diff,
        ),
        Builtin::pure(
            "to_unix(time[, unit])",
            "The seconds, or smaller units, since 1970, rounded down.",
            |a| Ok(instant(&a[0])?.div_euclid(fixed_length(a.get(1))?).into()),
        ),
        Builtin::pure(
            "from_unix(n[, unit])",
            "The inverse of `to_unix`. `n` may have a fraction.",
            |a| time_at(nanoseconds(&a[0], fixed_length(a.get(1))?)?),
        ),
        Builtin::pure(
            "to_iso8601(time[, zone])",
            "As in `\"2024-02-29T23:59:58Z\"`, or with the zone's offset.",
            |a| {
                let time = zoned(&a[0], a.get(1))?;
                Ok(match time.offset() {
                    // The text has no place for the seconds of some old offsets.
                    offset if offset.is_zero() || offset.seconds() % 60 != 0 => {
                        time.timestamp().to_string()
                    }
                    offset => time.timestamp().display_with_offset(offset).to_string(),
                }
                .into())
            },
        ),
        Builtin::pure(
            "from_iso8601(s[, zone])",
            "Reads ISO 8601. The zone, as for `new`, is for a text that has no offset and names none.",
            from_iso8601,
        ),
        Builtin::pure(
            "format(time, format[, zone])",
            "The time in that zone, by a format such as `\"%d %b %Y %H:%M %Z\"`.",
            |a| formatted(BrokenDownTime::from(&zoned(&a[0], a.get(2))?), &a[1]),
        ),
        Builtin::pure(
            "parse(s, format[, zone])",
            "Reads what `format` writes. The zone, as for `new`, is for a text without `%z` or `%Q`.",
            parse,
        ),
    ],
    source: "",
};

pub(super) fn too_far(error: jiff::Error) -> Fault {
    out_of_range(error.to_string())
}

pub(super) fn unreadable(text: &Value, what: &str, cause: impl std::fmt::Display) -> Fault {
    Fault::new(FaultKind::Syntax, format!("{} is not {what}: {cause}", print::brief(text)))
}

pub(super) fn time_of(time: Timestamp) -> Value {
    Value::instant(time.as_nanosecond()).into()
}

fn stamp(nanoseconds: i128) -> Result<Timestamp, Fault> {
    let seconds = i64::try_from(nanoseconds.div_euclid(SECOND)).ok();
    let time =
        seconds.and_then(|it| Timestamp::new(it, nanoseconds.rem_euclid(SECOND) as i32).ok());
    time.ok_or_else(|| out_of_range("the time is outside the years -9999 to 9999"))
}

fn time_at(nanoseconds: i128) -> Result<Value, Fault> {
    stamp(nanoseconds).map(time_of)
}

/// Where clock times are read, and which is meant of two.
pub(super) struct Place {
    pub zone: TimeZone,
    prefers_later: Option<bool>,
}

fn named_zone(name: &str) -> Result<TimeZone, Fault> {
    let zone = match name.starts_with(['+', '-']) {
        true => Pieces::parse(&format!("1970-01-01T00:00{name}"))
            .ok()
            .and_then(|it| it.to_numeric_offset())
            .map(TimeZone::fixed),
        false => TimeZone::get(name).ok(),
    };
    zone.ok_or_else(|| {
        out_of_range(format!("there is no zone {}", print::brief(&name.into())))
            .with_hint("some are \"UTC\", \"Europe/Paris\" and \"+09:00\"")
    })
}

impl Place {
    /// From a zone's name, `%{zone:, ambiguous:}` or nothing.
    pub fn of(given: Option<&Value>) -> Result<Self, Fault> {
        let Some(given) = given else {
            return Ok(Self { zone: TimeZone::UTC, prefers_later: None });
        };
        if given.as_map().is_none() {
            return Ok(Self { zone: named_zone(given.text()?)?, prefers_later: None });
        }
        let options = options(Some(given), &["zone", "ambiguous"])?;
        let prefers_later = option(options, "ambiguous", |choice| match choice.sym()?.as_str() {
            "earlier" => Ok(false),
            "later" => Ok(true),
            _ => Err(Fault::expected(":earlier or :later", choice)),
        })?;
        let zone = option(options, "zone", |name| named_zone(name.text()?))?;
        Ok(Self { zone: zone.unwrap_or(TimeZone::UTC), prefers_later })
    }

    fn has_offset(&self, clock: DateTime, offset: Offset) -> bool {
        offset.to_timestamp(clock).is_ok_and(|it| self.zone.to_offset(it) == offset)
    }

    /// An offset, if there is one, settles it.
    fn resolve(&self, clock: DateTime, offset: Option<Offset>) -> Result<Value, Fault> {
        let candidates = self.zone.to_ambiguous_timestamp(clock);
        let doubt = |what: &str| {
            out_of_range(format!(
                "the clocks of {} {what} {clock}",
                self.zone.iana_name().unwrap_or("the zone")
            ))
            .with_hint("to choose, give the zone as %{zone: name, ambiguous: :earlier} or :later")
        };
        let time = match (offset, self.prefers_later, candidates.offset()) {
            (Some(offset), ..) => offset.to_timestamp(clock),
            (_, None, AmbiguousOffset::Gap { .. }) => return Err(doubt("skip")),
            (_, None, AmbiguousOffset::Fold { .. }) => return Err(doubt("twice show")),
            (_, Some(true), _) => candidates.later(),
            _ => candidates.earlier(),
        };
        time.map(time_of).map_err(too_far)
    }
}

pub(super) fn zoned(time: &Value, zone: Option<&Value>) -> Result<ZonedDateTime, Fault> {
    Ok(stamp(instant(time)?)?.to_zoned_datetime(Place::of(zone)?.zone))
}

pub(super) fn unit(given: Option<&Value>, default: Unit) -> Result<(Unit, Option<i128>), Fault> {
    let name = given.map(Argument::sym).transpose()?;
    let found = UNITS.iter().find(|it| name.map_or(it.1 == default, |name| name.as_str() == it.0));
    found.map(|it| (it.1, it.2)).ok_or_else(|| {
        let names: Vec<&str> = UNITS.iter().map(|it| it.0).collect();
        Fault::expected(&format!("one of :{}", names.join(", :")), &name.into())
    })
}

fn fixed_length(given: Option<&Value>) -> Result<i128, Fault> {
    let length = unit(given, Unit::Second)?.1;
    length.ok_or_else(|| Fault::expected("a unit up to :hour", &given.cloned().into()))
}

/// `count` units of that length, to the nearest nanosecond.
fn nanoseconds(count: &Value, length: i128) -> Result<i128, Fault> {
    use num_traits::ToPrimitive;
    let exact = number::to_ratio(count).ok_or_else(|| Fault::expected("a finite number", count))?;
    let total = (exact * num_bigint::BigInt::from(length)).round().to_integer().to_i128();
    Ok(total.unwrap_or(i128::MAX))
}

/// So many days, weeks, months or years.
pub(super) fn calendar_span(count: &Value, unit: Unit) -> Result<Span, Fault> {
    let (span, count) = (Span::new(), count.int()?);
    match unit {
        Unit::Year => span.try_years(count),
        Unit::Month => span.try_months(count),
        Unit::Week => span.try_weeks(count),
        _ => span.try_days(count),
    }
    .map_err(too_far)
}

/// Of a span whose largest unit is that one.
pub(super) fn whole_units(span: Span, unit: Unit) -> Value {
    match unit {
        Unit::Year => span.get_years().into(),
        Unit::Month => span.get_months(),
        Unit::Week => span.get_weeks(),
        _ => span.get_days(),
    }
    .into()
}

fn add(arguments: &mut [Value]) -> Result<Value, Fault> {
    let start = zoned(&arguments[0], arguments.get(3))?;
    match unit(arguments.get(2), Unit::Second)? {
        (_, Some(length)) => time_at(
            start.timestamp().as_nanosecond().saturating_add(nanoseconds(&arguments[1], length)?),
        ),
        (unit, None) => {
            let end = start.checked_add(calendar_span(&arguments[1], unit)?).map_err(too_far)?;
            Ok(time_of(end.timestamp()))
        }
    }
}

fn diff(arguments: &mut [Value]) -> Result<Value, Fault> {
    let (end, start) =
        (zoned(&arguments[0], arguments.get(3))?, zoned(&arguments[1], arguments.get(3))?);
    match unit(arguments.get(2), Unit::Second)? {
        (_, Some(length)) => Ok((start.duration_until(&end).as_nanos() / length).into()),
        (unit, None) => Ok(whole_units(start.until((unit, &end)).map_err(too_far)?, unit)),
    }
}

fn fields(arguments: &mut [Value]) -> Result<Value, Fault> {
    let time = zoned(&arguments[0], arguments.get(1))?;
    let [month, day, hour, minute, second, weekday] = [
        time.month(),
        time.day(),
        time.hour(),
        time.minute(),
        time.second(),
        time.weekday().to_monday_one_offset(),
    ]
    .map(i32::from);
    let numbers = [
        time.year().into(),
        month,
        day,
        hour,
        minute,
        second,
        time.subsec_nanosecond(),
        weekday,
        time.offset().seconds(),
    ];
    let zone = time
        .time_zone()
        .iana_name()
        .map_or_else(|| time.strftime("%:z").to_string(), str::to_owned);
    let values = numbers.map(Value::from).into_iter().chain([zone.into()]);
    Ok(Value::map(FIELDS.map(|name| kc3_lang::Sym::new(name).into()).into_iter().zip(values)))
}

pub(super) fn narrow<T: TryFrom<i64>>(number: &Value) -> Result<T, Fault> {
    number.int()?.try_into().map_err(|_| out_of_range(format!("{number} is out of range")))
}

fn new(arguments: &mut [Value]) -> Result<Value, Fault> {
    let given = options(arguments.first(), &FIELDS)?;
    let missing = || Fault::expected("a map with `year`, `month` and `day`", &arguments[0]);
    let small = |name: &str| option(given, name, narrow::<i8>);
    let clock = DateTime::new(
        option(given, "year", narrow)?.ok_or_else(missing)?,
        small("month")?.ok_or_else(missing)?,
        small("day")?.ok_or_else(missing)?,
        small("hour")?.unwrap_or(0),
        small("minute")?.unwrap_or(0),
        small("second")?.unwrap_or(0),
        option(given, "nanosecond", narrow)?.unwrap_or(0),
    );
    let (clock, zone) = (clock.map_err(too_far)?, arguments.get(1).or(given.field("zone")));
    let place = Place::of(zone)?;
    let offset = option(given, "offset", |it| Offset::from_seconds(narrow(it)?).map_err(too_far))?;
    // Changed fields may keep an offset that is no longer the zone's. It only chooses between two.
    place.resolve(clock, offset.filter(|offset| zone.is_none() || place.has_offset(clock, *offset)))
}

fn from_iso8601(arguments: &mut [Value]) -> Result<Value, Fault> {
    let mut place = Place::of(arguments.get(1))?;
    let pieces = Pieces::parse(arguments[0].text()?.trim())
        .map_err(|it| unreadable(&arguments[0], "a time", it))?;
    match pieces.time_zone_annotation().map(|zone| zone.kind()) {
        Some(TimeZoneAnnotationKind::Named(name)) => place.zone = named_zone(name.as_str())?,
        Some(TimeZoneAnnotationKind::Offset(offset)) => place.zone = TimeZone::fixed(*offset),
        _ => {}
    }
    let clock = pieces.date().to_datetime(pieces.time().unwrap_or_default());
    // `Z` gives the instant whatever the zone, but another offset claims to be the zone's.
    if let (Some(PiecesOffset::Numeric(offset)), Some(_)) =
        (pieces.offset(), pieces.time_zone_annotation())
        && !place.has_offset(clock, offset.offset())
    {
        return Err(unreadable(&arguments[0], "a time", "its zone has another offset then"));
    }
    place.resolve(clock, pieces.to_numeric_offset())
}

pub(super) fn formatted(fields: BrokenDownTime, format: &Value) -> Result<Value, Fault> {
    if format.text()?.len() > FORMAT_BYTES {
        return Err(Fault::new(
            FaultKind::Limit,
            format!("a format may take {FORMAT_BYTES} bytes"),
        ));
    }
    fields
        .to_string(format.text()?)
        .map(Value::from)
        .map_err(|it| unreadable(format, "a format for this", it))
}

pub(super) fn parsed(text: &Value, format: &Value) -> Result<BrokenDownTime, Fault> {
    let what = format!("of the form {}", print::brief(format));
    BrokenDownTime::parse(format.text()?, text.text()?).map_err(|it| unreadable(text, &what, it))
}

fn parse(arguments: &mut [Value]) -> Result<Value, Fault> {
    let (found, mut place) = (parsed(&arguments[0], &arguments[1])?, Place::of(arguments.get(2))?);
    if let Some(time) = found.timestamp() {
        return Ok(time_of(time));
    } else if let Some(name) = found.iana_time_zone() {
        place.zone = named_zone(name)?;
    }
    place.resolve(
        found.to_datetime().map_err(|it| unreadable(&arguments[0], "a time", it))?,
        found.offset(),
    )
}
