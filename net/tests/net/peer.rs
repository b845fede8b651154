use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use kc3_facts::Database;
use kc3_lang::Value;
use kc3_net::peer::{Event, Peers};
use kc3_net::secure::{self, Link, Purpose, Secret};
use kc3_net::socket::Listener;

const LONG: Duration = Duration::from_secs(60);

struct Host {
    db: Database,
    peers: Peers,
    address: String,
    events: Receiver<Event>,
}

impl Host {
    fn at(address: &str, db: Database, secret: Option<&str>) -> Host {
        let (sender, events) = channel();
        let peers = Peers::new(&db, move |event| _ = sender.send(event.clone()));
        secret.into_iter().for_each(|secret| peers.set_secret(Secret::new(secret.as_bytes())));
        let listener = Arc::new(Listener::bind_address(address.parse().unwrap()).unwrap());
        let address = listener.local_addr().to_string();
        peers.serve(listener).unwrap();
        Host { db, peers, address, events }
    }

    fn new(secret: Option<&str>) -> Host {
        Host::at("127.0.0.1:0", Database::new(), secret)
    }

    fn next_trouble(&self) -> String {
        loop {
            if let Event::Lost { cause, .. } | Event::Failed { cause, .. } =
                self.events.recv_timeout(LONG).unwrap()
            {
                return cause;
            }
        }
    }

    /// A link on which the test plays a peer that has seen nothing.
    fn raw_link(&self, protocol: u8) -> Link {
        let stream = TcpStream::connect(&self.address).unwrap();
        let mut link = secure::connect(stream, Purpose::Peer, None).unwrap();
        link.write_all(&[3, 0, 0, 0, 1, protocol, 7, 0]).unwrap();
        link
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.peers.close_all();
    }
}

fn fact(n: i64) -> [Value; 3] {
    [n, 0, 0].map(Value::from)
}

fn eventually(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + LONG;
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never held");
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[test]
fn a_ring_relays_each_transaction_once_and_then_falls_quiet() {
    let hosts = [(); 4].map(|()| Host::new(Some("word")));
    (0..4).for_each(|n| hosts[n].peers.connect(&hosts[(n + 1) % 4].address).unwrap());
    let (sender, heard) = channel();
    let _listening =
        hosts[2].db.subscribe([None; 3], move |added, _| sender.send(added.len()).is_ok());
    for n in 0..50 {
        hosts[0].db.transaction(|tx| tx.add(fact(n)).and_then(|()| tx.add(fact(-1 - n)))).unwrap();
    }
    assert!(hosts.iter().all(|host| host.peers.sync(LONG)));
    assert_eq!(heard.try_iter().collect::<Vec<_>>(), [2; 50]);
    assert!(hosts.iter().all(|host| host.peers.status().iter().all(|p| p.connected && p.lag == 0)));
}

#[test]
fn a_lost_link_is_made_again_and_both_sides_catch_up() {
    let (a, b) = (Host::new(None), Host::new(None));
    b.db.add(fact(1)).unwrap();
    b.peers.connect(&a.address).unwrap();
    assert!(a.peers.sync(LONG));
    a.peers.close_all();
    b.next_trouble();
    a.db.remove(fact(1)).and_then(|()| b.db.add(fact(2))).unwrap();
    assert!(matches!(&b.peers.status()[..], [peer] if !peer.connected && peer.lag == 1));
    let a = Host::at(&a.address, a.db.clone(), None);
    eventually(|| b.peers.status()[0].connected);
    assert!(b.peers.sync(LONG));
    for host in [&a, &b] {
        assert_eq!(
            host.db.matches([None; 3]).map(|f| f.to_string()).collect::<String>(),
            "{2, 0, 0}"
        );
    }
}

#[test]
fn closing_sends_what_is_pending() {
    let (a, b) = (Host::new(None), Host::new(None));
    b.peers.connect(&a.address).unwrap();
    (0..3000).for_each(|n| b.db.add(fact(n)).unwrap());
    b.db.add([0.into(), 1.into(), "long ".repeat(600_000).into()]).unwrap();
    b.peers.close_all();
    assert_eq!((a.db.len(), b.peers.status().len()), (3001, 0));
}

#[test]
fn a_wrong_or_missing_secret_moves_no_fact() {
    for secrets in [[Some("one"), Some("two")], [Some("one"), None], [None, Some("two")]] {
        let [a, b] = secrets.map(Host::new);
        a.db.add(fact(1)).and_then(|()| b.db.add(fact(2))).unwrap();
        let errors = [b.peers.connect(&a.address).unwrap_err().to_string(), a.next_trouble()];
        assert!(errors.iter().all(|error| error.contains("secret")));
        assert_eq!((a.db.len(), b.db.len()), (1, 1));
    }
}

#[test]
fn another_protocol_and_a_link_to_oneself_are_clear_errors() {
    let host = Host::new(None);
    let _link = host.raw_link(9);
    assert_eq!(host.next_trouble(), "the peer has replication protocol 9, and this host 1");
    assert!(
        host.peers.connect(&host.address).unwrap_err().to_string().contains("this very database")
    );
}

#[test]
fn a_frame_that_claims_4_gib_ends_its_link() {
    let host = Host::new(None);
    let mut link = host.raw_link(1);
    link.write_all(&[0xff, 0xff, 0xff, 0xff, 2]).unwrap();
    assert_eq!(host.next_trouble(), "the other end sent nonsense: a frame of 4294967295 bytes");
}

#[test]
fn a_peer_that_stops_reading_holds_up_nobody_and_costs_no_memory() {
    let (a, b) = (Host::new(None), Host::new(None));
    let stalled = a.raw_link(1);
    b.peers.connect(&a.address).unwrap();
    for n in 0..12_000 {
        a.db.replace([0.into(), 0.into(), format!("{n:1000}").into()]).unwrap();
    }
    assert!(b.peers.sync(LONG));
    assert_eq!(b.db.first([None; 3]).unwrap().terms(), a.db.first([None; 3]).unwrap().terms());
    assert!(a.db.bookkeeping().history <= 8192);
    drop(stalled);
}

#[test]
fn mutated_frames_never_stop_a_host() {
    let (source, host) = (Host::new(None), Host::new(None));
    (0..20).for_each(|n| source.db.replace([n.into(), "p".into(), (n as f64).into()]).unwrap());
    let mut link = source.raw_link(1);
    let mut recorded = vec![0; 400];
    link.read_exact(&mut recorded).unwrap();
    drop(link);
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let mut bytes = recorded.clone();
        (0..random.u8(1..4)).for_each(|_| bytes[random.usize(0..400)] = random.u8(..));
        let stream = TcpStream::connect(&host.address).unwrap();
        let mut link = secure::connect(stream, Purpose::Peer, None).unwrap();
        let _ =
            link.write_all(&bytes).and_then(|()| link.stream().shutdown(std::net::Shutdown::Write));
        let _ = link.read_to_end(&mut Vec::new());
    }
    let traffic = host.peers.traffic();
    let count =
        |counter: &std::sync::atomic::AtomicU64| counter.load(std::sync::atomic::Ordering::Relaxed);
    // A thread that had panicked would not have told of its link's end.
    (0..count(&traffic.links_made)).for_each(|_| {
        while !matches!(host.events.recv_timeout(LONG).unwrap(), Event::Lost { .. }) {}
    });
    let fresh = Host::new(None);
    fresh.db.add(fact(-1)).and_then(|()| fresh.peers.connect(&host.address)).unwrap();
    eventually(|| host.db.first([Some(&(-1).into()), None, None]).is_some());
}

#[test]
fn a_sync_waits_for_a_peer_that_is_dialed_and_away() {
    let (a, b) = (Host::at("127.0.0.77:0", Database::new(), None), Host::new(None));
    b.peers.connect(&a.address).unwrap();
    let (db, address) = (a.db.clone(), a.address.clone());
    drop(a);
    b.next_trouble();
    b.db.add([1, 2, 3].map(Value::from)).unwrap();
    assert!(!b.peers.sync(Duration::from_millis(20)));
    let a = Host::at(&address, db, None);
    assert!(b.peers.sync(LONG) && a.db.len() == 1);
}

#[test]
fn a_long_message_of_a_kind_that_is_short_is_refused_at_its_first_frame() {
    let host = Host::new(None);
    for (kind, first_byte) in [(5, 0), (77, 0), (2, 16)] {
        let mut link = host.raw_link(1);
        link.write_all(&[0, 0, 16, 0, kind | 0x80])
            .and_then(|()| link.write_all(&vec![first_byte; 1 << 20]))
            .unwrap();
        assert!(host.next_trouble().contains("nonsense"));
    }
}

#[test]
fn a_host_at_its_limit_gets_level_with_a_peer_that_was_past_it_and_has_removed() {
    let (host, peer) = (Host::new(None), Host::new(None));
    host.db.set_memory_limit(Some(10_000));
    peer.peers.connect(&host.address).unwrap();
    let fact = |n: i64| [n, 0, 0].map(Value::from);
    peer.db.transaction(|tx| (0..2100).try_for_each(|n| tx.add(fact(n)))).unwrap();
    assert!(host.next_trouble().contains("limit"));
    (1..2100).for_each(|n| peer.db.remove(fact(n)).unwrap());
    assert!(peer.peers.sync(LONG) && host.db.len() == 1);
}
