//! A top level in this process, for its own terminal or for a remote client.

use std::io;
use std::sync::Arc;

use kc3_lang::print::{self, Style};
use kc3_lang::read::Reader;
use kc3_lang::value::{Code, Form};
use kc3_lang::{Fault, FaultKind, Place, Source, Sym, Value, sym};
use parking_lot::Mutex;

use super::highlight::{KEYWORDS, highlight};
use super::{Piece, Progress, Screen, TopLevel};
use kc3_vm::output::{Output, Stream};
use kc3_vm::{Evaluation, Session};

/// A result is cut short on a terminal past either of these.
const SHOWN_LINES: usize = 50;
const SHOWN_BYTES: usize = 4000;

pub(super) struct Local {
    session: Session,
    output: Arc<dyn Output>,
    screen: Screen,
    /// What the variable `it` was last given here.
    last_result: Mutex<Option<Value>>,
}

impl Local {
    pub fn new(session: Session, output: Arc<dyn Output>, screen: Screen) -> Self {
        Self { session, output, screen, last_result: Mutex::default() }
    }

    pub fn close(&self) {
        self.session.close();
    }

    /// At a terminal, a bare `help` is a call, unless it is a variable.
    fn evaluate_one(&self, mut code: Value, place: Place) -> Result<Value, Fault> {
        let (help, it) = (sym!("help"), sym!("it"));
        if self.screen.is_terminal
            && code.as_bare_ident() == Some(help)
            && !self.session.with_variables(|variables| variables.contains_key(&help))
        {
            code = Code::node(Form::Call, [code], Some(place.clone()));
        }
        let value = self.session.run(Evaluation::of_code(code, Some(place))).into_result()?;
        if self.screen.is_terminal && !value.is_void() {
            // An `it` of the user's own stays.
            let is_defined = self.session.world().lookup(sym!("KC3"), it).is_some();
            let mut last = self.last_result.lock();
            self.session.with_variables(|variables| {
                let is_ours =
                    variables.get(&it).map(Value::words) == last.as_ref().map(Value::words);
                if is_ours && is_defined {
                    (*last, _) = (None, variables.remove(&it));
                } else if is_ours {
                    variables.insert(it, last.insert(value.clone()).clone());
                }
            });
        }
        Ok(value)
    }

    fn show(&self, value: &Value) -> Result<String, Fault> {
        if !self.screen.is_terminal {
            return Ok(print::inspect(value)? + "\n");
        }
        let (text, whole) = print::inspect_up_to(value, Style::default(), SHOWN_BYTES);
        let end = text.match_indices('\n').nth(SHOWN_LINES - 1).map_or(text.len(), |(at, _)| at);
        let shown =
            if self.screen.colour { highlight(&text[..end]) } else { text[..end].to_owned() };
        let is_cut = !whole || end < text.len();
        Ok(shown + if is_cut { "\n… (cut short; puts prints all of it)\n" } else { "\n" })
    }
}

impl TopLevel for Local {
    fn evaluate(&self, piece: Piece<'_>) -> io::Result<Progress> {
        let mut reader = Reader::new(Source::from_line(piece.name, piece.text, piece.first_line));
        let mut progress = Progress { used: piece.text.len(), succeeded: true };
        loop {
            let start = reader.position();
            reader.set_grammar(self.session.world().grammar());
            let value = match reader.statement() {
                Ok(None) => return Ok(progress),
                Ok(Some((code, place))) => {
                    let warn = |warning| self.session.world().warn(warning, self.output.clone());
                    reader
                        .take_warnings()
                        .into_iter()
                        .try_for_each(warn)
                        .and_then(|()| self.evaluate_one(code, place))
                }
                Err(fault) if fault.wants_more_input() && !piece.is_whole => {
                    return Ok(Progress { used: start, ..progress });
                }
                Err(fault) => {
                    reader.recover();
                    Err(fault)
                }
            };
            match value.and_then(|value| self.show(&value)) {
                Ok(shown) => self.output.write(Stream::Out, shown.as_bytes())?,
                Err(fault) => {
                    progress.succeeded = false;
                    self.output.write(
                        Stream::Error,
                        (fault.render(self.screen.error_colour) + "\n").as_bytes(),
                    )?;
                    if fault.is(FaultKind::Interrupt) {
                        return Ok(progress);
                    }
                }
            }
        }
    }

    fn interrupt(&self) {
        self.session.interrupt();
    }

    fn complete(&self, prefix: &str) -> Vec<String> {
        let world = self.session.world();
        let text = |name: Sym| name.as_str().to_owned();
        let mut names: Vec<String> = world.modules().into_iter().map(text).collect();
        if let Some((module, _)) = prefix.rsplit_once('.') {
            let members =
                Sym::find(module.as_bytes()).map_or(Vec::new(), |module| world.names_in(module));
            names.extend(members.into_iter().map(|name| format!("{module}.{name}")));
        } else {
            names.extend(world.names_in(sym!("KC3")).into_iter().map(text));
            names.extend(KEYWORDS.map(String::from));
            self.session
                .with_variables(|variables| names.extend(variables.keys().copied().map(text)));
        }
        names.retain(|name| name.starts_with(prefix));
        names.sort_unstable();
        names.dedup();
        names
    }

    fn is_whole(&self, text: &str) -> bool {
        let mut reader = Reader::new(Source::new("input", text));
        reader.set_grammar(self.session.world().grammar());
        loop {
            match reader.statement() {
                Ok(Some(_)) => {}
                Ok(None) => return true,
                Err(fault) if fault.wants_more_input() => return false,
                // The rest may use an operator that an earlier line is about to define.
                Err(_) => reader.recover(),
            }
        }
    }
}
