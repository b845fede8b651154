//! The one layout. It sets spaces, indentation and blank lines, and keeps the author's line breaks.

use kc3_lang::read::{Role, Token};
use kc3_lang::syntax::{is_name_char, is_operator_char, is_space};

const INDENT: &str = "  ";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Spacing {
    Usual,
    /// What looks like two operators may be one that only a run defines.
    KeepingOperatorsTogether,
}

pub(super) struct Layout {
    pub text: String,
    /// Where each of the `written` tokens starts in it.
    pub starts: Vec<usize>,
}

/// The tokens without those that only mark where a statement or an arm starts.
pub(super) fn written(tokens: &[Token]) -> impl Iterator<Item = &Token> {
    tokens.iter().filter(|token| !matches!(token.role, Role::Statement | Role::Arm))
}

/// A token, with what stands before it.
struct Piece<'a> {
    role: Role,
    text: &'a str,
    gap: &'a str,
    /// `Statement` or `Arm`, if it is the first of one.
    starts: Option<Role>,
    starts_line: bool,
}

/// What an opener has opened. Indentation is in levels.
#[derive(Default)]
struct Scope {
    /// Of its closer.
    outer: usize,
    inner: usize,
    /// Of the line on which its current statement or item starts.
    item: usize,
    is_in_condition: bool,
    has_arms: bool,
}

/// All that is neither a token nor a blank, line by line.
pub(super) fn comments<'a>(text: &'a str, tokens: &'a [Token]) -> impl Iterator<Item = &'a str> {
    let starts = [0].into_iter().chain(tokens.iter().map(|token| token.range.end));
    let ends = tokens.iter().map(|token| token.range.start).chain([text.len()]);
    let lines = starts.zip(ends).flat_map(|(start, end)| text[start..end].split('\n'));
    lines.map(|line| line.trim_matches(is_space)).filter(|line| !line.is_empty())
}

/// The last is empty, and stands for the end of the text.
fn pieces<'a>(text: &'a str, tokens: &[Token]) -> Vec<Piece<'a>> {
    let (mut pieces, mut end, mut starts): (Vec<Piece<'_>>, usize, Option<Role>) =
        Default::default();
    for Token { role, range } in tokens {
        if matches!(role, Role::Statement | Role::Arm) {
            starts = Some(*role);
            continue;
        }
        let gap = &text[std::mem::replace(&mut end, range.end)..range.start];
        let starts_line = gap.contains('\n');
        // In `1 -> a; 2 -> b`, the second arm was read from `a` on.
        if !starts_line && pieces.last().is_some_and(|it| matches!(it.text, "->" | "→")) {
            starts = starts.map(|_| Role::Statement);
        }
        let (text, starts) = (&text[range.clone()], starts.take());
        pieces.push(Piece { role: *role, text, gap, starts, starts_line });
    }
    let gap = &text[end..];
    pieces.push(Piece { role: Role::End, text: "", gap, starts: None, starts_line: true });
    pieces
}

/// A body is on one line, or else each of its statements, arms and closers starts a line, and so do
/// those of the bodies around it.
fn break_bodies(pieces: &mut [Piece<'_>]) {
    let mut bodies: Vec<Vec<usize>> = Vec::new();
    let mut last_broken_end = 0;
    for at in 0..pieces.len() - 1 {
        let role = pieces[at].role;
        if pieces[at].starts.is_some() || matches!(role, Role::Else | Role::End) {
            bodies.last_mut().into_iter().for_each(|parts| parts.push(at));
        }
        if matches!(role, Role::Head | Role::Begin) {
            bodies.push(Vec::new());
        } else if let Some(parts) = bodies.pop_if(|_| role == Role::End)
            && (parts[0] < last_broken_end || parts.iter().any(|&part| pieces[part].starts_line))
        {
            last_broken_end = at;
            let has_arms = parts.iter().any(|&part| pieces[part].starts == Some(Role::Arm));
            for part in parts {
                pieces[part].starts_line |=
                    !has_arms || pieces[part].starts != Some(Role::Statement);
            }
        }
    }
}

fn is_spaced(left: &Piece<'_>, right: &Piece<'_>, spacing: Spacing) -> bool {
    let was_spaced = !right.gap.is_empty();
    let are_operators =
        left.text.ends_with(is_operator_char) && right.text.starts_with(is_operator_char);
    match (left.role, right.role) {
        _ if spacing != Spacing::Usual && are_operators => was_spaced,
        (_, Role::Text) => false,
        (Role::Text, Role::Open) => was_spaced,
        (Role::Open, _) | (_, Role::Close | Role::Comma | Role::Semicolon | Role::Suffix) => false,
        (Role::Begin, Role::End) => left.text != "{",
        (Role::Prefix, _) => {
            let is_sign = matches!(left.text, "-" | "~" | "*" | "&" | "^");
            let is_number = right.text.starts_with(|it: char| it.is_ascii_digit());
            !is_sign || are_operators || is_number || left.text.ends_with(is_name_char)
        }
        _ if right.starts.is_some() || left.text == ":" => true,
        (Role::Keyword, Role::Open) => was_spaced || matches!(left.text, "fn" | "macro" | "return"),
        // A call or an index.
        (Role::Atom | Role::Close | Role::End | Role::Suffix, Role::Open) => was_spaced,
        _ => true,
    }
}

fn indentation(scope: &Scope, previous: Option<Role>, piece: &Piece<'_>) -> usize {
    match (previous, piece.role) {
        (_, Role::Close | Role::End | Role::Else) => scope.outer,
        _ if piece.starts == Some(Role::Statement) => scope.inner + usize::from(scope.has_arms),
        _ if piece.starts.is_some() => scope.inner,
        (Some(Role::Open | Role::Comma), _) | (_, Role::Comma) => scope.inner,
        (Some(Role::Semicolon), _) | (Some(Role::Close), Role::Begin) => scope.item,
        _ if scope.is_in_condition => scope.inner + 1,
        _ => scope.item + 1,
    }
}

/// Ends the current line, and writes the comments and the blank lines before `piece`.
fn write_gap(out: &mut String, previous: Option<Role>, piece: &Piece<'_>, comment_level: usize) {
    let mut lines = piece.gap.split('\n').map(|line| line.trim_matches(is_space)).peekable();
    if previous.is_some() {
        out.extend(lines.next().filter(|it| !it.is_empty()).into_iter().flat_map(|it| ["  ", it]));
        out.push('\n');
    }
    let mut may_be_blank =
        !matches!(previous, None | Some(Role::Open | Role::Begin | Role::Then | Role::Else));
    let mut is_blank = false;
    while let Some(line) = lines.next() {
        if line.is_empty() {
            is_blank |= may_be_blank && lines.peek().is_some();
            continue;
        }
        out.extend(std::mem::take(&mut is_blank).then_some('\n'));
        out.extend(std::iter::repeat_n(INDENT, comment_level).chain([line, "\n"]));
        may_be_blank = true;
    }
    let closes = matches!(piece.role, Role::Close | Role::End | Role::Else);
    out.extend((is_blank && !closes).then_some('\n'));
}

/// `kept` says for each `written` token whether the space before it, or its lack, stays.
pub(super) fn lay_out(text: &str, tokens: &[Token], spacing: Spacing, kept: &[bool]) -> Layout {
    let mut pieces = pieces(text, tokens);
    break_bodies(&mut pieces);
    let mut out = String::with_capacity(text.len());
    let mut starts: Vec<usize> = Vec::with_capacity(pieces.len());
    let (mut scope, mut outer_scopes): (Scope, Vec<Scope>) = Default::default();
    // The level from which a scope that opens now is indented.
    let mut level = 0;
    for (at, piece) in pieces.iter().enumerate() {
        let left = at.checked_sub(1).map(|at| &pieces[at]);
        let previous = left.map(|left| left.role);
        match left.filter(|_| !piece.starts_line) {
            Some(_) if kept[at] => out.extend((!piece.gap.is_empty()).then_some(' ')),
            Some(left) => out.extend(is_spaced(left, piece, spacing).then_some(' ')),
            None => {
                level = indentation(&scope, previous, piece);
                let closes = matches!(piece.role, Role::Close | Role::End | Role::Else);
                write_gap(&mut out, previous, piece, if closes { scope.inner } else { level });
                out.extend(std::iter::repeat_n(INDENT, level));
            }
        }
        starts.push(out.len());
        out.push_str(piece.text);
        if piece.starts.is_some() || matches!(previous, Some(Role::Open | Role::Comma)) {
            (scope.item, scope.is_in_condition) = (level, false);
            scope.has_arms |= piece.starts == Some(Role::Arm);
        }
        match piece.role {
            Role::Open | Role::Begin | Role::Head => {
                let is_in_condition = piece.role == Role::Head;
                let (outer, inner, item) = (level, level + 1, level);
                let opened = Scope { outer, inner, item, is_in_condition, has_arms: false };
                outer_scopes.push(std::mem::replace(&mut scope, opened));
            }
            Role::Close | Role::End => {
                level = level.min(scope.outer);
                scope = outer_scopes.pop().unwrap_or_default();
            }
            _ => {}
        }
    }
    Layout { text: out, starts }
}
