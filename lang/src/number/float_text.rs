//! Floats in decimal, with the fewest digits that read back the same.

use crate::{Value, View};
use rustc_apfloat::Float;
use rustc_apfloat::ieee::Quad;

pub(crate) enum Decimal {
    /// `inf`, `-inf` or `nan`.
    Named(&'static str),
    /// `d.ddd` times ten to the `exponent`.
    Finite { negative: bool, digits: String, exponent: i32 },
}

impl Decimal {
    pub(crate) fn of(value: &Value) -> Option<Self> {
        Some(Self::parse(&match value.view() {
            View::F32(float) => format!("{float:e}"),
            View::F64(float) => format!("{float:e}"),
            View::F128(float) => shortest_quad(float),
            _ => return None,
        }))
    }

    fn parse(text: &str) -> Self {
        let text = text.to_ascii_lowercase();
        let negative = text.starts_with('-');
        if text.contains("nan") {
            return Self::Named("nan");
        } else if text.contains("inf") {
            return Self::Named(if negative { "-inf" } else { "inf" });
        }
        let (mantissa, exponent) = text.split_once('e').unwrap_or((&text, "0"));
        let mut digits: String = mantissa.chars().filter(char::is_ascii_digit).collect();
        digits.truncate(digits.trim_end_matches('0').len().max(1));
        Self::Finite { negative, digits, exponent: exponent.parse().unwrap_or(0) }
    }

    /// `1.0025e+2`.
    pub(crate) fn scientific(&self) -> String {
        match self {
            Self::Named(name) => (*name).to_owned(),
            Self::Finite { negative, digits, exponent } => {
                let mantissa = with_point(*negative, &digits[..1], &digits[1..]);
                if *exponent == 0 { mantissa } else { format!("{mantissa}e{exponent:+}") }
            }
        }
    }

    /// `100.25`, unless that takes a long run of zeros.
    pub(crate) fn plain(&self) -> String {
        match self {
            Self::Finite { negative, digits, exponent: exponent @ -7..0 } => {
                with_point(*negative, "0", &("0".repeat((-exponent - 1) as usize) + digits))
            }
            Self::Finite { negative, digits, exponent: exponent @ 0..21 } => {
                let whole = *exponent as usize + 1;
                let padded = format!("{digits:0<whole$}");
                with_point(*negative, &padded[..whole], &padded[whole..])
            }
            _ => self.scientific(),
        }
    }
}

fn with_point(negative: bool, whole: &str, fraction: &str) -> String {
    format!(
        "{}{whole}.{}",
        if negative { "-" } else { "" },
        if fraction.is_empty() { "0" } else { fraction }
    )
}

fn shortest_quad(float: Quad) -> String {
    const ALWAYS_ENOUGH: usize = 36;
    // The width is how many zeros `rustc_apfloat` may pad with before it turns to an exponent.
    let with_digits = |digits: usize| format!("{float:width$.digits$}", width = 0);
    (1..ALWAYS_ENOUGH)
        .map(with_digits)
        .find(|text| text.parse::<Quad>().is_ok_and(|back| back.bitwise_eq(float)))
        .unwrap_or_else(|| with_digits(ALWAYS_ENOUGH + 2))
}
