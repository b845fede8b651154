//! `kc3 profile`.

use super::say;
use crate::cli::remote::Client;
use crate::cli::{self, Command, Screen};
use clap::Parser;
use kc3_lang::{Fault, FaultKind};
use kc3_library::signals::{self, SIGINT, SIGTERM};
use kc3_vm::output::Standard;
use kc3_vm::{Sampler, Samples};
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

const SHOWN_FUNCTIONS: usize = 20;
const USUAL_SECONDS: f64 = 10.0;
/// What a shell reports for a command that SIGINT ended.
const INTERRUPTED_STATUS: i32 = 130;

#[derive(clap::Args)]
pub struct Options {
    /// Where the flame graph goes
    #[arg(short, long, value_name = "FILE", default_value = "profile.svg")]
    output: PathBuf,
    /// How long to sample a service [default: 10, or until Ctrl-C]
    #[arg(long, value_name = "N")]
    seconds: Option<f64>,
    /// A script and its arguments, or the host and the port of a service's --server
    #[arg(value_name = "FILE [ARGS] | HOST PORT", required = true, trailing_var_arg = true)]
    target: Vec<String>,
}

impl Options {
    pub fn run(self) -> Result<bool, Fault> {
        let is_script = |name: &str| Path::new(name).is_file() || name.ends_with(".kc3");
        match &self.target[..] {
            [host, port, ..]
                if !is_script(host)
                    && let Ok(port) = port.parse() =>
            {
                if let Some(extra) = self.target.get(2) {
                    let fault =
                        Fault::new(FaultKind::Type, format!("`{extra}` comes after the port"));
                    return Err(fault.with_hint("flags go before HOST PORT"));
                }
                self.sample_service(host, port).map(|()| true)
            }
            [address, ..]
                if !is_script(address)
                    && let Some((host, port)) = address.rsplit_once(':')
                    && port.parse::<u16>().is_ok() =>
            {
                let fault = Fault::new(FaultKind::Io, format!("there is no file {address}"));
                let host = host.trim_matches(['[', ']']);
                Err(fault.with_hint(format!("for a service, write HOST PORT: `{host} {port}`")))
            }
            _ if self.seconds.is_some() => Err(Fault::new(
                FaultKind::Type,
                "--seconds is for a service; a script is sampled to its end",
            )),
            _ => self.sample_script(),
        }
    }

    fn sample_script(self) -> Result<bool, Fault> {
        kc3_library::read_source(self.target[0].as_ref())?;
        let arguments = ["kc3s", "--"].into_iter().chain(self.target.iter().map(String::as_str));
        let mut options = cli::options::Options::parse_from(arguments);
        options.arguments = Some([vec!["kc3".to_owned()], self.target.clone()].concat());
        let _listening =
            signals::listen(&[SIGINT, SIGTERM], || kc3_library::exit(INTERRUPTED_STATUS))?;
        let sampler = Sampler::start();
        kc3_library::before_exit(move || self.report(&sampler.take()).map_err(|it| it.to_string()));
        cli::run(Command::Kc3s, &options)
    }

    fn sample_service(&self, host: &str, port: u16) -> Result<(), Fault> {
        let time = Duration::try_from_secs_f64(self.seconds.unwrap_or(USUAL_SECONDS))
            .map_err(|error| Fault::new(FaultKind::Range, format!("--seconds: {error}")))?;
        let client = Client::connect(host, port, Screen::default(), Standard::shared())?;
        let (stop, stopped) = std::sync::mpsc::channel::<()>();
        let _listening = signals::listen(&[SIGINT, SIGTERM], move || _ = stop.send(()))?;
        let question = serde_json::json!({"samples": true});
        client.observe(&question)?;
        // The time and a signal end it alike.
        let _ = stopped.recv_timeout(time);
        let samples: Vec<(Vec<String>, u64)> =
            serde_json::from_value(client.observe(&question)?).map_err(std::io::Error::from)?;
        self.report(&samples.into_iter().collect())
    }

    fn report(&self, samples: &Samples) -> Result<(), Fault> {
        kc3_vm::output::flush();
        if samples.is_empty() {
            return Ok(say(
                "no samples, and no flame graph: KC3 code ran for less than a millisecond\n",
            )?);
        }
        let failure =
            |error| Fault::from(error).within(format!("cannot write {}", self.output.display()));
        let graph = flame_graph(samples, self.target.join(" "));
        let written = graph.and_then(|graph| std::fs::write(&self.output, graph));
        say(&hottest(samples))?;
        written.map_err(failure)?;
        Ok(say(&format!("the flame graph is in {}\n", self.output.display()))?)
    }
}

fn printable(name: &str) -> String {
    name.replace(|it: char| it == ';' || it.is_control(), "\u{fffd}")
}

fn hottest(samples: &Samples) -> String {
    let mut times: BTreeMap<&String, [u64; 2]> = BTreeMap::new();
    for (stack, time) in samples {
        stack.last().into_iter().for_each(|name| times.entry(name).or_default()[0] += time);
        BTreeSet::from_iter(stack)
            .into_iter()
            .for_each(|name| times.entry(name).or_default()[1] += time);
    }
    let mut times = Vec::from_iter(times);
    times.sort_by_key(|(_, times)| std::cmp::Reverse(*times));
    let all = samples.values().sum::<u64>() as f64;
    let lines = times.iter().take(SHOWN_FUNCTIONS).map(|(name, times)| {
        let [own, total] = times.map(|time| 100.0 * time as f64 / all);
        format!("{own:5.1}% {total:5.1}%  {}\n", printable(name))
    });
    format!(
        "\n   own  total  of {:.0} ms, summed over the threads\n{}",
        all / 1000.0,
        String::from_iter(lines)
    )
}

fn flame_graph(samples: &Samples, title: String) -> std::io::Result<Vec<u8>> {
    let folded = |(stack, time): (&Vec<String>, &u64)| {
        format!("{} {time}", Vec::from_iter(stack.iter().map(|it| printable(it))).join(";"))
    };
    let (lines, mut svg): (Vec<String>, Vec<u8>) =
        (samples.iter().map(folded).collect(), Vec::new());
    let mut options = inferno::flamegraph::Options::default();
    (options.title, options.count_name, options.hash) = (printable(&title), "µs".into(), true);
    inferno::flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), &mut svg)?;
    Ok(svg)
}
