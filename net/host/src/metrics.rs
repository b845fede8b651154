//! Prometheus's text format, and a small server for it.

use crate::network::Network;
use kc3_cluster::Status;
use kc3_facts::{Database, Subscription};
use kc3_net::http::{Connection, Limits, Response};
use kc3_net::peer::{PeerStatus, Peers};
use kc3_net::socket::{Listener, Stream};
use kc3_scheduler::block_on;
use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Scrapes that are answered at once. Each has a thread.
const SCRAPERS: usize = 4;
const SCRAPE_TIME: Duration = Duration::from_secs(2);

/// `{name="value"}`.
pub fn label(name: &str, value: &str) -> String {
    let value = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
    format!("{{{name}=\"{value}\"}}")
}

#[derive(Default)]
pub struct Page(pub(crate) String);

impl Page {
    pub fn family(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, u64)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP kc3_{name} {help}\n# TYPE kc3_{name} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(self.0, "kc3_{name}{labels} {value}");
        }
    }

    pub fn one(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, help, [(String::new(), value)]);
    }

    fn peers(&mut self, peers: &Peers) {
        let (status, traffic) = (peers.status(), peers.traffic());
        // A peer that connects has a new port each time, so those of one host share a series.
        let label_of = |peer: &PeerStatus| {
            let host = peer.address.parse::<SocketAddr>().ok().filter(|_| !peer.dialed);
            let name = host.map_or_else(|| peer.address.clone(), |host| host.ip().to_string());
            label("peer", &name)
        };
        let each = |value: fn(&PeerStatus) -> u64| {
            let mut greatest: BTreeMap<String, u64> = BTreeMap::new();
            for peer in &status {
                let sample = greatest.entry(label_of(peer)).or_default();
                *sample = value(peer).max(*sample);
            }
            greatest
        };
        self.one(
            "peers",
            "Peers that are connected.",
            status.iter().filter(|it| it.connected).count() as u64,
        );
        self.family(
            "peer_connected",
            "Whether the peer is connected.",
            each(|it| it.connected.into()),
        );
        self.family(
            "peer_lag_transactions",
            "Transactions that the peer has not confirmed.",
            each(|it| it.lag),
        );
        self.one(
            "sent_bytes_total",
            "Bytes of changes sent to peers.",
            traffic.bytes_sent.load(Relaxed),
        );
        self.one(
            "received_bytes_total",
            "Bytes received from peers.",
            traffic.bytes_received.load(Relaxed),
        );
        self.one("links_total", "Links made.", traffic.links_made.load(Relaxed));
        self.one(
            "links_refused_total",
            "Connections turned away.",
            traffic.links_refused.load(Relaxed),
        );
    }

    fn member(&mut self, status: &Status) {
        self.one(
            "cluster_is_leader",
            "Whether this member leads.",
            (status.role == "leader").into(),
        );
        self.one(
            "cluster_has_leader",
            "Whether this member knows a leader.",
            status.leader.is_some().into(),
        );
        self.one("cluster_term", "The Raft term.", status.term);
        self.one("cluster_applied_index", "The last entry applied.", status.applied);
        self.one("cluster_voters", "Members that vote.", status.voters.len() as u64);
    }
}

/// The metrics of one database.
pub struct Exporter {
    database: Database,
    pub(crate) network: Box<dyn Fn() -> Network + Send + Sync>,
    commits: Arc<AtomicU64>,
    _counting: Subscription,
}

impl Exporter {
    pub fn new(database: &Database, network: impl Fn() -> Network + Send + Sync + 'static) -> Self {
        let commits = Arc::new(AtomicU64::new(0));
        let counter = commits.clone();
        let _counting = database.subscribe([None; 3], move |_, _| {
            counter.fetch_add(1, Relaxed);
            true
        });
        Self { database: database.clone(), network: Box::new(network), commits, _counting }
    }

    pub fn page(&self) -> Page {
        let mut page = Page::default();
        page.one("facts", "Facts in the database.", self.database.len() as u64);
        page.one("memory_bytes", "About the bytes that the facts take.", self.database.memory());
        page.one(
            "commits_total",
            "Transactions that changed the facts.",
            self.commits.load(Relaxed),
        );
        if let Some(Ok(bytes)) = self.database.file_size() {
            page.one("file_bytes", "The size of the database's file.", bytes);
        }
        match (self.network)() {
            Network::Peers(peers) => page.peers(&peers),
            Network::Member(status) => page.member(&status),
            Network::Alone => {}
        }
        page
    }
}

async fn answer(stream: Stream, page: &impl Fn() -> Page) {
    let limits = Limits {
        body_bytes: 0,
        idle_time: SCRAPE_TIME,
        read_time: SCRAPE_TIME,
        ..Limits::default()
    };
    let mut connection = Connection::new(stream, limits);
    let Some(request) = connection.next_request().await else { return };
    let response = match (request.method.as_str(), request.path.as_str()) {
        ("GET" | "HEAD", "/metrics" | "/") => Response::text(200, page().0),
        ("GET" | "HEAD", _) => Response::text(404, "The metrics are at /metrics.\n"),
        _ => {
            let mut refusal = Response::text(405, "The metrics are read with GET.\n");
            refusal.add_header(b"Allow", b"GET, HEAD").expect("the header is well formed");
            refusal
        }
    };
    connection.close_after_response();
    connection.respond(response).await;
}

/// Answers in the background until the listener is closed.
pub fn serve(
    listener: Arc<Listener>,
    page: impl Fn() -> Page + Send + Sync + 'static,
) -> std::io::Result<()> {
    let page = Arc::new(page);
    for _ in 0..SCRAPERS {
        let (listener, page) = (listener.clone(), page.clone());
        std::thread::Builder::new().name("kc3-metrics".into()).spawn(move || {
            while !listener.is_closed() {
                match block_on(listener.accept()) {
                    Ok(stream) => block_on(answer(stream, &*page)),
                    Err(_) => std::thread::sleep(SCRAPE_TIME),
                }
            }
        })?;
    }
    Ok(())
}
