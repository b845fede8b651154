//! Three nodes on a cluster of three NATS servers, all of which are killed and paused.
//! Each node checks what it receives, in `nodes.kc3`, and prints what it finds.

use super::nats::{Running, Server};
use super::{Recorder, eventually};
use crate::summary::Summary;
use crate::{Result, Settings};
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Stdio;
use std::sync::mpsc;
use std::thread::{Scope, sleep};
use std::time::{Duration, Instant};

const NAMES: [&str; 3] = ["a", "b", "c"];
const WORKS: [&str; 3] = ["stream", "call", "monitor"];
/// Shorter and longer than the silence after which a node is down.
const PAUSES: [std::ops::Range<u64>; 2] = [200..2500, 5500..7000];
/// Faults between two checks that everything works again.
const ROUND: usize = 4;

#[derive(Clone, Copy)]
enum Fault {
    KillServer,
    KillNode,
    StopNode,
    KillServers,
    PauseNode(usize),
    PauseServer(usize),
    ForeignBytes,
}

use Fault::*;
const FAULTS: [Fault; 10] = [
    KillServer,
    KillNode,
    KillServer,
    PauseNode(1),
    ForeignBytes,
    StopNode,
    KillServers,
    PauseServer(1),
    PauseNode(0),
    PauseServer(0),
];

struct Run<'scope, 'env> {
    scope: &'scope Scope<'scope, 'env>,
    settings: &'env Settings,
    script: &'env Path,
    recorder: &'env Recorder,
    /// The workers that have succeeded lately, as `WORK FROM TO NUMBER`.
    working: &'env Mutex<BTreeSet<String>>,
    random: fastrand::Rng,
    servers: Vec<Server>,
    nodes: [Option<Running>; 3],
}

impl Run<'_, '_> {
    /// Workers of each kind from each node to each other.
    fn workers(&self) -> u32 {
        self.settings.actors.div_ceil(8)
    }

    fn start_node(&mut self, index: usize) -> Result<()> {
        let urls: Vec<String> = self.servers.iter().map(Server::url).collect();
        let mut command = crate::own_command("kc3s")?;
        command.args(["--strict", "--node", NAMES[index], "--nats", &urls.join(",")]);
        command.args(self.settings.threads.map(|threads| format!("--threads={threads}")));
        command.arg(self.script).args([self.workers(), self.random.u32(..)].map(|n| n.to_string()));
        let (output, pipe) = std::io::pipe()?;
        command.stdin(Stdio::piped()).stdout(pipe.try_clone()?).stderr(pipe);
        self.nodes[index] = Some(Running(command.spawn()?));
        drop(command);
        let (recorder, working, (starting, started)) =
            (self.recorder, self.working, mpsc::channel());
        self.scope.spawn(move || {
            for line in BufReader::new(output).lines().map_while(|line| line.ok()) {
                let began =
                    |time: &str| Instant::now() - Duration::from_micros(time.parse().unwrap_or(0));
                match line.splitn(3, ' ').collect::<Vec<_>>()[..] {
                    ["started"] => _ = starting.send(()),
                    ["ok", time, worker] => {
                        recorder.operation(true, 0, began(time));
                        working.lock().insert(worker.to_owned());
                    }
                    ["cut", time] => recorder.operation(false, 0, began(time)),
                    ["down"] => recorder.fault("downs that nodes saw"),
                    _ => recorder.violation(format!("node {}: {line}", NAMES[index])),
                }
            }
        });
        if started.recv_timeout(super::RECOVERY).is_err() {
            self.recorder.violation(format!("node {} did not start", NAMES[index]));
        }
        Ok(())
    }

    fn wait(&mut self, milliseconds: std::ops::Range<u64>) {
        sleep(Duration::from_millis(self.random.u64(milliseconds)));
    }

    fn strike(&mut self, fault: Fault) -> Result<&'static str> {
        let victim = self.random.usize(..3);
        let pause = |process: &Option<Running>, milliseconds: u64| -> Result<()> {
            process.iter().try_for_each(|process| process.set_paused(true))?;
            sleep(Duration::from_millis(milliseconds));
            process.iter().try_for_each(|process| process.set_paused(false))
        };
        Ok(match fault {
            KillServer | KillServers => {
                let is_all = matches!(fault, KillServers);
                let victims = if is_all { 0..3 } else { victim..victim + 1 };
                self.servers[victims.clone()].iter_mut().for_each(|server| server.process = None);
                self.wait(0..1500);
                self.servers[victims].iter_mut().try_for_each(Server::start)?;
                if is_all { "kills of all servers" } else { "kills of a server" }
            }
            KillNode | StopNode => {
                let is_stop = matches!(fault, StopNode);
                if let Some(mut node) = self.nodes[victim].take().filter(|_| is_stop) {
                    // It leaves at the end of its input.
                    drop(node.0.stdin.take());
                    let status = eventually(|| node.0.try_wait().ok().flatten());
                    if !status.is_some_and(|status| status.success()) {
                        let name = NAMES[victim];
                        self.recorder.violation(format!("node {name} did not leave: {status:?}"));
                    }
                }
                self.wait(0..1500);
                self.start_node(victim)?;
                if is_stop { "graceful stops" } else { "kills of a node" }
            }
            PauseNode(length) => {
                pause(&self.nodes[victim], self.random.u64(PAUSES[length].clone()))?;
                "pauses of a node"
            }
            PauseServer(length) => {
                pause(&self.servers[victim].process, self.random.u64(PAUSES[length].clone()))?;
                "pauses of a server"
            }
            ForeignBytes => {
                self.publish_foreign_bytes(victim)?;
                "bursts of foreign bytes"
            }
        })
    }

    fn publish_foreign_bytes(&mut self, server: usize) -> Result<()> {
        let mut socket = TcpStream::connect(&self.servers[server].address)?;
        socket.set_read_timeout(Some(super::RECOVERY))?;
        socket.write_all(b"CONNECT {\"verbose\":false}\r\n")?;
        for subject in ["all", "node.a", "node.b", "node.c"].repeat(50) {
            let mut bytes: Vec<u8> = b"KC3N\x01\x03"[..self.random.usize(..=6)].into();
            bytes.extend((0..self.random.usize(..400)).map(|_| self.random.u8(..)));
            let head = format!("PUB kc3.v1.kc3.{subject} {}\r\n", bytes.len());
            socket.write_all(&[head.as_bytes(), &bytes, b"\r\n"].concat())?;
        }
        socket.write_all(b"PING\r\n")?;
        BufReader::new(socket).lines().map_while(|line| line.ok()).find(|line| line == "PONG");
        Ok(())
    }

    /// With no fault in the way, every worker must succeed again. So none of them hangs.
    fn check_recovery(&self) {
        let pairs = NAMES.iter().flat_map(|from| NAMES.map(|to| (*from, to)));
        let mut all: BTreeSet<String> = BTreeSet::new();
        for (from, to) in pairs.filter(|(from, to)| from != to) {
            for number in 1..=self.workers() {
                all.extend(WORKS.map(|work| format!("{work} {from} {to} {number}")));
            }
        }
        self.working.lock().clear();
        let is_over = || !self.recorder.is_clean() || all.is_subset(&self.working.lock());
        if eventually(|| is_over().then_some(())).is_none() {
            let stuck: Vec<String> = all.difference(&self.working.lock()).cloned().collect();
            self.recorder.violation(format!("these did not recover: {}", stuck.join(", ")));
        }
    }

    fn run(&mut self) -> Result<()> {
        (0..NAMES.len()).try_for_each(|index| self.start_node(index))?;
        self.check_recovery();
        let (began, mut deck, mut struck) = (Instant::now(), FAULTS, 0);
        // Even the shortest run has a whole round.
        while self.recorder.is_clean()
            && (struck < ROUND || began.elapsed().as_secs_f64() < self.settings.seconds)
        {
            let kind = self.strike(deck[struck % deck.len()])?;
            self.recorder.fault(kind);
            self.wait(0..1500);
            struck += 1;
            if struck % ROUND == 0 {
                self.check_recovery();
            }
            if struck % deck.len() == 0 {
                self.random.shuffle(&mut deck);
            }
        }
        self.check_recovery();
        Ok(())
    }
}

pub fn run(settings: &Settings) -> Result<Summary> {
    let folder = tempfile::tempdir()?;
    let script = &folder.path().join("nodes.kc3");
    std::fs::write(script, include_str!("nodes.kc3"))?;
    let (recorder, working) = (Recorder::new("nodes"), Mutex::default());
    std::thread::scope(|scope| {
        let (random, servers) = (fastrand::Rng::with_seed(settings.seed), Server::cluster(3)?);
        let (recorder, working, nodes) = (&recorder, &working, Default::default());
        Run { scope, settings, script, recorder, working, random, servers, nodes }.run()
    })?;
    Ok(recorder.finish())
}
