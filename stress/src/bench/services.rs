//! What actors promise besides speed: little memory, no idle work, short delays, and a server
//! that stays level under load. They read Linux's `/proc`.

use super::{Bench, Target, find_program, output_of};
use crate::Result;
use std::io::{BufRead, BufReader, ErrorKind, Read};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

const PROGRAM: &str = include_str!("programs/services.kc3");
const HTTP_EXAMPLE: &str = include_str!("../../../examples/http_facts.kc3");
/// Growth below this is the allocator's noise.
const FLAT_MEGABYTES: Target = Target::AtMost(8.0);

fn measure<const N: usize>(
    bench: &Bench,
    function: &str,
    size: u64,
    flags: &[&str],
) -> Result<[f64; N]> {
    let source = format!("{PROGRAM}\n{function}({})", bench.scaled(size));
    let printed = output_of(&mut bench.kc3s(function, &source, flags)?)?;
    let figures = printed.split_whitespace().map(str::parse).collect::<Result<Vec<f64>, _>>()?;
    figures.try_into().map_err(|_| format!("unexpected output: {printed}").into())
}

pub fn idle(bench: &mut Bench) -> Result<()> {
    let [bytes, processor] = measure(bench, "idle", 1_000_000, &[])?;
    bench.figure("memory of each of a million idle actors", bytes, "bytes", Target::AtMost(600.0));
    bench.figure("processor use while they are idle", processor, "%", Target::AtMost(0.1));
    Ok(())
}

/// Milliseconds for which the host has paused this machine's cores, if it is a virtual one.
fn stolen_time() -> Result<f64> {
    const TICK_MILLISECONDS: f64 = 10.0;
    let totals = std::fs::read_to_string("/proc/stat")?;
    Ok(totals.split_whitespace().nth(8).unwrap_or("0").parse::<f64>()? * TICK_MILLISECONDS)
}

pub fn ticker(bench: &mut Bench) -> Result<()> {
    let stolen_before = stolen_time()?;
    let [gap] = measure(bench, "ticker", 2_000_000, &["--threads", "1"])?;
    bench.figure("worst gap of a 1 ms ticker on one busy thread", gap, "ms", Target::AtMost(10.0));
    bench.figure(
        "pauses by the host meanwhile, which add to gaps",
        stolen_time()? - stolen_before,
        "ms",
        Target::None,
    );
    Ok(())
}

pub fn churn(bench: &mut Bench) -> Result<()> {
    let growths: [f64; 4] = measure(bench, "churn", 10_000_000, &[])?;
    for (what, growth) in
        ["actors", "timers", "monitors", "messages to a slow actor"].iter().zip(growths)
    {
        bench.figure(&format!("growth over ten million {what}"), growth, "MB", FLAT_MEGABYTES);
    }
    Ok(())
}

pub fn unread(bench: &mut Bench) -> Result<()> {
    let [nanoseconds, ratio] = measure(bench, "unread", 300_000, &[])?;
    bench.figure("one Actor.call", nanoseconds, "ns", Target::None);
    bench.figure(
        "its time with 100,000 unread messages, over that",
        ratio,
        "x",
        Target::AtMost(1.25),
    );
    Ok(())
}

struct Server(Child);

impl Server {
    fn megabytes(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let kibibytes = status.split_whitespace().skip_while(|word| *word != "VmRSS:").nth(1);
        Ok(kibibytes.ok_or("the server has ended")?.parse::<f64>()? * 1024.0 / 1e6)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// The HTTP example under `wrk`, beside idle connections.
pub fn http(bench: &mut Bench) -> Result<()> {
    let Some(wrk) = find_program("wrk") else {
        println!("http is skipped: wrk is not installed");
        return Ok(());
    };
    let mut command = bench.kc3s("http", HTTP_EXAMPLE, &[])?;
    let mut server =
        Server(command.env("PORT", "0").env_remove("FACTS").stdout(Stdio::piped()).spawn()?);
    let (mut said, mut line) =
        (BufReader::new(server.0.stdout.take().ok_or("no output")?), String::new());
    said.read_line(&mut line)?;
    let address =
        format!("127.0.0.1:{}", line.split_whitespace().last().ok_or("the server did not start")?);
    let load = |seconds: u64| -> Result<f64> {
        let report = output_of(Command::new(&wrk).args([
            "-t1",
            "-c64",
            &format!("-d{seconds}s"),
            &format!("http://{address}/"),
        ]))?;
        let rate = report.split_whitespace().skip_while(|word| *word != "Requests/sec:").nth(1);
        let is_clean = !report.contains("Socket errors") && !report.contains("Non-2xx");
        Ok(rate
            .filter(|_| is_clean)
            .ok_or_else(|| format!("wrk met errors:\n{report}"))?
            .parse()?)
    };
    kc3_net::socket::raise_file_limit();
    let empty = server.megabytes()?;
    let idle = (0..bench.scaled(10_000))
        .map(|_| TcpStream::connect(&address))
        .collect::<Result<Vec<_>, _>>()?;
    load(2)?;
    let warm = server.megabytes()?;
    let rate = load(bench.scaled(30).min(45))?;
    let is_open = |mut stream: &TcpStream| {
        let silence = stream.set_nonblocking(true).and_then(|()| stream.read(&mut [0]));
        silence.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    };
    let lost = idle.iter().filter(|stream| !is_open(stream)).count();
    bench.figure("HTTP requests beside 10,000 idle connections", rate, "a second", Target::None);
    bench.figure(
        "memory of an idle connection",
        (warm - empty) * 1e6 / idle.len() as f64,
        "bytes",
        Target::None,
    );
    bench.figure("growth under the load", server.megabytes()? - warm, "MB", FLAT_MEGABYTES);
    bench.figure("idle connections lost", lost as f64, "", Target::AtMost(0.0));
    Ok(())
}
