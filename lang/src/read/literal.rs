//! Numbers, strings, characters and symbols.

use super::{Read, Reader, Role};
use crate::value::Form;
use crate::{Sym, Value, number, syntax};
use num_rational::BigRational;

impl Reader {
    pub(super) fn starts_number(&self) -> bool {
        self.rest()
            .strip_prefix('-')
            .unwrap_or(self.rest())
            .starts_with(|first: char| first.is_ascii_digit())
    }

    pub(super) fn number(&mut self) -> Read {
        let numerator = self.integer_or_float()?;
        let after = self.at;
        if numerator.is_integer()
            && self.eat("/")
            && self.peek().is_some_and(|it| it.is_ascii_digit())
        {
            // `1/0` and `1/2.0` are divisions.
            let denominator = self.integer_or_float()?;
            if let Some((top, bottom)) =
                number::to_big(&numerator).zip(number::to_big(&denominator))
                && denominator.is_true()
            {
                return Ok(BigRational::new_raw(top.into_owned(), bottom.into_owned()).into());
            }
        }
        self.at = after;
        Ok(numerator)
    }

    fn digits(&mut self, radix: u32) -> bool {
        let found = self.peek().is_some_and(|first| first.is_digit(radix));
        if found {
            self.at += self
                .rest()
                .find(|it: char| !it.is_digit(radix) && it != '_')
                .unwrap_or(self.rest().len());
        }
        found
    }

    /// Reads `prefix` and the decimal digits after it, or nothing.
    fn digits_after(&mut self, prefix: &str) -> bool {
        let start = self.at;
        let found = self.eat(prefix) && self.digits(10);
        self.at = if found { self.at } else { start };
        found
    }

    fn integer_or_float(&mut self) -> Read {
        let start = self.at;
        let negative = self.eat("-");
        let radix =
            [("0x", 16), ("0o", 8), ("0b", 2)].into_iter().find(|(prefix, _)| self.eat(prefix));
        let radix = radix.map_or(10, |(_, radix)| radix);
        let digits_start = self.at;
        let has_digits = self.digits(radix);
        let has_fraction = radix == 10 && self.digits_after(".");
        let has_exponent = radix == 10
            && ["e", "e+", "e-", "E", "E+", "E-"].into_iter().any(|it| self.digits_after(it));
        if !has_digits || self.peek().is_some_and(|next| next.is_ascii_alphanumeric()) {
            self.at += self.word().len();
            return Err(self.error(start..self.at, "this is not a number"));
        }
        let digits = self.source.text()[digits_start..self.at].replace('_', "");
        if has_fraction || has_exponent {
            let float: f64 =
                digits.parse().map_err(|_| self.error(start..self.at, "this is not a number"))?;
            return Ok((if negative { -float } else { float }).into());
        }
        if let Ok(small) = i64::from_str_radix(&digits, radix) {
            return Ok((if negative { -small } else { small }).into());
        }
        let magnitude = number::parse_integer(digits.as_bytes(), radix).unwrap_or_default();
        Ok((if negative { -magnitude } else { magnitude }).into())
    }

    pub(super) fn symbol(&mut self) -> Read {
        self.eat(":");
        if self.starts_string() {
            return self.plain_string().map(|bytes| Sym::from_bytes(&bytes).into());
        }
        let name = &self.rest()[..syntax::symbol_len(self.rest())];
        if name.is_empty() {
            return Err(self.expected("a name after `:`"));
        }
        let symbol = Sym::new(name);
        self.at += symbol.as_bytes().len();
        Ok(symbol.into())
    }

    pub(super) fn character(&mut self) -> Read {
        let start = self.at;
        self.eat("'");
        let character = match self.next_char() {
            Some('\\') => Some(self.escape()?.unwrap_or_else(char::from)),
            other => other,
        };
        match character {
            Some(character) if self.eat("'") => Ok(character.into()),
            _ => Err(self
                .error(start..self.at, "a character literal holds exactly one character")
                .with_hint("strings take double quotes")),
        }
    }

    fn next_char(&mut self) -> Option<char> {
        self.peek().inspect(|character| self.at += character.len_utf8())
    }

    /// What follows a backslash: a character, or the byte of `\xHH`.
    fn escape(&mut self) -> Read<Result<char, u8>> {
        let start = self.at - 1;
        Ok(Ok(match self.next_char().ok_or_else(|| self.expected("a character after `\\`"))? {
            '0' => '\0',
            'a' => '\x07',
            'b' => '\x08',
            'e' => '\x1b',
            'f' => '\x0c',
            'n' => '\n',
            'r' => '\r',
            's' => ' ',
            't' => '\t',
            'v' => '\x0b',
            'x' => {
                let byte = self
                    .hexadecimal(2)
                    .ok_or_else(|| self.error(start..self.at, "`\\x` takes two hex digits"))?;
                return Ok(Err(byte as u8));
            }
            letter @ ('U' | 'u') => {
                let most_digits = if self.eat("+") || letter == 'U' { 6 } else { 4 };
                let character = self.hexadecimal(most_digits).and_then(char::from_u32);
                character
                    .ok_or_else(|| self.error(start..self.at, "this is not a Unicode code point"))?
            }
            other => {
                // A long text that was pasted may have thousands.
                const MOST_WARNINGS: usize = 20;
                if self.interpolates
                    && !"\\\"'#{\n".contains(other)
                    && self.warnings.len() < MOST_WARNINGS
                {
                    let other = other.escape_debug();
                    let warning = self.error(
                        start..self.at,
                        format!("`\\{other}` is no escape, and gives `{other}`"),
                    );
                    self.warnings.push(
                        warning.with_hint(format!("write `\\\\{other}` to keep the backslash")),
                    );
                }
                other
            }
        }))
    }

    fn hexadecimal(&mut self, most_digits: usize) -> Option<u32> {
        let len = self.rest().bytes().take(most_digits).take_while(u8::is_ascii_hexdigit).count();
        let number = u32::from_str_radix(&self.rest()[..len], 16).ok();
        self.at += len;
        number
    }

    pub(super) fn starts_string(&self) -> bool {
        self.rest().starts_with('"') || (self.in_string && self.rest().starts_with("\\\""))
    }

    /// A string in which `#{` means nothing.
    pub(super) fn plain_string(&mut self) -> Read<Vec<u8>> {
        let interpolates = std::mem::replace(&mut self.interpolates, false);
        let string = self.string();
        self.interpolates = interpolates;
        Ok(string?.as_bytes().unwrap_or_default().to_vec())
    }

    pub(super) fn string(&mut self) -> Read {
        let start = self.at;
        let quote =
            ["\"\"\"", "\"", "\\\""].into_iter().find(|quote| self.eat(quote)).unwrap_or("\"");
        let opener = start..self.at;
        // Triple quotes on lines of their own leave out both of those line breaks.
        let after_spaces = self.rest().trim_start_matches([' ', '\t']);
        let on_own_lines = quote.len() == 3 && after_spaces.starts_with('\n');
        if on_own_lines {
            self.at = self.source.text().len() - after_spaces.len() + 1;
        }
        let mut parts: Vec<Value> = Vec::new();
        let mut text: Vec<u8> = Vec::new();
        let (mut role, mut text_start) = (Role::Atom, start);
        loop {
            let plain = self.rest().find(['"', '\\', '#', '\n']).unwrap_or(self.rest().len());
            text.extend_from_slice(&self.rest().as_bytes()[..plain]);
            self.at += plain;
            if self.eat(quote) || (on_own_lines && self.eat("\n\"\"\"")) {
                self.mark(role, text_start);
                break;
            } else if self.interpolates && self.rest().starts_with("#{") {
                if text_start < self.at {
                    self.mark(role, text_start);
                }
                self.eat("#{");
                parts.extend(
                    (!text.is_empty()).then(|| Value::from_bytes(&std::mem::take(&mut text))),
                );
                let outer = std::mem::replace(&mut self.in_string, true);
                parts.push(self.enclosed(self.at - 2, "}")?);
                (self.in_string, role, text_start) = (outer, Role::Text, self.at);
                continue;
            }
            match self.next_char().ok_or_else(|| self.unclosed(opener.clone(), quote, quote))? {
                '\\' => match self.escape()? {
                    Ok(character) => {
                        text.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes())
                    }
                    Err(byte) => text.push(byte),
                },
                ascii => text.push(ascii as u8),
            }
        }
        if parts.is_empty() {
            return Ok(Value::from_bytes(&text));
        }
        parts.extend((!text.is_empty()).then(|| Value::from_bytes(&text)));
        Ok(self.node(Form::Interpolation, parts, start))
    }
}
