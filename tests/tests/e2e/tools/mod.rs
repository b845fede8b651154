//! The command `kc3`.

mod check;
mod corpus;
mod format;
mod lsp;
mod project;
mod service;

use kc3_tests::{Folder, Output, command, run};

/// Runs `kc3 ARGUMENTS -` on a text.
fn piped(arguments: &[&str], text: impl AsRef<[u8]>) -> Output {
    run(
        command("kc3").args(arguments).arg("-").current_dir(Folder::default().path()),
        text.as_ref(),
    )
}
