//! Ranges and conditional requests, by RFC 9110. A file's only validator is its time.

use super::structs::pair;
use httpdate::HttpDate;
use kc3_lang::{Fault, Value, sym};
use kc3_vm::arguments::Argument;
use std::ops::Range;

pub(super) enum BadRange {
    /// The whole file is sent.
    Ignored(&'static str),
    Unsatisfiable(&'static str),
}

pub(super) fn range_in(header: &[u8], size: u64) -> Result<Range<u64>, BadRange> {
    const MALFORMED: BadRange = BadRange::Ignored("the range is malformed");
    let text = str::from_utf8(header).map_err(|_| MALFORMED)?;
    let (unit, ranges) = text.split_once('=').ok_or(MALFORMED)?;
    if !unit.trim().eq_ignore_ascii_case("bytes") {
        return Err(BadRange::Ignored("the unit is not bytes"));
    } else if ranges.contains(',') {
        return Err(BadRange::Ignored("there is more than one range"));
    }
    let number = |digits: &str| match digits {
        "" => Ok(None),
        _ if digits.bytes().all(|it| it.is_ascii_digit()) => {
            Ok(Some(digits.parse().unwrap_or(u64::MAX)))
        }
        _ => Err(MALFORMED),
    };
    let (first, last) = ranges.trim().split_once('-').ok_or(MALFORMED)?;
    let range = match (number(first)?, number(last)?) {
        (None, None) => return Err(MALFORMED),
        (Some(first), Some(last)) if last < first => {
            return Err(BadRange::Unsatisfiable("the range ends before it starts"));
        }
        (Some(first), last) => first..last.unwrap_or(size).saturating_add(1).min(size),
        (None, Some(1..)) if size == 0 => return Err(BadRange::Ignored("the file is empty")),
        (None, Some(count)) => size.saturating_sub(count)..size,
    };
    if range.is_empty() {
        Err(BadRange::Unsatisfiable("the range is outside the file"))
    } else {
        Ok(range)
    }
}

pub(super) fn parse_range(arguments: &mut [Value]) -> Result<Value, Fault> {
    let size = arguments[1].count()? as u64;
    Ok(
        match if arguments[0].is_true() {
            range_in(arguments[0].bytes()?, size)
        } else {
            Ok(0..size)
        } {
            Ok(range) => pair(range.start, i128::from(range.end) - 1),
            Err(BadRange::Ignored(why) | BadRange::Unsatisfiable(why)) => pair(sym!("error"), why),
        },
    )
}

/// What a request asks of a file, as the values of its headers.
#[derive(Clone, Default)]
pub(super) struct Conditions {
    /// Whether the method is `GET` or `HEAD`.
    pub only_reads: bool,
    pub range: Option<Value>,
    pub if_range: Option<Value>,
    pub if_match: Option<Value>,
    pub if_none_match: Option<Value>,
    pub if_modified_since: Option<Value>,
    pub if_unmodified_since: Option<Value>,
}

fn date(header: &Option<Value>) -> Option<HttpDate> {
    header.as_ref()?.as_str()?.parse().ok()
}

impl Conditions {
    /// The status that takes the place of the file, in the order of section 13.2.2.
    pub fn refusal(&self, modified: HttpDate) -> Option<u16> {
        let is_any = |header: &Value| header.as_bytes() == Some(b"*");
        let has_changed = match &self.if_match {
            Some(tags) => !is_any(tags),
            None => date(&self.if_unmodified_since).is_some_and(|since| modified > since),
        };
        let is_known = match &self.if_none_match {
            Some(tags) => is_any(tags),
            None => {
                self.only_reads
                    && date(&self.if_modified_since).is_some_and(|since| modified <= since)
            }
        };
        match (has_changed, is_known) {
            (false, false) => None,
            (false, true) if self.only_reads => Some(304),
            _ => Some(412),
        }
    }

    /// The `Range` header, unless it was meant for another version of the file.
    pub fn range(&self, modified: HttpDate) -> Option<&[u8]> {
        let is_current = self.if_range.is_none() || date(&self.if_range) == Some(modified);
        self.range.as_ref().filter(|_| is_current)?.as_bytes()
    }
}
