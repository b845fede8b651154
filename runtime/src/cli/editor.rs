//! The line editor.

use std::borrow::Cow;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;

use kc3_lang::syntax::is_name_char;
use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::history::FileHistory;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{ColorMode, CompletionType, Config, Editor};

use super::console::Console;
use super::highlight::highlight;
use super::{Piece, Screen, TopLevel, files};
use kc3_library::signals::{self, SIGINT};

const HISTORY_ENTRIES: usize = 10_000;

struct Helper(Arc<dyn TopLevel>);

impl rustyline::Helper for Helper {}

impl rustyline::hint::Hinter for Helper {
    type Hint = String;
}

impl Completer for Helper {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        at: usize,
        _: &rustyline::Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let start = line[..at].trim_end_matches(|it| is_name_char(it) || it == '.').len();
        // With nothing to complete, Tab indents.
        Ok((start, if start == at { vec!["  ".into()] } else { self.0.complete(&line[start..at]) }))
    }
}

impl Highlighter for Helper {
    fn highlight<'l>(&self, line: &'l str, _: usize) -> Cow<'l, str> {
        highlight(line).into()
    }

    fn highlight_char(&self, _: &str, _: usize, kind: CmdKind) -> bool {
        kind != CmdKind::MoveCursor
    }
}

impl Validator for Helper {
    fn validate(&self, context: &mut ValidationContext<'_>) -> rustyline::Result<ValidationResult> {
        Ok(match self.0.is_whole(context.input()) {
            true => ValidationResult::Valid(None),
            false => ValidationResult::Incomplete,
        })
    }
}

/// Low file descriptors, kept for the editor. It opens two for each line and waits on them with
/// `select`, which takes none from 1,024 on.
struct Reserve(Vec<OwnedFd>);

impl Reserve {
    const SIZE: usize = 16;
    const SELECT_LIMIT: RawFd = 1024;

    fn new() -> Self {
        let mut reserve = Self(Vec::new());
        reserve.refill();
        reserve
    }

    fn refill(&mut self) {
        let lowest = || io::stdin().as_fd().try_clone_to_owned().ok();
        let low = std::iter::from_fn(lowest).take_while(|fd| fd.as_raw_fd() < Self::SELECT_LIMIT);
        self.0.extend(low.take(Self::SIZE - self.0.len()));
    }

    /// `None` if actors have taken too many of them.
    fn lend<T>(&mut self, edit: impl FnOnce() -> T) -> Option<T> {
        self.refill();
        // Two more than it needs, for actors that open a socket just then.
        self.0.truncate(self.0.len().checked_sub(4)?);
        let outcome = edit();
        self.refill();
        Some(outcome)
    }
}

/// A line without editing.
fn read_plainly(prompt: &str) -> rustyline::Result<String> {
    let mut line = String::new();
    eprint!("{prompt}");
    if io::stdin().read_line(&mut line)? == 0 { Err(ReadlineError::Eof) } else { Ok(line) }
}

/// Reads and evaluates until Ctrl-D.
pub(super) fn edit(
    top: Arc<dyn TopLevel>,
    console: &Arc<Console>,
    screen: Screen,
    prompt: &str,
) -> io::Result<()> {
    let config = (Config::builder().max_history_size(HISTORY_ENTRIES).map_err(io::Error::other)?)
        .completion_type(CompletionType::List)
        .color_mode(if screen.colour { ColorMode::Forced } else { ColorMode::Disabled });
    let mut editor =
        Editor::<Helper, FileHistory>::with_config(config.build()).map_err(io::Error::other)?;
    editor.set_helper(Some(Helper(top.clone())));
    // A dumb terminal has no line to redraw, and output goes straight to it.
    let redraws = editor
        .create_external_printer()
        .map(|printer| console.attach(printer))
        .ok()
        .transpose()?
        .is_some();
    let mut history = files::history_path();
    if let Some(path) = history.as_ref().filter(|path| path.exists())
        && let Err(error) = editor.load_history(path)
    {
        eprintln!("the history in {} is left alone: {error}", path.display());
        history = None;
    }
    let interrupted = top.clone();
    let _listening = signals::listen(&[SIGINT], move || interrupted.interrupt())?;
    let (mut first_line, mut reserve) = (1, Reserve::new());
    loop {
        let mut read =
            || reserve.lend(|| editor.readline(prompt)).unwrap_or_else(|| read_plainly(prompt));
        let text = match if redraws { console.while_editing(read)? } else { read() } {
            Ok(text) if text.trim().is_empty() => continue,
            Ok(text) if text.trim() == "exit" => return Ok(()),
            Ok(text) => text,
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return Ok(()),
            Err(ReadlineError::Io(error)) if error.kind() == io::ErrorKind::InvalidData => {
                // What was typed after the byte belongs to the line that is left out.
                rustix::termios::tcflush(io::stdin(), rustix::termios::QueueSelector::IFlush)?;
                eprintln!(
                    "error: the input is not UTF-8 and is left out; set the terminal to UTF-8"
                );
                continue;
            }
            Err(error) => return Err(io::Error::other(error)),
        };
        editor.add_history_entry(text.trim_end()).map_err(io::Error::other)?;
        if let Some(path) = &history
            && let Err(error) = editor.append_history(path)
        {
            eprintln!("the history is not kept in {}: {error}", path.display());
            history = None;
        }
        top.evaluate(Piece { name: "input", first_line, text: &text, is_whole: true })?;
        first_line += text.lines().count();
    }
}
