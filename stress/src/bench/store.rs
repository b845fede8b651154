//! The store at size, on a disk, and with peers.

use super::{Bench, Target, find_program, median, output_of};
use crate::Result;
use crate::faults::eventually;
use crate::faults::node::{Handler, Node};
use crate::faults::proxy::{Mode, Proxy};
use kc3_facts::Database;
use kc3_facts::file::{Options, Sync};
use kc3_lang::{Value, sym};
use kc3_net::peer::Peers;
use std::ops::Range;
use std::path::Path;
use std::process::Command;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(600);

/// The ways for a measured process to get its facts.
const IN_ONE: i64 = 0;
const PIECEMEAL: i64 = 1;
const FROM_FILE: i64 = 2;
/// No facts: it only writes to as much memory as they could need.
const TOUCH: i64 = 3;

/// Fact `n` of a graph in which each person has a city and knows three others.
fn fact(n: i64, size: i64) -> [Value; 3] {
    let (person, people) = (n / 4, size / 4 + 1);
    let name = |person: i64| Value::from(format!("p{}", person % people));
    match n % 4 {
        0 => [name(person), sym!("city").into(), format!("c{}", person % 100).into()],
        k => [name(person), sym!("knows").into(), name(person * [1, 7, 13][k as usize - 1] + k)],
    }
}

fn fill(database: &Database, range: Range<i64>, size: i64) -> Result<()> {
    Ok(database.transaction(|it| range.clone().try_for_each(|n| it.add(fact(n, size))))?)
}

fn timed<T>(work: impl FnOnce() -> Result<T>) -> Result<f64> {
    let began = Instant::now();
    work().map(|_kept| began.elapsed().as_secs_f64())
}

fn best(bench: &Bench, mut measure: impl FnMut() -> Result<f64>) -> Result<f64> {
    (0..bench.runs).try_fold(f64::INFINITY, |best, _| Ok(best.min(measure()?)))
}

fn opened(path: &Path, sync: Sync) -> Result<Database> {
    let (database, mut options) = (Database::new(), Options::default());
    options.sync = sync;
    database.open(path, &options)?;
    Ok(database)
}

/// A line of `/proc/self/status`, in bytes.
fn memory(field: &str) -> Result<i64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let line = status.lines().find_map(|line| line.strip_prefix(field)).ok_or("no such figure")?;
    Ok(line.trim_end_matches("kB").trim().parse::<i64>()? * 1024)
}

/// A fresh process, whose memory is that of its facts. It answers with the microseconds taken, the
/// bytes gained at the end and at the peak, and the facts.
pub fn start_node(arguments: &[&str]) -> Result<Handler> {
    let path = std::path::PathBuf::from(arguments.concat());
    Ok(Box::new(move |request| {
        let [way, size] = request.try_into()?;
        let (before, mut database) = (memory("VmRSS:")?, Database::new());
        let seconds = timed(|| match way {
            IN_ONE => fill(&database, 0..size, size),
            PIECEMEAL => {
                (0..size).step_by(100).try_for_each(|n| fill(&database, n..size.min(n + 100), size))
            }
            TOUCH => {
                drop(std::hint::black_box(vec![1u8; 250 * size as usize]));
                Ok(())
            }
            _ => opened(&path, Sync::Commit).map(|found| database = found),
        })?;
        let facts = database.snapshot().len() as i64;
        let gained = [memory("VmRSS:")? - before, memory("VmHWM:")? - before];
        if way == IN_ONE && !path.exists() {
            database.save(&path, &path, &Options::default())?;
        }
        Ok(vec![(seconds * 1e6) as i64, gained[0], gained[1], facts])
    }))
}

pub(super) fn capacity(bench: &mut Bench) -> Result<()> {
    let [small, large] = [500_000, 5_000_000].map(|size| bench.scaled(size) as i64);
    let n_log_n = |size: i64| size as f64 * (size as f64).ln();
    let folder = bench.folder().to_owned();
    let measure = |role: &str, way: i64, size: i64| -> Result<[i64; 4]> {
        let (node, path) = (Node::default(), folder.join(format!("{size}.facts")));
        node.start(1, &[role.into(), path.to_string_lossy().into()])?;
        Ok(node.ask(&[way, size])?[..].try_into()?)
    };
    for (way, what) in [
        (IN_ONE, "loaded at once"),
        (FROM_FILE, "opened from a file"),
        (PIECEMEAL, "added 100 at a time"),
    ] {
        if way != PIECEMEAL {
            // Medians, since a short run is likelier than a long one to fall in a quiet moment.
            let mut times: [Vec<f64>; 2] = Default::default();
            for _ in 0..3 * bench.runs {
                for (size, times) in [small, large].into_iter().zip(&mut times) {
                    // The host of a virtual machine takes back free memory, and is slow to give it
                    // again. Only the larger size would pay for that.
                    measure("time", TOUCH, size)?;
                    times.push(measure("time", way, size)?[0] as f64 / 1e6);
                }
            }
            let [short, long] = times.map(median);
            let growth = long / short / (n_log_n(large) / n_log_n(small));
            bench.figure(&format!("{large} facts {what}"), long, "s", Target::None);
            bench.figure(
                &format!("{what}: growth from a tenth, over n log n"),
                growth,
                "x",
                Target::AtMost(1.0),
            );
        }
        let [_, held, peak, facts] = measure("memory", way, large)?;
        let distinct_values = (large / 4 + 102) * size_of::<Value>() as i64;
        let [held, beside, peak] =
            [held, held - distinct_values, peak].map(|bytes| bytes as f64 / facts as f64);
        bench.figure(&format!("{what}: resident memory"), held, "bytes a fact", Target::None);
        bench.figure(
            &format!("{what}: beside the distinct values"),
            beside,
            "bytes a fact",
            Target::AtMost(70.0),
        );
        bench.figure(&format!("{what}: at the peak"), peak, "bytes a fact", Target::None);
    }
    Ok(())
}

const DURABLE_KC3: &str = r#"
db = Facts.open("durable.facts")
writer = fn (actor) {
  i = 0
  while i < EACH do Facts.add_tags(db, actor, i, "entry #{i}"); i = i + 1 end
}
start = Time.monotonic(:microsecond)
List.map(List.map(List.count(64), fn (actor) { Task.async(fn () { writer(actor) }) }), Task.await)
puts(Facts.count(db) * 1000000 / (Time.monotonic(:microsecond) - start))
"#;

/// SQLite has one writer at a time, so one connection that never waits for a lock is its best.
const DURABLE_PYTHON: &str = r#"
import sqlite3, sys, time
db = sqlite3.connect("durable.sqlite", isolation_level=None)
db.executescript("""pragma journal_mode=wal; pragma synchronous=full;
  create table facts (s, p, o, primary key (s, p, o)) without rowid;
  create index pos on facts (p, o, s); create index osp on facts (o, s, p);""")
count, start = int(sys.argv[1]), time.perf_counter()
for i in range(count):
    db.execute("insert into facts values (?, ?, ?)", (i % 64, i // 64, f"entry {i // 64}"))
print(count / (time.perf_counter() - start))
"#;

pub(super) fn durable(bench: &mut Bench) -> Result<()> {
    let (mut ours, mut theirs, python) = (0f64, 0f64, find_program("python3"));
    for _ in 0..bench.runs {
        let folder = tempfile::tempdir_in(bench.folder())?;
        let source = DURABLE_KC3.replace("EACH", &bench.scaled(1000).to_string());
        ours = ours.max(output_of(&mut bench.kc3s("durable", &source, &[])?)?.trim().parse()?);
        std::fs::remove_file(bench.folder().join("durable.facts"))?;
        if let Some(python) = &python {
            let mut command = Command::new(python);
            command
                .args(["-c", DURABLE_PYTHON, &bench.scaled(3000).to_string()])
                .current_dir(&folder);
            theirs = theirs.max(output_of(&mut command)?.trim().parse()?);
        }
    }
    bench.figure("durable commits from 64 actors", ours, "a second", Target::None);
    match python {
        Some(_) => bench.ratio("durable", "SQLite", ours / theirs, Target::AtLeast(10.0)),
        None => println!("durable against SQLite: skipped, since python3 is not installed"),
    }
    Ok(())
}

/// A database that serves peers on loopback, until this is dropped.
struct Host(Peers, String);

impl Host {
    fn new(database: &Database) -> Result<Self> {
        let (peers, listener) = (Peers::new(database, |_| {}), kc3_net::listen("127.0.0.1:0")?);
        peers.serve(listener.clone())?;
        Ok(Self(peers, listener.local_addr().to_string()))
    }

    /// The seconds that `database` takes to connect and become level with this host, and the bytes.
    fn level(&self, database: &Database) -> Result<(f64, u64)> {
        let peers = Peers::new(database, |_| {});
        let time = timed(|| Ok(peers.connect(&self.1).map(|()| peers.sync(PATIENCE))?));
        peers.close_all();
        Ok((time?, peers.traffic().bytes_received.load(Relaxed)))
    }
}

impl Drop for Host {
    fn drop(&mut self) {
        self.0.close_all();
    }
}

fn stalled_peer(bench: &mut Bench) -> Result<()> {
    let size = bench.scaled(300_000) as i64;
    let write =
        |database: &Database| timed(|| (0..size).try_for_each(|n| fill(database, n..n + 1, size)));
    let alone = best(bench, || write(&Database::new()))?;
    let beside = best(bench, || {
        let database = Database::new();
        let host = Host::new(&database)?;
        let (proxy, other) = (Proxy::new(&host.1)?, Peers::new(&Database::new(), |_| {}));
        other.connect(&proxy.address)?;
        proxy.set(Mode::Stall);
        // The peer is stalled only once the buffers on the way to it are full.
        database.add([sym!("filler").into(), 0.into(), "x".repeat(48 << 20).into()])?;
        eventually(|| (host.0.traffic().bytes_sent.load(Relaxed) > 0).then_some(()));
        let time = write(&database);
        drop(proxy);
        other.close_all();
        time
    })?;
    bench.figure(
        "a writer's speed with a stalled peer, over none",
        alone / beside,
        "x",
        Target::AtLeast(0.7),
    );
    Ok(())
}

fn churn(bench: &mut Bench) -> Result<()> {
    let (database, pairs) = (Database::new(), bench.scaled(1_000_000) as i64);
    database.replica()?;
    for terms in (0..pairs).map(|n| fact(n, pairs)) {
        database.add(terms.clone()).and_then(|()| database.remove(terms))?;
    }
    let kept = database.bookkeeping();
    let entries = (kept.history + kept.origins + kept.hidden) as f64;
    bench.figure(
        &format!("bookkeeping after {pairs} additions and removals"),
        entries,
        "entries",
        Target::AtMost(10_000.0),
    );
    Ok(())
}

pub(super) fn replication(bench: &mut Bench) -> Result<()> {
    stalled_peer(bench)?;
    churn(bench)?;
    let mut catch_ups = Vec::new();
    for size in [100_000, 1_000_000].map(|size| bench.scaled(size) as i64) {
        let (source, path) = (Database::new(), bench.folder().join(format!("peer-{size}.facts")));
        fill(&source, 0..size, size)?;
        source.save(&path, &path, &Options::default())?;
        let (host, mut copy) = (Host::new(&source)?, Database::new());
        let opening = best(bench, || timed(|| opened(&path, Sync::Commit)))?;
        let taking = best(bench, || {
            copy = Database::new();
            Ok(host.level(&copy)?.0)
        })?;
        let (mut times, mut sent) = (Vec::new(), 0);
        for round in 0..21 {
            (0..10).try_for_each(|n| source.replace([n, -1, round].map(Value::from)))?;
            let (time, bytes) = host.level(&copy)?;
            times.push(time);
            sent += bytes;
        }
        if copy.len() != source.len() {
            return Err("the peer did not get every fact".into());
        }
        catch_ups.push((median(times), sent as f64));
        if catch_ups.len() == 2 {
            bench.figure(&format!("a new peer takes {size} facts"), taking, "s", Target::None);
            bench.figure(
                "  over opening them from a file",
                taking / opening,
                "x",
                Target::AtMost(2.0),
            );
        }
    }
    let [small, large] = [catch_ups[0], catch_ups[1]];
    bench.figure("connecting and catching up on ten changes", large.0 * 1e3, "ms", Target::None);
    bench.figure(
        "  its time over that with a tenth of the facts",
        large.0 / small.0,
        "x",
        Target::AtMost(1.5),
    );
    bench.figure(
        "  its bytes over those with a tenth of the facts",
        large.1 / small.1,
        "x",
        Target::AtMost(1.1),
    );
    Ok(())
}
