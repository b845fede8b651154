//! The flags of `ikc3` and `kc3s`.

use super::Command;
use clap::{Args, CommandFactory, FromArgMatches, Parser};
use kc3_lang::{Fault, FaultKind, Sym, Value, limits, print};
use kc3_vm::output::{Output, Standard, Stream};
use kc3_vm::{Scoping, Settings, Warnings};
use std::ffi::OsString;
use std::num::NonZero;
use std::path::PathBuf;

#[derive(Parser, Default)]
#[cfg_attr(test, derive(Debug, PartialEq))]
#[command(version)]
pub(crate) struct Options {
    /// Evaluate a file first; may be repeated
    #[arg(short, long, value_name = "FILE")]
    pub load: Vec<PathBuf>,
    /// Evaluate an expression and quit; may be repeated
    #[arg(short = 'e', value_name = "EXPR", allow_hyphen_values = true)]
    pub expression: Vec<String>,
    /// Quit without reading standard input
    #[arg(long)]
    pub quit: bool,
    /// Run the tests that these files, and the files below these folders, add with Test.add
    #[arg(long, value_name = "PATH", num_args = 1.., conflicts_with_all = ["client", "script"])]
    pub test: Vec<String>,
    /// Accept remote REPLs that know the secret
    #[arg(long, value_names = ["HOST", "PORT"], num_args = 2, action = clap::ArgAction::Set)]
    server: Vec<String>,
    /// Evaluate in the process that was started with this --server
    #[arg(long, value_names = ["HOST", "PORT"], num_args = 2, action = clap::ArgAction::Set, conflicts_with = "server")]
    client: Vec<String>,
    /// Join other nodes under this name, before anything is evaluated
    #[arg(long, value_name = "NAME", conflicts_with = "client")]
    node: Option<String>,
    /// A NATS server for --node; may be repeated [default: nats://127.0.0.1:4222]
    #[arg(long, value_name = "URL", requires = "node", value_delimiter = ',')]
    nats: Vec<String>,
    /// Serve actors, run queues, requests and databases to Prometheus
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "client")]
    pub metrics: Option<String>,
    /// Print a completion script for a shell
    #[arg(long, value_name = "SHELL")]
    pub completions: Option<clap_complete::Shell>,
    /// Let a function read the variables of its callers, as the C implementation does
    #[arg(long)]
    dynamic_scope: bool,
    /// Print pointers as 0 or 1
    #[arg(long)]
    bool_ptr: bool,
    /// Threads that run actors [default: one a core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    #[command(flatten)]
    rules: Rules,
    /// A script to run, and its arguments
    #[arg(value_name = "FILE [ARGS]", trailing_var_arg = true)]
    pub script: Vec<String>,
    /// What `args()` gives, if not the process's own arguments.
    #[arg(skip)]
    pub arguments: Option<Vec<String>>,
}

impl Options {
    /// Exits after `--help`, `--version` or a mistake.
    pub fn read(command: Command) -> Self {
        if let Some(options) = Self::of_plain(std::env::args_os().skip(1)) {
            return options;
        }
        let (name, about) = match command {
            Command::Ikc3 => ("ikc3", "Evaluates KC3 and prints the value of each expression"),
            Command::Kc3s => ("kc3s", "Runs a KC3 script"),
        };
        let mut parser = Self::command().name(name).about(about);
        let options =
            Self::from_arg_matches(&parser.get_matches_mut()).unwrap_or_else(|error| error.exit());
        if let Some(shell) = options.completions {
            print_completions(shell, &mut parser);
        }
        options
    }

    /// Reads arguments that only say what to run, as `clap` would. It takes a tenth of a start.
    fn of_plain(words: impl Iterator<Item = OsString>) -> Option<Self> {
        let (mut options, mut words) = (Self::default(), words.map(|it| it.into_string().ok()));
        let is_plain = |word: &String| !word.is_empty() && !word.starts_with('-');
        while let Some(word) = words.next() {
            match word? {
                word if !options.script.is_empty() || is_plain(&word) => options.script.push(word),
                flag if flag == "-e" => options.expression.push(words.next()?.filter(is_plain)?),
                flag if flag == "--load" => {
                    options.load.push(words.next()?.filter(is_plain)?.into())
                }
                flag if flag == "--quit" && !options.quit => options.quit = true,
                _ => return None,
            }
        }
        Some(options)
    }

    pub fn reads_input(&self) -> bool {
        !self.quit && self.expression.is_empty() && self.script.is_empty() && self.test.is_empty()
    }

    pub fn server(&self) -> Result<Option<(&str, u16)>, Fault> {
        address(&self.server)
    }

    pub fn client(&self) -> Result<Option<(&str, u16)>, Fault> {
        address(&self.client)
    }

    /// The arguments of `Node.start` that `--node` and `--nats` stand for.
    pub fn node(&self) -> Option<[Value; 2]> {
        let name = Sym::new(self.node.as_ref()?);
        let urls = self.nats.iter().map(|url| Value::from(url.as_str())).collect();
        let options = (!self.nats.is_empty()).then_some((Sym::new("url").into(), urls));
        Some([name.into(), Value::map(options)])
    }

    pub fn threads(&self) -> impl FnOnce() -> usize + Send + use<> {
        let given = self.threads;
        move || threads(given)
    }

    pub fn settings(&self) -> Settings {
        const HINT: &str = "with --dynamic-scope, a function can read the variables of its callers";
        let scoping =
            if self.dynamic_scope { Scoping::Dynamic } else { Scoping::LexicalWithHint(HINT) };
        Settings { scoping, warnings: self.rules.warnings(), ..Settings::default() }
    }

    pub fn program_arguments(&self) -> Vec<String> {
        let own = std::env::args_os().map(|argument| argument.to_string_lossy().into_owned());
        self.arguments.clone().unwrap_or_else(|| own.collect())
    }

    /// Unless warnings have been turned off.
    pub fn make_strict(&mut self) {
        self.rules.strict = !self.rules.no_warnings;
    }

    pub fn apply(&self) -> Result<(), Fault> {
        self.server().and(self.client())?;
        if let Some(name) = self.node.as_ref().and_then(|name| name.strip_prefix(':')) {
            let fault = Fault::new(FaultKind::Type, "--node takes a name without its colon");
            return Err(fault.with_hint(format!("write `--node {name}`")));
        }
        if self.bool_ptr {
            print::hide_addresses();
        }
        self.rules.set_limits()
    }
}

// The flags that every command that runs KC3 has. A doc comment here would become its description.
#[derive(Args, Default)]
#[cfg_attr(test, derive(Debug, PartialEq))]
pub(super) struct Rules {
    /// Make each warning an error
    #[arg(long)]
    strict: bool,
    /// Print no warnings
    #[arg(long, conflicts_with = "strict")]
    no_warnings: bool,
    #[command(flatten)]
    limits: Limits,
}

#[derive(Args, Default)]
#[cfg_attr(test, derive(Debug, PartialEq))]
pub(crate) struct Nesting {
    /// Levels of nesting in source, JSON, files and messages [default: 1000]
    #[arg(long, value_name = "N")]
    max_nesting: Option<usize>,
}

#[derive(Args, Default)]
#[cfg_attr(test, derive(Debug, PartialEq))]
pub(crate) struct Limits {
    #[command(flatten)]
    nesting: Nesting,
    /// Calls in progress in one actor [default: 2000000]
    #[arg(long, value_name = "N")]
    max_calls: Option<usize>,
    /// Bits in one integer [default: 2^30]
    #[arg(long, value_name = "N")]
    max_integer_bits: Option<usize>,
    /// Bytes in one string, list or array made by a single call [default: 2^31]
    #[arg(long, value_name = "N")]
    max_bytes: Option<usize>,
}

impl Rules {
    pub fn warnings(&self) -> Warnings {
        match (self.strict, self.no_warnings) {
            (true, _) => Warnings::Errors,
            (_, true) => Warnings::Hidden,
            _ => Warnings::Shown,
        }
    }

    pub fn set_limits(&self) -> Result<(), Fault> {
        self.limits.set()
    }
}

impl Nesting {
    pub fn set(&self) -> Result<(), Fault> {
        self.max_nesting.map_or(Ok(()), |value| limits::NESTING.set(value))
    }
}

impl Limits {
    fn given(&self) -> impl Iterator<Item = (&'static str, &'static limits::Limit, usize)> {
        let all = [
            ("--max-nesting", &limits::NESTING, self.nesting.max_nesting),
            ("--max-calls", &limits::CALLS, self.max_calls),
            ("--max-integer-bits", &limits::INTEGER_BITS, self.max_integer_bits),
            ("--max-bytes", &limits::BYTES, self.max_bytes),
        ];
        all.into_iter().filter_map(|(flag, limit, value)| Some((flag, limit, value?)))
    }

    pub fn set(&self) -> Result<(), Fault> {
        self.given().try_for_each(|(_, limit, value)| limit.set(value))
    }

    /// The same limits for another process.
    pub fn flags(&self) -> impl Iterator<Item = String> {
        self.given().map(|(flag, _, value)| format!("{flag}={value}"))
    }
}

pub(crate) fn threads(given: Option<u16>) -> usize {
    given.map_or_else(|| std::thread::available_parallelism().map_or(1, NonZero::get), usize::from)
}

pub(crate) fn print_completions(shell: clap_complete::Shell, parser: &mut clap::Command) -> ! {
    let (name, mut script) = (parser.get_name().to_owned(), Vec::new());
    clap_complete::generate(shell, parser, name, &mut script);
    std::process::exit(Standard.write(Stream::Out, &script).is_err().into())
}

fn address(words: &[String]) -> Result<Option<(&str, u16)>, Fault> {
    let [host, port] = words else { return Ok(None) };
    Ok(Some((host, kc3_library::port(&port.as_str().into())?)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_arguments_are_read_as_clap_reads_them() {
        const WORDS: [&str; 9] = ["-e", "--load", "--quit", "a", "", "-", "--", "-h", "--strict"];
        let mut plain_lines = 0;
        for length in 0..=4 {
            for number in 0..WORDS.len().pow(length) {
                let words = (0..length).map(|at| WORDS[number / WORDS.len().pow(at) % WORDS.len()]);
                if let Some(options) = Options::of_plain(words.clone().map(OsString::from)) {
                    let line = Vec::from_iter(["kc3s"].into_iter().chain(words));
                    assert_eq!(Options::try_parse_from(&line).ok(), Some(options), "{line:?}");
                    plain_lines += 1;
                }
            }
        }
        assert!(plain_lines > 900);
    }
}
