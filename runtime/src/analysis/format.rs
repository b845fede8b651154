//! Formatting: a new layout is given out only once it has been read back as the same.

use super::layout::{Layout, Spacing, comments, lay_out, written};
use super::workspace::{Document, Workspace};
use foldhash::HashMap;
use kc3_lang::read::{Role, Token};
use kc3_lang::{Fault, FaultKind, Source};
use std::path::Path;
use std::sync::Arc;

fn tokens(document: &Document) -> impl Iterator<Item = (Role, &str)> {
    document.tokens.iter().map(|token| (token.role, &document.source.text()[token.range.clone()]))
}

/// `text` is that of `before`, without its last commas.
fn is_same(text: &str, before: &Document, after: &Document) -> bool {
    let [old, new] = [before, after];
    after.errors.is_empty()
        && old.statements.iter().map(|it| &it.code).eq(new.statements.iter().map(|it| &it.code))
        && tokens(old).eq(tokens(new))
        && comments(text, &old.tokens).eq(comments(new.source.text(), &new.tokens))
}

/// Takes out the commas that a closing bracket follows on their line, and gives the text with
/// spaces in their place.
fn drop_last_commas(document: &mut Document) -> String {
    let mut text = document.source.text().to_owned();
    let mut tokens = std::mem::take(&mut document.tokens).into_iter().peekable();
    while let Some(token) = tokens.next() {
        let closes_on_this_line = |next: &Token| {
            next.role == Role::Close && !text[token.range.end..next.range.start].contains('\n')
        };
        match token.role == Role::Comma && tokens.peek().is_some_and(closes_on_this_line) {
            true => text.replace_range(token.range, " "),
            false => document.tokens.push(token),
        }
    }
    text
}

/// A few spaces have a meaning, as in `(F64) - inf`. This is how many stay as they were written
/// where tokens are read otherwise in the new layout.
#[derive(Clone, Copy)]
enum Reach {
    Between,
    Around,
    Statement,
}

fn keep_spaces(kept: &mut [bool], reach: Reach, [before, after]: [&Document; 2], starts: &[usize]) {
    let old: Vec<&Token> = written(&before.tokens).collect();
    let new: HashMap<usize, &Token> =
        written(&after.tokens).map(|token| (token.range.start, token)).collect();
    let is_changed = |at: usize| {
        let shape = |token: &Token| (token.role, token.range.len());
        new.get(&starts[at]).is_none_or(|token| shape(token) != shape(old[at]))
    };
    for (at, is_kept) in kept.iter_mut().enumerate().skip(1) {
        *is_kept |= match reach {
            Reach::Between => is_changed(at - 1) && is_changed(at),
            _ => is_changed(at - 1) || is_changed(at),
        };
    }
    if matches!(reach, Reach::Statement) {
        let mut end = old.len();
        for (number, statement) in before.statements.iter().enumerate().rev() {
            let offset = if number == 0 { 0 } else { statement.place.range().start };
            let start = old.partition_point(|token| token.range.start < offset).min(end);
            let differs = after.statements.get(number).is_none_or(|it| it.code != statement.code);
            if differs || (start..end).any(is_changed) {
                kept[start..end].fill(true);
            }
            end = start;
        }
    }
}

impl Workspace {
    /// The text in the one layout, or its first syntax error.
    pub fn format(&mut self, path: &Path, source: Arc<Source>) -> Result<String, Fault> {
        let (mut before, program, inherited) = self.open(path, source.clone(), true);
        if let Some(error) = before.errors.first() {
            return Err(error.clone());
        }
        let old_text = drop_last_commas(&mut before);
        let usual = match program.any(|it| it.extends_unseen) {
            true => Spacing::KeepingOperatorsTogether,
            false => Spacing::Usual,
        };
        let mut kept = vec![false; written(&before.tokens).count()];
        for reach in [Some(Reach::Between), Some(Reach::Around), Some(Reach::Statement), None] {
            let Layout { text, starts } = lay_out(&old_text, &before.tokens, usual, &kept);
            let formatted = Source::new(source.name(), &text);
            let after = self.read(&before.summary.path, formatted, &inherited, true);
            if is_same(&old_text, &before, &after) {
                return Ok(text);
            } else if let Some(reach) = reach {
                keep_spaces(&mut kept, reach, [&before, &after], &starts);
            }
        }
        let message =
            format!("{} is left as it is: the layout would change its meaning", source.name());
        Err(Fault::new(FaultKind::Panic, message))
    }
}
