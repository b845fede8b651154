//! `kc3db serve`: a host for programs and for peers, or a member of a cluster.

use crate::{Outcome, cluster, http, open, read_contents, tell};
use clap::{Args, ValueEnum};
use kc3_cluster::{Cluster, Config};
use kc3_facts::Database;
use kc3_facts::file::Sync;
use kc3_host::Network;
use kc3_host::metrics::{self, Exporter};
use kc3_lang::{Fault, FaultKind};
use kc3_net::peer::Peers;
use kc3_net::secure::Secret;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::io::Write;
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;

const DEFAULT_ADDRESS: &str = "127.0.0.1:0";
/// How often the host looks whether its disk or its Raft has failed.
const HEALTH_CHECK: Duration = Duration::from_millis(500);

#[derive(Args)]
pub struct Serve {
    /// The database. For a member: its folder, or a database that seeds a new cluster, in which
    /// case the folder is FILE.cluster
    file: PathBuf,
    /// Where to listen for peers [default: a free port on loopback, none with --http, or the member's own address]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    /// A peer to replicate with; may be repeated
    #[arg(long, value_name = "HOST:PORT", value_parser = cluster::address, conflicts_with = "id")]
    peer: Vec<String>,
    /// A file with the secret that all peers or members share
    #[arg(long, value_name = "F")]
    secret_file: Option<PathBuf>,
    /// Allow addresses off loopback without a secret
    #[arg(long)]
    insecure: bool,
    /// Serve Prometheus metrics at /metrics
    #[arg(long, value_name = "HOST:PORT")]
    metrics: Option<String>,
    /// When what peers send is flushed to the disk
    #[arg(long, value_enum, default_value_t = Flush::Commit, conflicts_with = "id")]
    sync: Flush,
    /// Refuse what would take the facts past so many bytes; K, M and G multiply by 1024
    #[arg(long, value_name = "BYTES", value_parser = bytes, conflicts_with = "id")]
    max_memory: Option<u64>,
    /// Be member N of a cluster
    #[arg(long, value_name = "N", requires = "member")]
    id: Option<u64>,
    /// A member of the cluster; give each, this one too
    #[arg(long, value_name = "N=HOST:PORT", value_parser = cluster::member, requires = "id")]
    member: Vec<(u64, String)>,
    #[command(flatten)]
    http: http::Flags,
}

enum Service {
    Host(Peers),
    Member(Cluster),
}

impl Service {
    fn network(&self) -> Network {
        match self {
            Self::Host(peers) => Network::Peers(peers.clone()),
            Self::Member(member) => Network::Member(Box::new(member.status())),
        }
    }
}

#[derive(Clone, Copy, ValueEnum)]
enum Flush {
    /// Before it is acknowledged
    Commit,
    /// Within 100 ms
    Interval,
}

pub fn bytes(text: &str) -> Result<u64, String> {
    let mut units = [("K", 10), ("M", 20), ("G", 30), ("", 0)].into_iter();
    let parse = |(unit, bits): (&str, u32)| {
        text.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(1 << bits)
    };
    units.find_map(parse).ok_or_else(|| "expected a number of bytes, such as 512M".into())
}

pub fn log(line: impl std::fmt::Display) {
    tell(format_args!("{:.3} {line}", jiff::Timestamp::now()));
}

pub fn is_loopback(address: &str) -> bool {
    address
        .to_socket_addrs()
        .is_ok_and(|mut all| all.all(|it| it.ip().to_canonical().is_loopback()))
}

pub fn read_secret(path: &Path) -> Outcome<Secret> {
    Ok(Secret::new(&read_secret_text(path)?))
}

/// The file's text, without the blanks and the mark that an editor leaves around it.
pub fn read_secret_text(path: &Path) -> Outcome<Vec<u8>> {
    let failed = |cause: &dyn std::fmt::Display| {
        Fault::new(FaultKind::Io, format!("cannot read the secret in {}: {cause}", path.display()))
    };
    let bytes = std::fs::read(path).map_err(|error| failed(&error))?;
    let secret = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii();
    if secret.is_empty() {
        return Err(failed(&"the file is empty"));
    }
    if path.metadata().is_ok_and(|found| found.permissions().mode() & 0o004 != 0) {
        tell(format_args!("warning: every user can read the secret in {}", path.display()));
    }
    Ok(secret.into())
}

impl Serve {
    pub fn run(self) -> Outcome {
        let (stop, stopped) = mpsc::channel();
        let mut signals = Signals::new([SIGINT, SIGTERM])?;
        std::thread::Builder::new()
            .spawn(move || signals.forever().try_for_each(|signal| stop.send(signal)))?;
        let secret = self.secret_file.as_deref().map(read_secret).transpose()?;
        let metrics = self.metrics.as_deref().map(kc3_net::listen).transpose()?;
        let http = self.http.prepare()?;
        let (database, service, address) = match self.id {
            Some(id) => self.start_member(id, secret)?,
            None => self.start_host(secret)?,
        };
        let service = Arc::new(service);
        let exporter = LazyCell::new(|| {
            let service = Arc::downgrade(&service);
            Arc::new(Exporter::new(&database, move || {
                service.upgrade().map_or(Network::Alone, |it| it.network())
            }))
        });
        if let Some(listener) = &metrics {
            let exporter = exporter.clone();
            metrics::serve(listener.clone(), move || exporter.page())?;
            log(format_args!("metrics at http://{}/metrics", listener.local_addr()));
        }
        let (server, url) =
            http.map(|it| it.start(&database, exporter.clone())).transpose()?.unzip();
        for place in address.map(|it| it.to_string()).into_iter().chain(url) {
            // A service goes on when nobody reads its output.
            let _ = writeln!(std::io::stdout(), "listening on {place}");
        }

        let failure = loop {
            match (stopped.recv_timeout(HEALTH_CHECK), &*service, database.file_size()) {
                (Ok(_), ..) => break None,
                (_, _, Some(Err(failure))) => break Some(failure.into()),
                (_, Service::Member(member), _) if let Some(failure) = member.failure() => {
                    break Some(Fault::new(FaultKind::Unavailable, failure));
                }
                _ => {}
            }
        };
        log("stopping");
        if let Some(unfinished @ 1..) = server.map(kc3_host::Server::stop) {
            log(format_args!("warning: {unfinished} HTTP requests have not ended in time"));
        }
        drop(exporter);
        metrics.iter().for_each(|listener| listener.close());
        if let Service::Host(peers) = &*service {
            peers.close_all();
        }
        drop(service);
        failure.map_or(Ok(()), Err).and(database.close().map_err(Fault::from))?;
        log(format_args!("stopped with {} facts", database.len()));
        Ok(())
    }

    /// Refuses to leave the facts open to a network unless that was asked for.
    fn check_exposure<'a>(&self, addresses: impl IntoIterator<Item = &'a str>) -> Outcome {
        let is_guarded = self.insecure || self.secret_file.is_some();
        match addresses.into_iter().filter(|_| !is_guarded).find(|address| !is_loopback(address)) {
            Some(open) => Err(Fault::new(
                FaultKind::Io,
                format!("{open} is not on loopback, and there is no secret"),
            )
            .with_hint(
                "give --secret-file, or --insecure to let anyone there read and change the facts",
            )),
            None => Ok(()),
        }
    }

    fn start_host(
        &self,
        secret: Option<Secret>,
    ) -> Outcome<(Database, Service, Option<SocketAddr>)> {
        let listen = self.listen.as_deref().unwrap_or(DEFAULT_ADDRESS);
        cluster::address(listen)
            .map_err(|cause| Fault::new(FaultKind::Io, format!("--listen {listen}: {cause}")))?;
        self.check_exposure(self.peer.iter().map(String::as_str).chain([listen]))?;
        // A port for peers that nobody asked for would let this machine's users past the tokens.
        let listens = self.listen.is_some() || self.http.http.is_none();
        let listener = listens.then(|| kc3_net::listen(listen)).transpose()?;
        let sync = if matches!(self.sync, Flush::Commit) { Sync::Commit } else { Sync::Interval };
        let database = open(&self.file, sync)?;
        log(format_args!("opened {} with {} facts", self.file.display(), database.len()));
        database.set_memory_limit(self.max_memory);
        database.on_warning(|text| log(format_args!("warning: {text}")));
        let peers = Peers::new(&database, |event| log(event));
        secret.into_iter().for_each(|secret| peers.set_secret(secret));
        listener.iter().try_for_each(|listener| peers.serve(listener.clone()))?;
        self.peer.iter().try_for_each(|address| peers.connect_eventually(address))?;
        Ok((database, Service::Host(peers), listener.map(|it| it.local_addr())))
    }

    fn start_member(
        &self,
        id: u64,
        secret: Option<Secret>,
    ) -> Outcome<(Database, Service, Option<SocketAddr>)> {
        let mut members = BTreeMap::new();
        for (id, address) in &self.member {
            if members.insert(*id, address.clone()).is_some() {
                return Err(Fault::new(FaultKind::Type, format!("member {id} is given twice")));
            }
        }
        self.check_exposure(members.values().chain(&self.listen).map(String::as_str))?;
        let beside = self.file.with_added_extension("cluster");
        let (database, folder) = match self.file.is_file() {
            true => (read_contents(&self.file)?.database, beside),
            // The seed may be removed once it has served.
            false if beside.is_dir() && !self.file.exists() => (Database::new(), beside),
            false => (Database::new(), self.file.clone()),
        };
        log(format_args!("member {id} in {}", folder.display()));
        let mut config = Config::new(id, members, folder);
        (config.secret, config.listen) = (secret, self.listen.clone());
        config.like = self.file.is_file().then(|| self.file.clone());
        let member = Cluster::start(&database, config, |event| log(event))?;
        let address = member.address();
        Ok((database, Service::Member(member), Some(address)))
    }
}
