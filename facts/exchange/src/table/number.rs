//! Numbers as spreadsheets write them.

use kc3_lang::Value;

use crate::json::parse_number;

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
    parse_number(&format!("{sign}{whole}{point}{}{exponent}", fraction.unwrap_or("")))
}

/// East Asian keyboards type digits and signs at twice the width.
fn narrow(character: char) -> char {
    match character {
        '，'..='９' => char::from((u32::from(character) - 0xfee0) as u8),
        _ => character,
    }
}

/// Whether it is a number with a unit, such as `$5`, `12 kg` or `7%`.
pub fn is_amount(cell: &str) -> bool {
    let digits = cell.trim_matches(|it: char| !it.is_ascii_digit());
    is_number(digits)
        && cell.chars().count() <= digits.chars().count() + 5
        && !cell.starts_with(char::is_alphabetic)
}

fn all_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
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

/// Digits that would not survive as a number: `007`, `+3312345678`.
pub fn is_code(cell: &str) -> bool {
    cell.len() > 1 && cell.strip_prefix(['0', '+']).is_some_and(all_digits)
}

pub fn boolean(cell: &str) -> Option<bool> {
    ["false", "true"].iter().position(|word| cell.eq_ignore_ascii_case(word)).map(|at| at == 1)
}
