//! What each piece of the text was read as, for tools that lay it out.

use super::Reader;
use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A name or a literal. Of a string with code in it, the part before the first `#{`.
    Atom,
    /// A later part of such a string.
    Text,
    /// A word that takes operands.
    Keyword,
    /// `if`, `while`, `match` or `receive`, which an `End` closes.
    Head,
    /// The `do` or `then` after a `Head` and its condition.
    Then,
    /// The `do` of a block, or the `{` of a function.
    Begin,
    Else,
    /// The `end` or `}` that closes a `Head` or a `Begin`.
    End,
    /// A bracket, `%Module{` or `#{`.
    Open,
    Close,
    Prefix,
    /// Also `->`, `=>` and `|`.
    Infix,
    Semicolon,
    Comma,
    /// The colon of a key, or a `.field`.
    Suffix,
    /// Empty: a statement or a function's clause starts here.
    Statement,
    /// Empty: an arm of `match` or `receive` starts here.
    Arm,
}

/// Between two tokens there are only blanks and comments.
#[derive(Clone, Debug)]
pub struct Token {
    pub role: Role,
    pub range: Range<usize>,
}

impl Reader {
    pub fn keeping_tokens(self) -> Self {
        Self { tokens: Some(Vec::new()), ..self }
    }

    pub fn take_tokens(&mut self) -> Vec<Token> {
        self.tokens.take().unwrap_or_default()
    }

    /// Notes the text from `start` to here, in place of the tokens inside it.
    #[inline]
    pub(super) fn mark(&mut self, role: Role, start: usize) {
        if let Some(tokens) = &mut self.tokens {
            while tokens.pop_if(|token| token.range.end > start).is_some() {}
            tokens.push(Token { role, range: start..self.at });
        }
    }

    pub(super) fn eat_as(&mut self, text: &str, role: Role) -> bool {
        let found = self.eat(text);
        if found {
            self.mark(role, self.at - text.len());
        }
        found
    }

    pub(super) fn eat_word_as(&mut self, word: &str, role: Role) -> bool {
        self.word() == word && self.eat_as(word, role)
    }

    /// The statement at `start` has turned out to be a pattern.
    pub(super) fn mark_arm(&mut self, start: usize) {
        let mut tokens = self.tokens.iter_mut().flatten().rev();
        if let Some(token) = tokens.find(|token| token.range == (start..start)) {
            token.role = Role::Arm;
        }
    }
}
