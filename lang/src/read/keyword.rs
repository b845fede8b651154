//! The forms that start with a word: functions, blocks, conditionals and special operators.

use super::expression::ABOVE_SEMICOLON;
use super::{Read, Reader, Role};
use crate::value::Form;
use crate::{Sym, Value, sym};
use std::ops::Range;

/// Where it starts, its pattern, its statements and its guard.
type Arm = (usize, Value, Vec<Value>, Option<Value>);

impl Reader {
    /// `None` if the word here is a plain name. Most keywords are, where no operand follows them.
    pub(super) fn keyword_form(&mut self) -> Read<Option<Value>> {
        let start = self.at;
        let word = Sym::new(self.word());
        let len = word.as_bytes().len();
        let called = self.rest()[len..].starts_with('(');
        let indexed = self.rest()[len..].starts_with('[');
        let special = self.grammar.special.get(&word).map(|it| it.operands).filter(|_| !called);
        let is_form = match word.as_str() {
            "true" | "false" | "void" | "__FILE__" | "__DIR__" | "do" | "if" | "while" | "fn"
            | "return" => true,
            "try" => !called && self.operand_after(len),
            "receive" => self.rest()[len..]
                .trim_start()
                .strip_prefix("do")
                .is_some_and(|rest| crate::syntax::name_len(rest) == 0),
            "match"
            | "let"
            | "block"
            | "return_from"
            | "cow"
            | "macro"
            | "quote"
            | "unquote"
            | "cfn"
            | "cfn_macro"
            | "def"
            | "defmodule"
            | "defstruct"
            | "defoperator"
            | "defspecial_operator"
            | "require" => !indexed && self.operand_after(len),
            _ => special.is_some_and(|operands| operands == 0 || self.operand_after(len)),
        };
        if !is_form {
            return Ok(None);
        }
        if word == sym!("do") {
            return self.block().map(Some);
        }
        self.at += len;
        let role = match word.as_str() {
            "true" | "false" | "void" | "__FILE__" | "__DIR__" => Role::Atom,
            "if" | "while" | "match" | "receive" => Role::Head,
            _ => Role::Keyword,
        };
        self.mark(role, start);
        let name = self.source.name();
        Ok(Some(match word.as_str() {
            "true" => true.into(),
            "false" => false.into(),
            "void" => Value::VOID,
            "__FILE__" => name.into(),
            "__DIR__" => name[..name.rfind('/').map_or(0, |slash| slash + 1)].into(),
            _ => self.form(word, start..self.at, special.unwrap_or(0))?,
        }))
    }

    fn form(&mut self, word: Sym, keyword: Range<usize>, operand_count: usize) -> Read {
        let start = keyword.start;
        let head = self.ident(None, word, start);
        let operands = match word.as_str() {
            "fn" => {
                return self.function(Form::Fn, start).and_then(|it| self.with_captures(it, start));
            }
            "macro" => return self.function(Form::Macro, start),
            "cfn" => return self.c_function(Form::Cfn, start),
            "cfn_macro" => return self.c_function(Form::CfnMacro, start),
            "quote" => return self.argument(0).map(|inner| self.node(Form::Quote, [inner], start)),
            "unquote" => {
                return self.argument(0).map(|inner| self.node(Form::Unquote, [inner], start));
            }
            "match" => {
                let subject = self.condition()?;
                let (clauses, _) = self.arms(keyword, false)?;
                return Ok(self.node(Form::Match, [vec![subject], clauses].concat(), start));
            }
            "receive" => {
                let (clauses, after) = self.arms(keyword, true)?;
                return Ok(self.node(Form::Receive, [vec![after], clauses].concat(), start));
            }
            "if" => self.conditional(keyword)?,
            "while" => vec![self.condition()?, self.body(keyword, &["end"])?.0],
            "let" if self.eat("(") => self.let_call(keyword.end)?,
            "let" => vec![self.condition()?, self.argument(ABOVE_SEMICOLON)?],
            "defmodule" | "block" => vec![self.name_argument()?, self.argument(ABOVE_SEMICOLON)?],
            "require" => vec![self.name_argument()?],
            "return" => self.optional_argument()?.into_iter().collect(),
            "return_from" => [Some(self.name_argument()?), self.optional_argument()?]
                .into_iter()
                .flatten()
                .collect(),
            "defstruct" => {
                let outer = std::mem::replace(&mut self.keeps_casts, true);
                let fields = self.argument(ABOVE_SEMICOLON)?;
                self.keeps_casts = outer;
                vec![fields]
            }
            "try" | "cow" | "def" | "defoperator" | "defspecial_operator" => {
                vec![self.argument(ABOVE_SEMICOLON)?]
            }
            _ => (0..operand_count).map(|_| self.argument(ABOVE_SEMICOLON)).collect::<Read<_>>()?,
        };
        Ok(self.node(Form::Special, [vec![head], operands].concat(), start))
    }

    /// `let(map, body)`, or `let(map) body`. The opening parenthesis has been read.
    fn let_call(&mut self, opener: usize) -> Read<Vec<Value>> {
        match &self.separated(opener, ")", Self::expression)?[..] {
            [map, body] => Ok(vec![map.clone(), body.clone()]),
            [first] => {
                let first = self.node(Form::Paren, [first.clone()], opener);
                let map = self.nested(false, |reader| {
                    let operand = reader.with_suffixes(first, opener)?;
                    reader.operators_after(operand, 0)
                })?;
                Ok(vec![map, self.argument(ABOVE_SEMICOLON)?])
            }
            _ => Err(self.error(opener..self.at, "`let` takes a map and an expression")),
        }
    }

    /// A closure prints as its function and then `[name: value]`, which reads as a `let`.
    fn with_captures(&mut self, function: Value, start: usize) -> Read {
        let end = self.at;
        self.skip(false);
        let opener = self.at;
        if opener == end || !self.eat("[") || !self.at_key() {
            self.at = end;
            return Ok(function);
        }
        let entries = self.separated(opener, "]", |reader| match reader.keyed_or_plain()? {
            (Some(name), value) => Ok([name, value]),
            _ => Err(reader.expected("`name: value` for each variable of the function")),
        })?;
        let variables = self.node(Form::Map, entries.concat(), opener);
        Ok(self.node(
            Form::Special,
            [self.ident(None, sym!("let"), start), variables, function],
            start,
        ))
    }

    /// An operand of a keyword. One that is a block ends with its `end`.
    fn argument(&mut self, lowest: u16) -> Read {
        self.skip_blank();
        if self.word() == "do" {
            return self.block();
        }
        self.nested(self.in_brackets, |reader| reader.expression_from(lowest))
    }

    fn optional_argument(&mut self) -> Read<Option<Value>> {
        self.operand_after(0).then(|| self.argument(ABOVE_SEMICOLON)).transpose()
    }

    fn name_argument(&mut self) -> Read {
        self.skip_blank();
        self.nested(self.in_brackets, Self::operand)
    }

    /// A line break ends it, since it may stand for `do`.
    fn condition(&mut self) -> Read {
        self.skip_blank();
        self.nested(false, Self::expression)
    }

    fn block(&mut self) -> Read {
        let start = self.at;
        self.eat_as("do", Role::Begin);
        let (statements, _) = self.statements(start..self.at, &["end"])?;
        Ok(self.node(Form::Block, statements, start))
    }

    /// Reads `do`, `then` or a line break.
    fn open_body(&mut self) -> Read<()> {
        self.skip(false);
        let on_new_line = self.peek() == Some('\n');
        if self.eat_word_as("do", Role::Then) || self.eat_word_as("then", Role::Then) || on_new_line
        {
            Ok(())
        } else {
            Err(self.expected("`do`"))
        }
    }

    fn body<'a>(&mut self, keyword: Range<usize>, closers: &[&'a str]) -> Read<(Value, &'a str)> {
        self.open_body()?;
        let start = self.at;
        let (statements, closer) = self.statements(keyword, closers)?;
        Ok((self.node(Form::Block, statements, start), closer))
    }

    fn conditional(&mut self, keyword: Range<usize>) -> Read<Vec<Value>> {
        let test = self.condition()?;
        let (then, closer) = self.body(keyword.clone(), &["else", "end"])?;
        let mut operands = vec![test, then];
        if closer == "else" {
            let start = self.at;
            self.skip(false);
            self.has_else_if |= self.word() == "if";
            let (statements, _) = self.statements(keyword, &["end"])?;
            operands.push(self.node(Form::Block, statements, start));
        }
        Ok(operands)
    }

    fn function(&mut self, form: Form, start: usize) -> Read {
        self.skip_blank();
        let opener = self.at..self.at + 1;
        if !self.eat_as("{", Role::Begin) {
            let clause = self.clause()?;
            return Ok(self.node(form, [clause], start));
        }
        let mut clauses: Vec<Value> = Vec::new();
        loop {
            self.skip_blank();
            if self.skip_spare_end() {
                continue;
            } else if !clauses.is_empty() && self.eat_as("}", Role::End) {
                return Ok(self.node(form, clauses, start));
            } else if self.peek() != Some('(') {
                return Err(self.unclosed(opener, "a clause such as `(x) { x }`", "}"));
            }
            self.mark(Role::Statement, self.at);
            clauses.push(self.clause()?);
        }
    }

    fn clause(&mut self) -> Read {
        let start = self.at;
        if !self.eat("(") {
            return Err(self.expected("`(` and the parameters"));
        }
        let patterns = Value::list(self.separated(start, ")", Self::expression)?);
        self.skip_blank();
        let guard = self.guard()?;
        self.skip_blank();
        let body_start = self.at;
        let body = if self.word() == "do" {
            self.block()?
        } else if self.eat_as("{", Role::Begin) {
            let (statements, _) = self.statements(body_start..self.at, &["}"])?;
            self.node(Form::Braces, statements, body_start)
        } else {
            return Err(self.expected("`{` or `do` after the parameters"));
        };
        Ok(self.node(
            Form::Clause,
            Vec::from_iter([patterns, body].into_iter().chain(guard)),
            start,
        ))
    }

    /// `when` is a keyword only here, after a pattern, where no name could stand.
    fn guard(&mut self) -> Read<Option<Value>> {
        if !self.eat_word_as("when", Role::Infix) {
            return Ok(None);
        }
        self.skip_blank();
        self.nested(self.in_brackets, |reader| reader.expression_from(ABOVE_SEMICOLON)).map(Some)
    }

    fn c_function(&mut self, form: Form, start: usize) -> Read {
        let type_name = |reader: &mut Self| {
            reader.atom(|it| it.type_name().map(Value::from).ok_or_else(|| it.expected("a type")))
        };
        self.skip_blank();
        let result = type_name(self)?;
        self.skip_blank();
        if !self.starts_string() {
            return Err(self.expected("the name of a C function, in quotes"));
        }
        let name = Value::from_bytes(&self.atom(Self::plain_string)?);
        self.skip_blank();
        if !self.eat("(") {
            return Err(self.expected("`(` and the types of the arguments"));
        }
        let arguments = Value::list(self.separated(self.at - 1, ")", type_name)?);
        Ok(self.node(form, [result, name, arguments], start))
    }

    /// The clauses of `match` or `receive` up to `end`, and the `after` clause or `void`.
    fn arms(&mut self, keyword: Range<usize>, takes_after: bool) -> Read<(Vec<Value>, Value)> {
        self.open_body()?;
        self.nested(false, |reader| {
            let mut arms: Vec<Arm> = Vec::new();
            let mut after: Option<usize> = None;
            reader.in_receive = takes_after;
            loop {
                reader.skip_blank();
                if reader.eat_word_as("end", Role::End) {
                    break;
                }
                let first = reader.at;
                reader.mark(Role::Statement, first);
                let starts_after =
                    takes_after && after.is_none() && reader.eat_word_as("after", Role::Prefix);
                reader.skip_blank();
                if reader.at_closer() {
                    return Err(reader.unclosed(keyword, "a clause or `end`", "end"));
                }
                if let Err(fault) = reader.arm_line(first, starts_after, &mut arms, &mut after) {
                    let is_on_this_line =
                        |at: &usize| !reader.source.text()[*at..first.max(*at)].contains('\n');
                    let pattern = arms.last().map(|arm| arm.0).filter(is_on_this_line);
                    reader.skip_statement(pattern.unwrap_or(first), fault)?;
                }
            }
            let clause = |(start, pattern, body, guard): Arm| {
                let parts = [Value::list([pattern]), reader.node(Form::Block, body, start)];
                reader.node(Form::Clause, Vec::from_iter(parts.into_iter().chain(guard)), start)
            };
            let mut clauses: Vec<Value> = arms.into_iter().map(clause).collect();
            let after = after.and_then(|_| clauses.pop());
            Ok((clauses, after.into()))
        })
    }

    /// A pattern with its arrow, or one more statement of the last arm. `after` is the index of that arm.
    fn arm_line(
        &mut self,
        first: usize,
        starts_after: bool,
        arms: &mut Vec<Arm>,
        after: &mut Option<usize>,
    ) -> Read<()> {
        let start = self.at;
        let mut code = self.expression()?;
        self.skip(false);
        let guard = if starts_after { None } else { self.guard()? };
        self.skip(false);
        if self.eat_as("->", Role::Infix) || self.eat_as("→", Role::Infix) {
            self.mark_arm(first);
            // In `1 -> a; 2 -> b` the pattern is what follows the `;`.
            let parts = code.as_code().and_then(|code| code.as_operation(Form::Operator));
            if let (Some((name, [statement, pattern])), Some(arm)) = (parts, arms.last_mut())
                && name == sym!(";")
            {
                arm.2.push(statement.clone());
                code = pattern.clone();
            }
            if after.is_some() {
                return Err(self.error(start..self.at, "no clause can follow the `after` clause"));
            }
            *after = starts_after.then_some(arms.len());
            arms.push((start, code, Vec::new(), guard));
        } else if let Some(arm) = arms.last_mut().filter(|_| !starts_after && guard.is_none()) {
            self.end_of_statement(&code, &["end"])?;
            arm.2.push(code);
        } else {
            return Err(self.expected("`->`"));
        }
        Ok(())
    }
}
