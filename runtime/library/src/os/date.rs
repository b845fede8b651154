//! Dates without a time.

use super::zoned::{self, Place, calendar_span, narrow, too_far, unreadable, whole_units};
use crate::module::{Module, field, struct_defaults};
use jiff::civil::Date;
use jiff::{Timestamp, Unit};
use kc3_lang::{Fault, Value, sym};
use kc3_vm::Builtin;
use kc3_vm::arguments::Argument;
use std::sync::LazyLock;

static EPOCH: LazyLock<Value> = LazyLock::new(|| {
    let fields = vec![field("year", 1970, None), field("month", 1, None), field("day", 1, None)];
    struct_defaults(sym!("Date"), fields)
});

pub(crate) static DATE: Module = Module {
    name: "Date",
    builtins: &[
        Builtin::constant("%struct", "", || EPOCH.clone()),
        Builtin::pure(
            "new(year, month, day)",
            "A `%Date{}`. Dates compare in the order of time.",
            |a| of_fields(&a[0], &a[1], &a[2]).map(value_of),
        ),
        Builtin::pure("today([zone])", "The date in that zone, by default UTC.", |a| {
            Ok(value_of(Timestamp::now().to_zoned_datetime(Place::of(a.first())?.zone).date()))
        }),
        Builtin::pure("from_time(time[, zone])", "The date of a time in that zone.", |a| {
            Ok(value_of(zoned::zoned(&a[0], a.get(1))?.date()))
        }),
        Builtin::pure("to_time(date[, zone])", "The time at which it begins in that zone.", |a| {
            let start =
                date(&a[0])?.to_zoned_datetime(Place::of(a.get(1))?.zone).map_err(too_far)?;
            Ok(zoned::time_of(start.timestamp()))
        }),
        Builtin::pure(
            "add(date, n[, unit])",
            "So much later, in `:day`, `:week`, `:month` or `:year`. A month that is too short gives its last day.",
            |a| {
                date(&a[0])?
                    .checked_add(calendar_span(&a[1], unit(a.get(2))?)?)
                    .map(value_of)
                    .map_err(too_far)
            },
        ),
        Builtin::pure(
            "diff(a, b[, unit])",
            "The whole units from `b` to `a`; by default days.",
            |a| {
                let unit = unit(a.get(2))?;
                Ok(whole_units(date(&a[1])?.until((unit, date(&a[0])?)).map_err(too_far)?, unit))
            },
        ),
        Builtin::pure("weekday(date)", "From 1 for Monday to 7 for Sunday.", |a| {
            Ok(i32::from(date(&a[0])?.weekday().to_monday_one_offset()).into())
        }),
        Builtin::pure("to_iso8601(date)", "As in `\"2024-02-29\"`.", |a| {
            Ok(date(&a[0])?.to_string().into())
        }),
        Builtin::pure("from_iso8601(s)", "Reads that, and refuses a text with a time.", |a| {
            let pieces = jiff::fmt::temporal::Pieces::parse(a[0].text()?.trim());
            match pieces.map_err(|error| unreadable(&a[0], "a date", error))? {
                pieces if pieces.time().is_some() => {
                    Err(unreadable(&a[0], "a date", "it has a time"))
                }
                pieces => Ok(value_of(pieces.date())),
            }
        }),
        Builtin::pure("format(date, format)", "As `Time.format`.", |a| {
            zoned::formatted(date(&a[0])?.into(), &a[1])
        }),
        Builtin::pure("parse(s, format)", "As `Time.parse`.", |a| {
            let found = zoned::parsed(&a[0], &a[1])?.to_date();
            found.map(value_of).map_err(|error| unreadable(&a[0], "a date", error))
        }),
    ],
    source: "",
};

fn of_fields(year: &Value, month: &Value, day: &Value) -> Result<Date, Fault> {
    Date::new(narrow(year)?, narrow(month)?, narrow(day)?).map_err(too_far)
}

fn date(value: &Value) -> Result<Date, Fault> {
    let record = value.as_struct().filter(|record| record.module() == Some(sym!("Date")));
    match record.map(|record| [sym!("year"), sym!("month"), sym!("day")].map(|it| record.get(it))) {
        Some([Some(year), Some(month), Some(day)]) => of_fields(year, month, day),
        _ => Err(Fault::expected("a %Date{}", value)),
    }
}

fn value_of(date: Date) -> Value {
    let mut value = EPOCH.clone();
    let numbers: [i32; 3] = [date.year().into(), date.month().into(), date.day().into()];
    value.record_values_mut().clone_from_slice(&numbers.map(Value::from));
    value
}

fn unit(given: Option<&Value>) -> Result<Unit, Fault> {
    match zoned::unit(given, Unit::Day) {
        Ok((unit, None)) => Ok(unit),
        _ => Err(Fault::expected(":day, :week, :month or :year", &given.cloned().into())),
    }
}
