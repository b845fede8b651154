//! Colours for a line that is still being typed, and so need not be valid.

use kc3_lang::syntax::{is_name_char, name_len};

pub const KEYWORDS: [&str; 24] = [
    "after",
    "block",
    "break",
    "cfn",
    "continue",
    "cow",
    "def",
    "defmodule",
    "defoperator",
    "defstruct",
    "do",
    "else",
    "end",
    "fn",
    "if",
    "let",
    "macro",
    "match",
    "quote",
    "receive",
    "require",
    "return",
    "unquote",
    "while",
];

const GREEN: &str = "32";
const YELLOW: &str = "33";
const BLUE: &str = "1;34";
const MAGENTA: &str = "35";
const CYAN: &str = "36";
const GREY: &str = "90";

pub fn highlight(mut text: &str) -> String {
    let mut out = String::with_capacity(2 * text.len());
    while let Some(first) = text.chars().next() {
        let (len, colour) = token(text, first);
        match colour {
            Some(colour) => out.extend(["\x1b[", colour, "m", &text[..len], "\x1b[0m"]),
            None => out.push_str(&text[..len]),
        }
        text = &text[len..];
    }
    out
}

/// The length and the colour of what starts the text.
fn token(text: &str, first: char) -> (usize, Option<&'static str>) {
    match first {
        '#' => (text.find('\n').unwrap_or(text.len()), Some(GREY)),
        '"' | '\'' => (quoted_len(text, first), Some(GREEN)),
        ':' if name_len(&text[1..]) > 0 => (1 + name_len(&text[1..]), Some(CYAN)),
        _ if is_name_char(first) => {
            let word = &text[..name_len(text)];
            let colour = match word {
                "true" | "false" | "void" => Some(YELLOW),
                _ if first.is_ascii_digit() => Some(YELLOW),
                _ if first.is_uppercase() => Some(BLUE),
                _ if text[word.len()..].starts_with(": ") => Some(CYAN),
                _ => KEYWORDS.contains(&word).then_some(MAGENTA),
            };
            (word.len(), colour)
        }
        _ => (first.len_utf8(), None),
    }
}

fn quoted_len(text: &str, quote: char) -> usize {
    let mut characters = text.char_indices().skip(1);
    while let Some((at, character)) = characters.next() {
        match character {
            '\\' => drop(characters.next()),
            _ if character == quote => return at + 1,
            _ => {}
        }
    }
    text.len()
}
