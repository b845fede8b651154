//! Formatting: a new layout is given out only once it has been read back as the same.

use super::layout::{Spacing, comments, lay_out};
use super::workspace::{Document, Workspace};
use kc3_lang::{Fault, FaultKind, Source};
use std::path::Path;
use std::sync::Arc;

fn tokens(document: &Document) -> impl Iterator<Item = (kc3_lang::read::Role, &str)> {
    document.tokens.iter().map(|token| (token.role, &document.source.text()[token.range.clone()]))
}

fn is_same(before: &Document, after: &Document) -> bool {
    let [old, new] = [before, after];
    after.errors.is_empty()
        && old.statements.iter().map(|it| &it.code).eq(new.statements.iter().map(|it| &it.code))
        && tokens(old).eq(tokens(new))
        && comments(old.source.text(), &old.tokens).eq(comments(new.source.text(), &new.tokens))
}

impl Workspace {
    /// The text in the one layout, or its first syntax error.
    pub fn format(&mut self, path: &Path, source: Arc<Source>) -> Result<String, Fault> {
        let (before, program, inherited) = self.open(path, source.clone(), true);
        if let Some(error) = before.errors.first() {
            return Err(error.clone());
        }
        let usual = match program.any(|it| it.extends_unseen) {
            true => Spacing::KeepingOperatorsTogether,
            false => Spacing::Usual,
        };
        // A few spaces have a meaning, as in `(F64) - inf`.
        for spacing in [usual, Spacing::AsWritten] {
            let text = lay_out(source.text(), &before.tokens, spacing);
            let formatted = Source::new(source.name(), &text);
            if is_same(&before, &self.read(&before.summary.path, formatted, &inherited, true)) {
                return Ok(text);
            }
        }
        let message =
            format!("{} is left as it is: the layout would change its meaning", source.name());
        Err(Fault::new(FaultKind::Panic, message))
    }
}
