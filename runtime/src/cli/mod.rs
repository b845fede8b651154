//! The commands `ikc3` and `kc3s`. Nothing here is part of the public API.

mod options;
mod repl;

use crate::env::World;
use crate::eval::Evaluation;
use crate::eval::session::{Answer, Session};
use crate::library::read_source;
use crate::output::Stream;
use kc3_lang::read::Reader;
use kc3_lang::{Fault, Source, Value, print, sym};
use kc3_scheduler::Pool;
use options::Options;
use std::io::{IsTerminal, Read};
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Command {
    /// Prints each value, and goes on after an error.
    Ikc3,
    /// Prints only what the program prints, and stops at an error.
    Kc3s,
}

/// Closes the database files, and ends the process.
pub(crate) fn exit(mut status: i32) -> ! {
    crate::library::facts::close_networks();
    for error in kc3_facts::file::close_all() {
        eprintln!("error: {error}");
        status = status.max(1);
    }
    std::process::exit(status)
}

pub fn main(command: Command) -> ! {
    let options = Options::read(command);
    let (world, pool) = (World::leak(), Pool::new(options.threads()));
    *world.arguments.lock() = options.program_arguments();
    let mut top = TopLevel {
        command,
        session: Session::new(world, pool.handle().clone(), None),
        failed: false,
    };
    if let Err(fault) = options.apply() {
        top.report(&fault);
        exit(2);
    }
    for path in &options.load {
        top.run(read_source(path));
    }
    for text in &options.expression {
        top.run(Ok(Source::new("-e", text)));
    }
    if let Some(script) = options.script.first() {
        top.run(read_source(script.as_ref()));
    } else if options.quit || !options.expression.is_empty() {
    } else if std::io::stdin().is_terminal() {
        repl::run(&mut top);
        exit(0);
    } else if command == Command::Ikc3 {
        repl::run_piped(&mut top);
    } else {
        let mut bytes: Vec<u8> = Vec::new();
        top.run(
            std::io::stdin()
                .read_to_end(&mut bytes)
                .map_err(Fault::from)
                .and_then(|_| Source::decode("stdin", &bytes)),
        );
    }
    exit(top.failed.into())
}

struct TopLevel {
    command: Command,
    session: Session,
    failed: bool,
}

impl TopLevel {
    fn print(&self, stream: Stream, text: &str) {
        if self.session.world().output().write(stream, format!("{text}\n").as_bytes()).is_err() {
            exit(1);
        }
    }

    fn report(&mut self, fault: &Fault) {
        let colour = std::io::stderr().is_terminal()
            && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
        self.print(Stream::Error, &fault.render(colour));
        self.failed = true;
    }

    fn run(&mut self, source: Result<Arc<Source>, Fault>) {
        match (source, self.command) {
            (Err(fault), _) => self.report(&fault),
            (Ok(source), Command::Ikc3) => _ = self.show_each(&mut Reader::new(source), true),
            (Ok(source), Command::Kc3s) => {
                match self.session.run(Evaluation::of_source(source).ending_at_errors()) {
                    Answer::Ended(reason) if reason == sym!("normal").into() => exit(0),
                    answer => _ = answer.into_result().map_err(|fault| self.report(&fault)),
                }
            }
        }
        if self.failed && self.command == Command::Kc3s {
            exit(1);
        }
    }

    /// Evaluates each expression and prints its value. Unless the text `is_whole`, gives the offset
    /// of a last expression that more lines may finish.
    fn show_each(&mut self, reader: &mut Reader, is_whole: bool) -> Option<usize> {
        loop {
            let start = reader.position();
            reader.set_grammar(self.session.world().grammar());
            match reader.statement() {
                Ok(None) => return None,
                Ok(Some((code, place))) => {
                    let value =
                        self.session.run(Evaluation::of_code(code, Some(place))).into_result();
                    self.show(value);
                }
                Err(fault) if fault.wants_more_input() && !is_whole => return Some(start),
                Err(fault) => {
                    self.report(&fault);
                    reader.recover();
                }
            }
        }
    }

    fn show(&mut self, value: Result<Value, Fault>) {
        match value.and_then(|value| print::inspect(&value)) {
            Ok(text) => self.print(Stream::Out, &text),
            Err(fault) => self.report(&fault),
        }
    }
}
