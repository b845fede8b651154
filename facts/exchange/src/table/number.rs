//! Numbers as spreadsheets write them.

use kc3_lang::Value;

use crate::decimal::{all_digits, lossless};

/// Longer runs of digits are codes, not amounts.
const LONGEST: usize = 400;

/// The cell as a number, if it is one where `decimal` marks the fraction.
pub fn number(cell: &str, decimal: char) -> Option<Value> {
    if cell.chars().any(|it| narrow(it) != it) {
        return number(&cell.chars().map(narrow).collect::<String>(), decimal);
    }
    // Accounts write a debit as `(5)` or `5-`.
    let negated = (cell.strip_prefix(['-', '\u{2212}']).or(cell.strip_suffix('-')))
        .or_else(|| cell.strip_prefix('(')?.strip_suffix(')'));
    let (sign, rest) = negated.map_or(("", cell), |rest| ("-", rest));
    if cell.len() > LONGEST
        || !rest.starts_with(|first: char| first.is_ascii_digit() || first == decimal)
    {
        return None;
    }
    let (digits, exponent) = rest.split_at(rest.find(['e', 'E']).unwrap_or(rest.len()));
    let (whole, fraction) = digits.split_at(digits.find(decimal).unwrap_or(digits.len()));
    let fraction = fraction.strip_prefix(decimal);
    // Without a fraction or a sign, `12e3` is as likely the code of a part.
    let has_exponent_form =
        exponent.is_empty() || fraction.is_some() || exponent.contains(['+', '-']);
    if !fraction.is_none_or(all_digits) || !has_exponent_form {
        return None;
    }
    let whole = if whole.is_empty() { "0".into() } else { ungroup(whole)? };
    let point = if fraction.is_some() { "." } else { "" };
    lossless(&format!("{sign}{whole}{point}{}{exponent}", fraction.unwrap_or("")))
}

/// East Asian keyboards type digits and signs at twice the width.
fn narrow(character: char) -> char {
    match character {
        '，'..='９' => char::from((u32::from(character) - 0xfee0) as u8),
        _ => character,
    }
}

/// Whether a reader may take for a number what [`number`] does not: `$5`, `12 kg`, `+1`, `1e5`.
pub fn is_like_number(cell: &str) -> bool {
    let digits = cell.trim_matches(|it: char| !it.is_ascii_digit());
    let is_amount = is_number(digits) && cell.chars().count() <= digits.chars().count() + 5;
    let is_float = || !all_digits(cell) && cell.replace(',', ".").parse::<f64>().is_ok();
    !cell.starts_with(char::is_alphabetic) && cell.len() <= LONGEST && (is_amount || is_float())
}

/// Whether the cell that gave `value` may be no number at all: `(5)`, `5-`, `555 123 456`.
pub fn is_dressed(cell: &str, value: &Value) -> bool {
    let is_grouped =
        || cell.trim_start_matches(['-', '\u{2212}']).contains(|it: char| !it.is_numeric());
    cell.ends_with([')', '-']) || value.is_integer() && is_grouped()
}

/// How people and programs say that they have no value.
pub fn is_missing(cell: &str) -> bool {
    ["na", "n/a", "#n/a", "nan", "null", "none", "nil", "\\n", "-", "--", "–", "—", "?", ".", ".."]
        .iter()
        .any(|word| cell.eq_ignore_ascii_case(word))
}

/// The digits of a whole part, which may come in groups of three. A leading zero makes it a code.
fn ungroup(whole: &str) -> Option<String> {
    if whole.starts_with('0') && whole != "0" {
        return None;
    }
    let Some(separator) = whole.chars().find(|it| !it.is_ascii_digit()) else {
        return Some(whole.into());
    };
    let mut groups = whole.split(separator);
    let is_grouped = matches!(separator, ',' | '.' | ' ' | '\u{a0}' | '\u{202f}' | '\'' | '’')
        && groups.next().is_some_and(|first| all_digits(first) && first.len() <= 3)
        && groups.all(|group| all_digits(group) && group.len() == 3);
    is_grouped.then(|| whole.replace(separator, ""))
}

pub fn is_number(cell: &str) -> bool {
    number(cell, '.').or_else(|| number(cell, ',')).is_some()
}

/// Digits that would not survive as a number: `007`, `+3312345678`. Also dotted runs such as
/// `10.0.0.1`, which mark addresses and versions, of which some would pass for numbers in groups.
pub fn is_code(cell: &str) -> bool {
    cell.strip_prefix(['0', '+']).is_some_and(all_digits)
        || cell.split('.').filter(|part| all_digits(part)).count() > 2
}

pub fn boolean(cell: &str) -> Option<bool> {
    ["false", "true"].iter().position(|word| cell.eq_ignore_ascii_case(word)).map(|at| at == 1)
}
