//! The reader: text to code, one top-level expression at a time.

mod collection;
mod data;
mod expression;
mod keyword;
mod literal;
mod recovery;
mod token;

pub use data::{ENCODED, expose_maps, read_data, to_data, to_data_where};
pub use recovery::Skipped;
pub use token::{Role, Token};

use crate::grammar::Grammar;
use crate::value::{Code, Form};
use crate::{Fault, FaultKind, Place, Source, Sym, Value, deep, habits, limits, syntax};
use std::ops::Range;
use std::sync::Arc;

type Read<T = Value> = Result<T, Fault>;

pub struct Reader {
    source: Arc<Source>,
    grammar: Arc<Grammar>,
    at: usize,
    depth: usize,
    /// Inside brackets a line break is a space.
    in_brackets: bool,
    /// Inside `#{}`, where a string may be written `\"so\"`.
    in_string: bool,
    /// In `defstruct`, where it matters that a number was written with a cast.
    keeps_casts: bool,
    /// Directly among the clauses of `receive`, the only place where `after` is a keyword.
    in_receive: bool,
    /// In data files, `#{` is plain text.
    interpolates: bool,
    warnings: Vec<Fault>,
    /// Whether the top-level expression has an `else if`.
    has_else_if: bool,
    tokens: Option<Vec<Token>>,
    skipped: Option<Vec<Skipped>>,
}

impl Reader {
    pub fn new(source: Arc<Source>) -> Self {
        Self {
            source,
            grammar: Grammar::standard(),
            at: 0,
            depth: 0,
            in_brackets: false,
            in_string: false,
            keeps_casts: false,
            in_receive: false,
            interpolates: true,
            warnings: Vec::new(),
            has_else_if: false,
            tokens: None,
            skipped: None,
        }
    }

    /// Applies from the next expression.
    pub fn set_grammar(&mut self, grammar: Arc<Grammar>) {
        self.grammar = grammar;
    }

    pub fn source(&self) -> &Arc<Source> {
        &self.source
    }

    /// What is likely a mistake in the last expression that was read.
    pub fn take_warnings(&mut self) -> Vec<Fault> {
        std::mem::take(&mut self.warnings)
    }

    /// The offset of the next byte to read.
    pub fn position(&self) -> usize {
        self.at
    }

    pub fn seek(&mut self, offset: usize) {
        self.at = self.source.text().floor_char_boundary(offset);
    }

    /// Whether only blanks and comments are left.
    pub fn is_at_end(&mut self) -> bool {
        self.skip_blank();
        self.rest().is_empty()
    }

    /// The next top-level expression with its place, or `None` at the end of the text.
    pub fn statement(&mut self) -> Read<Option<(Value, Place)>> {
        while !self.is_at_end() {
            let start = self.at;
            self.mark(Role::Statement, start);
            let read = self.first_expression().and_then(|code| {
                let place = self.place(start..self.at);
                self.end_of_statement(&code, &[]).map(|()| Some((code, place)))
            });
            match read {
                Err(fault) => {
                    self.skip_statement(start, fault).map_err(|it| self.with_habit(it))?
                }
                read => return read,
            }
        }
        Ok(None)
    }

    /// Shows the KC3 way, if the error looks like Elixir.
    fn with_habit(&self, fault: Fault) -> Fault {
        let hint = fault.place().filter(|_| !fault.wants_more_input()).and_then(|place| {
            let (line, span) = place.line_and_span();
            habits::for_syntax(&line[..span.start], &line[span.start..], fault.message())
        });
        hint.into_iter().fold(fault, Fault::with_hint)
    }

    /// The next expression, whatever follows it.
    pub fn first_expression(&mut self) -> Read {
        (self.depth, self.in_brackets, self.in_string, self.keeps_casts) = (0, false, false, false);
        self.warnings.clear();
        self.has_else_if = false;
        self.skip_blank();
        self.expression()
    }

    /// After a syntax error, moves to the next line that looks like the start of an expression.
    pub fn recover(&mut self) {
        while let Some(line_end) = self.rest().find('\n') {
            self.at += line_end + 1;
            if self.peek().is_some_and(|first| !syntax::is_space(first)) && !self.at_closer() {
                return;
            }
        }
        self.at = self.source.text().len();
    }

    fn rest(&self) -> &str {
        &self.source.text()[self.at..]
    }

    fn peek(&self) -> Option<char> {
        self.rest().chars().next()
    }

    fn eat(&mut self, text: &str) -> bool {
        let found = self.rest().starts_with(text);
        self.at += if found { text.len() } else { 0 };
        found
    }

    /// The name that starts here, or nothing.
    fn word(&self) -> &str {
        &self.rest()[..syntax::name_len(self.rest())]
    }

    fn eat_word(&mut self, word: &str) -> bool {
        self.eat_word_as(word, Role::Atom)
    }

    fn skip(&mut self, line_breaks: bool) {
        while let Some(character) = self.peek() {
            match character {
                '#' => self.at += self.rest().find('\n').unwrap_or(self.rest().len()),
                '\n' if !line_breaks => break,
                _ if syntax::is_space(character) => self.at += character.len_utf8(),
                _ => break,
            }
        }
    }

    /// Skips spaces, comments and line breaks.
    fn skip_blank(&mut self) {
        self.skip(true);
    }

    /// Skips what does not end the expression.
    fn skip_space(&mut self) {
        self.skip(self.in_brackets);
    }

    fn at_closer(&self) -> bool {
        matches!(self.peek(), None | Some(')' | ']' | '}'))
            || matches!(self.word(), "end" | "else")
            || (self.in_receive && self.word() == "after")
    }

    fn place(&self, range: Range<usize>) -> Place {
        Place::new(&self.source, range)
    }

    fn node(&self, form: Form, items: impl Into<Box<[Value]>>, start: usize) -> Value {
        Code::node(form, items, Some(self.place(start..self.at)))
    }

    fn ident(&self, module: Option<Sym>, name: Sym, start: usize) -> Value {
        Code::ident(module, name, Some(self.place(start..self.at)))
    }

    fn error(&self, range: Range<usize>, message: impl Into<String>) -> Fault {
        Fault::new(FaultKind::Syntax, message).at(Some(&self.place(range)))
    }

    fn expected(&self, what: &str) -> Fault {
        let Some(character) = self.peek() else {
            let end = self.source.text().trim_end().len();
            return self
                .error(end..end, format!("expected {what}, found the end of the input"))
                .at_end_of_input();
        };
        let found = &self.rest()[..self.word().len().max(character.len_utf8())];
        let range = self.at..self.at + found.len();
        match character {
            '\n' => {
                self.error(self.at..self.at, format!("expected {what}, found the end of the line"))
            }
            _ if syntax::is_curly_quote(character) => {
                self.error(range, format!("`{found}` is a curly quote")).with_hint(
                    "strings take straight quotes (\"), and characters straight apostrophes (')",
                )
            }
            _ if character.is_control() => {
                self.error(range, format!("expected {what}, found {character:?}"))
            }
            _ => self.error(
                range,
                format!("expected {what}, found `{}`", &found[..found.floor_char_boundary(40)]),
            ),
        }
    }

    /// The error for an `opener` that is not followed by its `closer` here.
    fn unclosed(&self, opener: Range<usize>, wanted: &str, closer: &str) -> Fault {
        let text = &self.source.text()[opener.clone()];
        let hint = |usual: String| match self.has_else_if && closer == "end" {
            true => format!("{usual}\n{}", habits::ELSE_IF),
            false => usual,
        };
        if self.rest().is_empty() {
            let fault = self.error(opener, format!("this `{text}` is never closed"));
            return fault.with_hint(hint(format!("add the missing `{closer}`"))).at_end_of_input();
        }
        let fault = self.expected(wanted);
        if fault.hint().is_some() {
            return fault;
        }
        let (line, _) = self.place(opener).line_and_column();
        fault.with_hint(hint(format!("the `{text}` on line {line} is still open")))
    }

    /// Reads one level deeper, with line breaks as spaces or not.
    fn nested<T>(&mut self, in_brackets: bool, read: impl FnOnce(&mut Self) -> Read<T>) -> Read<T> {
        self.depth += 1;
        limits::NESTING
            .check(self.depth)
            .map_err(|fault| fault.at(Some(&self.place(self.at..self.at))))?;
        let outer = std::mem::replace(&mut self.in_brackets, in_brackets);
        let in_receive = std::mem::take(&mut self.in_receive);
        let result = deep(|| read(self));
        (self.depth, self.in_brackets, self.in_receive) = (self.depth - 1, outer, in_receive);
        result
    }

    fn end_of_statement(&mut self, code: &Value, closers: &[&str]) -> Read<()> {
        self.skip(false);
        if matches!(self.peek(), None | Some('\n')) || (!closers.is_empty() && self.at_closer()) {
            return Ok(());
        }
        let fault = self.expected("an operator or the end of the line");
        Err(match code.as_code().and_then(Code::as_ident) {
            Some(_) if fault.hint().is_none() && self.starts_operand() => fault.with_hint(format!(
                "a call takes parentheses, with no space before them: {code}(…)"
            )),
            _ => fault,
        })
    }

    /// Passes over an `end` that has a line to itself and closes nothing, as the C implementation does.
    fn skip_spare_end(&mut self) -> bool {
        let (start, end) = (self.at, self.at + "end".len());
        let before = self.source.text()[..start].trim_end_matches([' ', '\t']);
        if !(before.ends_with('\n') && self.word() == "end" && self.eat("end")) {
            return false;
        }
        self.skip(false);
        if self.peek() != Some('\n') {
            self.at = start;
            return false;
        }
        self.at = start;
        self.mark(Role::Statement, start);
        self.eat_word("end");
        let warning = self.error(start..end, "this `end` closes nothing");
        self.warnings.push(warning.with_hint("remove it: a function in braces ends at its `}`"));
        true
    }

    /// Statements up to one of `closers`, of which the last is the usual one. Gives the one found.
    fn statements<'a>(
        &mut self,
        opener: Range<usize>,
        closers: &[&'a str],
    ) -> Read<(Vec<Value>, &'a str)> {
        self.nested(false, |reader| {
            let mut statements: Vec<Value> = Vec::new();
            loop {
                reader.skip_blank();
                if closers == ["}"] && reader.skip_spare_end() {
                    continue;
                }
                if reader.at_closer() {
                    let last = closers[closers.len() - 1];
                    let role = |closer: &str| if closer == last { Role::End } else { Role::Else };
                    let found = closers.iter().find(|closer| reader.eat_as(closer, role(closer)));
                    if found.is_none() {
                        reader.close_at_end(reader.unclosed(opener, &format!("`{last}`"), last))?;
                    }
                    return Ok((statements, found.map_or(last, |closer| *closer)));
                }
                let start = reader.at;
                reader.mark(Role::Statement, start);
                let read = reader
                    .expression()
                    .and_then(|code| reader.end_of_statement(&code, closers).map(|()| code));
                match read {
                    Ok(statement) => statements.push(statement),
                    Err(fault) => reader.skip_statement(start, fault)?,
                }
            }
        })
    }
}
