//! The command `kc3`. Nothing here is part of the public API.

mod lsp;
mod new;
mod profile;
mod sources;
mod test;
mod test_file;
mod top;

pub use sources::findings_counter;

use crate::analysis::project;
use crate::cli::options::{Nesting, Options, print_completions};
use crate::cli::{self, Command};
use clap::{CommandFactory, Parser};
use kc3_lang::Fault;
use kc3_vm::output::{Output, Standard, Stream};
use std::io::{self, IsTerminal};
use std::path::PathBuf;

/// Tools for writing and running KC3
#[derive(Parser)]
#[command(name = "kc3", version)]
enum Tool {
    /// Start a project in a new folder
    New(new::Options),
    /// Run a script as `kc3s --strict` does [default: the project's main.kc3]
    Run(Options),
    /// Start the REPL, with the project's lib/
    Repl(Options),
    /// Run the project's tests
    Test(test::Options),
    /// Find mistakes without running anything
    Check(sources::Check),
    /// Give source files the one layout
    Fmt(sources::Format),
    /// Serve an editor on standard input and output
    Lsp {
        /// Some editors pass this; it changes nothing
        #[arg(long, hide = true)]
        stdio: bool,
        #[command(flatten)]
        nesting: Nesting,
    },
    /// Watch a service that was started with --server
    Top { host: String, port: u16 },
    /// Find where a script or a service spends its time
    Profile(profile::Options),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

fn wants_error_colour() -> bool {
    io::stderr().is_terminal() && cli::wants_colour()
}

fn say(text: &str) -> io::Result<()> {
    Standard.write(Stream::Out, text.as_bytes())
}

fn complain(fault: &Fault) {
    // There is nowhere else to say that this cannot be written.
    let _ = Standard.write(Stream::Error, (fault.render(wants_error_colour()) + "\n").as_bytes());
}

/// Lets `require` find the `lib/` of the project around the working folder. Gives that project.
fn enter_project() -> Option<PathBuf> {
    let root = project::root(&std::env::current_dir().ok()?)?;
    kc3_library::search_also(root.join("lib"));
    Some(root)
}

fn run(command: Command, mut options: Options, root: Option<PathBuf>) -> ! {
    if let Some(shell) = options.completions {
        print_completions(shell, &mut Tool::command());
    }
    let mut arguments: Vec<String> = options.program_arguments();
    arguments.remove(1);
    if command == Command::Kc3s {
        options.make_strict();
        let main = root.map(|root| root.join("main.kc3")).filter(|it| it.is_file());
        if let Some(main) = main.filter(|_| options.reads_input()) {
            options.script.push(main.to_string_lossy().into_owned());
            arguments.extend(options.script.clone());
        }
    }
    options.arguments = Some(arguments);
    cli::run(command, &options)
}

pub fn main() -> ! {
    cli::Allocator::start_small();
    cli::outlive_file_size_limit();
    let (tool, root) = (Tool::parse(), enter_project());
    let succeeded = match tool {
        Tool::New(options) => options.create(),
        Tool::Run(options) => run(Command::Kc3s, options, root),
        Tool::Repl(options) => run(Command::Ikc3, options, root),
        Tool::Test(options) => options.run(root),
        Tool::Check(options) => options.run(),
        Tool::Fmt(options) => options.run(),
        Tool::Lsp { nesting, .. } => nesting.set().and_then(|()| lsp::serve()),
        Tool::Top { host, port } => top::watch(&host, port),
        Tool::Profile(options) => options.run(),
        Tool::Completions { shell } => print_completions(shell, &mut Tool::command()),
    };
    kc3_library::exit(match succeeded {
        Ok(succeeded) => (!succeeded).into(),
        Err(_) if Standard::reader_has_left() => cli::BROKEN_PIPE_STATUS,
        Err(fault) => {
            complain(&fault);
            1
        }
    })
}
