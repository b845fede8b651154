//! Operators, operands, casts and names.

use super::{Read, Reader, Role};
use crate::grammar::PIPE;
use crate::number::IntType;
use crate::value::{Code, Form};
use crate::{Sym, Value, cast, sym, syntax};

/// Above `;`, so that `def x = 1; y` is two things.
pub(super) const ABOVE_SEMICOLON: u16 = 2;

impl Reader {
    pub(super) fn expression(&mut self) -> Read {
        self.expression_from(0)
    }

    /// An expression whose operators have at least that precedence.
    pub(super) fn expression_from(&mut self, lowest: u16) -> Read {
        let left = self.operand()?;
        self.operators_after(left, lowest)
    }

    pub(super) fn operators_after(&mut self, mut left: Value, lowest: u16) -> Read {
        loop {
            let end = self.at;
            self.skip_to_operator();
            let start = self.at;
            let found = self
                .infix_operator(start > end)
                .map(|symbol| (symbol, &self.grammar.infix[&symbol]));
            let Some((symbol, operator)) =
                found.filter(|(_, it)| u16::from(it.precedence) >= lowest)
            else {
                self.at = end;
                return Ok(left);
            };
            let (precedence, right_to_left) =
                (u16::from(operator.precedence), operator.right_to_left);
            self.at += symbol.as_bytes().len();
            self.mark(if symbol == sym!(";") { Role::Semicolon } else { Role::Infix }, start);
            let (name, place) = (self.ident(None, symbol, start), self.place(start..self.at));
            if symbol == sym!(";") && self.ends_after_semicolon() {
                return Ok(left);
            }
            self.skip_blank();
            let right = if right_to_left {
                self.nested(self.in_brackets, |reader| reader.expression_from(precedence))?
            } else {
                self.expression_from(precedence + 1)?
            };
            left = Code::node(Form::Operator, [name, left, right], Some(place));
        }
    }

    /// A line that starts with `|>` goes on with the one before.
    fn skip_to_operator(&mut self) {
        self.skip_space();
        if self.peek() == Some('\n') {
            let line_end = self.at;
            self.skip_blank();
            let is_pipe = self.rest().starts_with(PIPE) && self.prefix_operator().is_none();
            self.at = if is_pipe { self.at } else { line_end };
        }
    }

    fn ends_after_semicolon(&mut self) -> bool {
        let after = self.at;
        self.skip_blank();
        let ends = self.at_closer();
        self.at = after;
        ends
    }

    fn infix_operator(&self, after_space: bool) -> Option<Sym> {
        let rest = self.rest();
        let known = |text: &str| {
            Sym::find(text.as_bytes()).filter(|symbol| self.grammar.infix.contains_key(symbol))
        };
        if rest.starts_with(';') {
            return known(";");
        } else if !self.word().is_empty() {
            return known(self.word());
        } else if rest.starts_with("->") || rest.starts_with("=>") || self.starts_map() {
            return None;
        }
        // `n+i` adds the variable `i`; `1 +i 2` is a complex number.
        if let Some(after) =
            rest.strip_prefix("+i").filter(|after| after.starts_with([' ', '(', '\n']))
        {
            let next = after.trim_start_matches(' ');
            let is_end = next.starts_with([')', ']', '}', ',', ';', '#', '\n'])
                || matches!(&next[..syntax::name_len(next)], "do" | "end" | "else");
            if !is_end && (after_space || next.starts_with(|first: char| first.is_ascii_digit())) {
                return known("+i");
            }
        }
        longest_operator(rest, known)
    }

    fn prefix_operator(&mut self) -> Option<Sym> {
        let known = |text: &str| {
            Sym::find(text.as_bytes()).filter(|symbol| self.grammar.prefix.contains_key(symbol))
        };
        if self.word().is_empty() {
            let is_arrow = self.rest().starts_with("->");
            return longest_operator(self.rest(), known)
                .filter(|_| !is_arrow && !self.starts_number());
        }
        let symbol = known(self.word())?;
        let len = symbol.as_bytes().len();
        (!self.rest()[len..].starts_with(['(', '[']) && self.operand_after(len)).then_some(symbol)
    }

    pub(super) fn starts_operand(&self) -> bool {
        let Some(first) = self.peek().filter(|_| !self.at_closer()) else { return false };
        if !self.word().is_empty() {
            return self.word() != "then"
                && self
                    .infix_operator(true)
                    .is_none_or(|_| self.rest()[self.word().len()..].starts_with('('));
        }
        let known = |text: &str| {
            Sym::find(text.as_bytes()).filter(|symbol| self.grammar.prefix.contains_key(symbol))
        };
        let is_prefix = longest_operator(self.rest(), known).is_some_and(|prefix| {
            !self.rest().starts_with("->")
                && self.infix_operator(true).is_none_or(|infix| infix == prefix)
        });
        "([{\"':?\\".contains(first) || self.starts_map() || is_prefix
    }

    /// Whether an operand starts on this line, `len` bytes and some spaces on.
    pub(super) fn operand_after(&mut self, len: usize) -> bool {
        let start = self.at;
        self.at += len;
        self.skip_space();
        let found = self.starts_operand();
        self.at = start;
        found
    }

    pub(super) fn operand(&mut self) -> Read {
        let start = self.at;
        if let Some(symbol) = self.prefix_operator() {
            self.at += symbol.as_bytes().len();
            self.mark(Role::Prefix, start);
            let name = self.ident(None, symbol, start);
            self.skip_blank();
            let operand = self.nested(self.in_brackets, Self::operand)?;
            return Ok(self.node(Form::Operator, [name, operand], start));
        }
        if let Some(type_name) = self.cast_type() {
            return self.nested(self.in_brackets, |reader| reader.cast(type_name, start));
        }
        let value = self.primary()?;
        self.with_suffixes(value, start)
    }

    /// The calls, indexes and fields that follow a value.
    pub(super) fn with_suffixes(&mut self, mut value: Value, start: usize) -> Read {
        loop {
            let opener = self.at;
            value = if self.eat("(") {
                let arguments = self.separated(opener, ")", Self::expression)?;
                self.node(Form::Call, [vec![value], arguments].concat(), start)
            } else if self.peek() == Some('[') {
                let mut items = vec![value];
                while self.eat("[") {
                    items.push(self.enclosed(self.at - 1, "]")?);
                }
                self.node(Form::Index, items, start)
            } else if self.rest().strip_prefix('.').is_some_and(|rest| {
                rest.starts_with(|it: char| syntax::is_name_char(it) && !it.is_ascii_digit())
            }) {
                self.at += 1;
                let field = self.name()?;
                self.mark(Role::Suffix, opener);
                self.node(Form::Field, [value, field.into()], start)
            } else {
                return Ok(value);
            };
        }
    }

    fn primary(&mut self) -> Read {
        let start = self.at;
        match self.peek() {
            _ if self.starts_number() => self.atom(Self::number),
            _ if self.starts_string() => self.string(),
            _ if self.starts_map() => self.map_or_struct(),
            Some('\'') => self.atom(Self::character),
            Some(':') => self.atom(Self::symbol),
            Some('[') => self.list(),
            _ if self.eat("{") => self.separated(start, "}", Self::expression).map(Value::tuple),
            _ if self.eat("(") => {
                self.enclosed(start, ")").map(|inner| self.node(Form::Paren, [inner], start))
            }
            _ if self.eat_as("?", Role::Atom) => Ok(self.node(Form::Var, [Value::VOID], start)),
            _ if syntax::module_len(self.rest()) > 0 => self.atom(Self::module_or_member),
            _ if self.rest().starts_with(PIPE) => Err(self
                .expected("an expression")
                .with_hint("at the prompt, end a line with `|>` to go on in the next")),
            _ if self.word().is_empty() || self.at_closer() => Err(self.expected("an expression")),
            _ => match self.keyword_form()? {
                Some(form) => Ok(form),
                None => self.atom(Self::name).map(|name| self.ident(None, name, start)),
            },
        }
    }

    pub(super) fn atom<T>(&mut self, read: impl FnOnce(&mut Self) -> Read<T>) -> Read<T> {
        let start = self.at;
        read(self).inspect(|_| self.mark(Role::Atom, start))
    }

    /// A plain name, or any text written `_"so"`.
    fn name(&mut self) -> Read<Sym> {
        if self.rest().starts_with("_\"") {
            self.at += 1;
            return self.plain_string().map(|bytes| Sym::from_bytes(&bytes));
        }
        let name = Sym::new(self.word());
        self.at += name.as_bytes().len();
        Ok(name)
    }

    /// `A.B`, `U8[]` or `Char*`.
    pub(super) fn type_name(&mut self) -> Option<Sym> {
        let mut len = Some(syntax::module_len(self.rest())).filter(|&len| len > 0)?;
        let after = &self.rest()[len..];
        let stars = after.len() - after.trim_start_matches('*').len();
        let is_product = after[stars..]
            .trim_start_matches(' ')
            .starts_with(|it: char| it.is_ascii_digit() || it == '(');
        len += if after.starts_with("[]") {
            2
        } else if is_product {
            0
        } else {
            stars
        };
        let name = Sym::new(&self.rest()[..len]);
        self.at += len;
        Some(name)
    }

    /// `U8[4]` or `F64[2][3]`, which only a cast names.
    fn sized_type_name(&mut self) -> Option<Sym> {
        let rest = self.rest();
        let item = Some(syntax::module_len(rest)).filter(|&len| len > 0)?;
        let after =
            rest[item..].trim_start_matches(|it: char| it.is_ascii_digit() || "[]".contains(it));
        let name = &rest[..rest.len() - after.len()];
        let name = cast::sized_array(name).map(|_| Sym::new(name))?;
        self.at += name.as_bytes().len();
        Some(name)
    }

    fn module_or_member(&mut self) -> Read {
        let start = self.at;
        let module = self.type_name();
        if self.rest().strip_prefix('.').is_some_and(|rest| rest.starts_with(syntax::is_name_char))
        {
            self.at += 1;
            let name = self.name()?;
            return Ok(self.ident(module, name, start));
        }
        Ok(module.into())
    }

    /// Reads the `(Type)` of a cast, if one starts here.
    fn cast_type(&mut self) -> Option<Sym> {
        let start = self.at;
        if self.eat("(") {
            self.skip(false);
            if let Some(type_name) = self.sized_type_name().or_else(|| self.type_name()) {
                self.skip(false);
                if self.eat(")") {
                    let end = self.at;
                    self.skip_space();
                    if self.starts_operand() && self.word() != "do" {
                        let operand = std::mem::replace(&mut self.at, end);
                        self.mark(Role::Prefix, start);
                        self.at = operand;
                        return Some(type_name);
                    }
                }
            }
        }
        self.at = start;
        None
    }

    fn cast(&mut self, type_name: Sym, start: usize) -> Read {
        let is_float = matches!(type_name.as_str(), "F32" | "F64" | "F80" | "F128");
        let operand_start = self.at;
        let operand = if is_float && self.eat_word("nan") {
            f64::NAN.into()
        } else if is_float && self.eat_word("inf") {
            f64::INFINITY.into()
        } else if is_float
            && self
                .rest()
                .strip_prefix('-')
                .is_some_and(|rest| &rest[..syntax::name_len(rest)] == "inf")
        {
            self.eat_as("-inf", Role::Atom);
            f64::NEG_INFINITY.into()
        } else {
            self.operand()?
        };
        if operand.as_form(Form::Var).is_some() {
            return Ok(self.node(
                Form::Var,
                [Some(type_name).filter(|&it| it != sym!("Tag")).into()],
                start,
            ));
        } else if type_name == sym!("Ident") && operand.as_form(Form::Ident).is_some() {
            return Ok(operand);
        }
        let written = &self.source.text()[operand_start..self.at];
        let folds = operand.is_real() && (is_float || IntType::from_name(type_name).is_some());
        let number = folds.then(|| {
            cast::reread_float(type_name, &operand, written)
                .or_else(|| cast::cast(type_name, operand.clone()).ok())
        });
        Ok(match number.flatten() {
            Some(number) if !self.keeps_casts => number,
            number => self.node(Form::Cast, [type_name.into(), number.unwrap_or(operand)], start),
        })
    }
}

/// The longest run of operator characters at the start of `text` that is a known operator.
fn longest_operator(text: &str, known: impl Fn(&str) -> Option<Sym>) -> Option<Sym> {
    const LONGEST: usize = 16;
    let run = text
        .char_indices()
        .take(LONGEST)
        .take_while(|&(_, it)| !syntax::is_space(it) && !it.is_ascii_alphanumeric());
    let ends: smallvec::SmallVec<[usize; LONGEST]> =
        run.map(|(at, it)| at + it.len_utf8()).collect();
    ends.into_iter().rev().find_map(|end| known(&text[..end]))
}
