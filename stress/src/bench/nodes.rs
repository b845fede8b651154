//! Two nodes and a NATS server, beside two nodes of distributed Erlang, all on loopback.

use super::race::best_times;
use super::{Bench, Target, find_program};
use crate::Result;
use crate::faults::nats::{self, Running, Server};
use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::process::{Command, Stdio};

pub fn one_way(bench: &mut Bench) -> Result<()> {
    race(bench, "one_way", 2_000_000, Target::AtLeast(1.0))
}

pub fn callers(bench: &mut Bench) -> Result<()> {
    race(bench, "callers", 400_000, Target::AtLeast(1.0))
}

pub fn round_trip(bench: &mut Bench) -> Result<()> {
    race(bench, "round_trip", 20_000, Target::None)
}

/// Starts a node that serves until its input ends, and waits for its first line.
fn serve(mut command: Command) -> Result<Running> {
    let mut node =
        Running(command.arg("serve").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?);
    let mut line = String::new();
    BufReader::new(node.0.stdout.as_mut().ok_or("no pipe")?).read_line(&mut line)?;
    if line == "ready\n" { Ok(node) } else { Err(format!("a node did not start: {line}").into()) }
}

/// Both nodes are told the one port, so there is no `epmd`.
fn erlang(bench: &Bench, port: u16, cookie: u128) -> Result<Command> {
    std::fs::write(bench.folder().join("nodes.erl"), include_str!("programs/nodes.erl"))?;
    let flags = format!(
        "-start_epmd false -erl_epmd_port {port} -setcookie c{cookie} -kernel inet_dist_use_interface {{127,0,0,1}}"
    );
    let mut command = Command::new("escript");
    command.arg("nodes.erl").env("ERL_FLAGS", flags).current_dir(bench.folder());
    Ok(command)
}

fn race(bench: &mut Bench, name: &'static str, size: u64, target: Target) -> Result<()> {
    if find_program(nats::PROGRAM).is_none() {
        println!("{name}: skipping, since {} is not installed", nats::PROGRAM);
        return Ok(());
    }
    let (size, servers) = (bench.scaled(size).next_multiple_of(64), Server::cluster(1)?);
    let ours = |node: &str| {
        let flags = ["--node", node, "--nats", &servers[0].url()];
        bench.kc3s("nodes", include_str!("programs/nodes.kc3"), &flags)
    };
    let (mut serving, mut commands) = (vec![serve(ours("server")?)?], vec![ours("client")?]);
    if find_program("escript").is_some() {
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let cookie = fastrand::u128(..);
        serving.push(serve(erlang(bench, port, cookie)?)?);
        commands.push(erlang(bench, port, cookie)?);
    } else {
        println!("{name}: skipping Erlang, which is not installed");
    }
    commands.iter_mut().for_each(|command| _ = command.args([name, &size.to_string()]));
    let best = best_times(bench.runs, &mut commands)?;
    for (who, seconds) in ["KC3", "Erlang"].iter().zip(&best) {
        let what = format!("{name} between two nodes of {who}");
        bench.figure(&what, seconds * 1e6 / size as f64, "µs each", Target::None);
    }
    if let [ours, theirs] = best[..] {
        bench.ratio(name, "Erlang", theirs / ours, target);
    }
    Ok(())
}
