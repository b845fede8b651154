//! NATS servers on loopback, and child processes that end with their owner.

use super::eventually;
use super::proxy::free_address;
use crate::Result;
use rustix::process::{Pid, Signal, kill_process};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

pub const PROGRAM: &str = "nats-server";

/// Killed on drop.
pub struct Running(pub Child);

impl Running {
    pub fn set_paused(&self, paused: bool) -> Result<()> {
        let signal = if paused { Signal::STOP } else { Signal::CONT };
        Ok(kill_process(Pid::from_child(&self.0), signal)?)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub struct Server {
    pub address: String,
    flags: Vec<String>,
    /// `None` while it is down.
    pub process: Option<Running>,
}

impl Server {
    /// Running servers that form a cluster, if they are several.
    pub fn cluster(count: usize) -> Result<Vec<Self>> {
        let route = |_| Ok(format!("nats://{}", free_address()?));
        let routes: Vec<String> = (0..count).map(route).collect::<Result<_>>()?;
        let start = |route: &String| {
            let flags =
                ["--cluster_name", "kc3", "--cluster", route, "--routes", &routes.join(",")];
            let flags = if count > 1 { flags.map(String::from).into() } else { Vec::new() };
            let mut server = Self { address: free_address()?, flags, process: None };
            server.start().map(|()| server)
        };
        routes.iter().map(start).collect()
    }

    pub fn url(&self) -> String {
        format!("nats://{}", self.address)
    }

    /// Waits until it listens.
    pub fn start(&mut self) -> Result<()> {
        let (host, port) = self.address.rsplit_once(':').ok_or("an address has a port")?;
        let mut command = Command::new(PROGRAM);
        command.args(["--addr", host, "--port", port]).args(&self.flags).stderr(Stdio::null());
        let child = command.spawn().map_err(|error| format!("cannot run {PROGRAM}: {error}"))?;
        let child = &mut self.process.insert(Running(child)).0;
        let listens = eventually(|| match child.try_wait() {
            Ok(None) => TcpStream::connect(&self.address).is_ok().then_some(true),
            _ => Some(false),
        });
        match listens {
            Some(true) => Ok(()),
            _ => Err(format!("{PROGRAM} did not start on {}", self.address).into()),
        }
    }
}
