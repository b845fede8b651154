//! Three members beside three of etcd: all durable, on loopback, with 64 clients outside them that
//! each read one of a thousand counters and write it back one higher, in a transaction.

use super::etcd::Etcd;
use super::{Bench, Target, find_program};
use crate::Result;
use crate::faults::cluster::{CHANGE, TOTAL, TRANSACTION, call, start_member};
use crate::faults::node::Node;
use crate::faults::proxy::free_address;
use crate::faults::{eventually, with_clients};
use crate::history::Outcome;
use parking_lot::Mutex;
use std::path::Path;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

const CLIENTS: u32 = 64;
const MEMBERS: usize = 3;
const COUNTERS: i64 = 1000;

/// Gives the increments a second, and their number. `increment` takes a client and a counter.
fn race(time: Duration, increment: impl Fn(usize, i64) -> Result<()> + Sync) -> Result<(f64, i64)> {
    let (done, failure) = (AtomicI64::new(0), Mutex::new(None));
    let step = |client: i64, random: &mut fastrand::Rng| {
        let outcome = increment(client as usize, random.i64(0..COUNTERS));
        outcome
            .map(|()| done.fetch_add(1, Relaxed))
            .map_err(|error| *failure.lock() = Some(error))
            .is_ok()
    };
    let rate = with_clients((CLIENTS, 1), step, || {
        std::thread::sleep(time / 5);
        let (before, began) = (done.load(Relaxed), Instant::now());
        std::thread::sleep(time);
        Ok((done.load(Relaxed) - before) as f64 / began.elapsed().as_secs_f64())
    })?;
    failure.into_inner().map_or(Ok((rate, done.into_inner())), Err)
}

fn checked((rate, done): (f64, i64), total: i64) -> Result<f64> {
    if total == done {
        Ok(rate)
    } else {
        Err(format!("{done} increments add up to {total}").into())
    }
}

fn ours(folder: &Path, time: Duration) -> Result<f64> {
    let nodes: [Node; MEMBERS] = Default::default();
    let addresses = nodes.iter().map(|_| free_address()).collect::<Result<Vec<_>>>()?;
    for (at, node) in nodes.iter().enumerate() {
        start_member(node, CLIENTS.div_ceil(MEMBERS as u32), at, folder, addresses.clone())?;
    }
    let total = |node| {
        let ask = || call(node, TRANSACTION, &[[TOTAL, 0, 0]]).ok()?.2.concat().pop();
        eventually(ask).ok_or("the cluster does not answer")
    };
    nodes.iter().try_for_each(|node| total(node).map(drop))?;
    let increment = |client: usize, counter| match call(
        &nodes[client % MEMBERS],
        TRANSACTION,
        &[[CHANGE, counter, 1]],
    )? {
        (Outcome::Committed, ..) => Ok(()),
        _ => Err("a commit failed".into()),
    };
    checked(race(time, increment)?, total(&nodes[0])?)
}

fn theirs(program: &Path, folder: &Path, time: Duration) -> Result<f64> {
    let etcd = Etcd::start(program, folder, MEMBERS)?;
    let connect = |client: u32| etcd.connect(client as usize % MEMBERS).map(Mutex::new);
    let clients = (0..CLIENTS).map(connect).collect::<Result<Vec<_>>>()?;
    let measured = race(time, |client, counter| clients[client].lock().increment(counter))?;
    let values = (0..COUNTERS).map(|counter| Ok(clients[0].lock().get(counter)?.0));
    checked(measured, values.sum::<Result<i64>>()?)
}

pub fn run(bench: &mut Bench) -> Result<()> {
    let (time, etcd) = (Duration::from_millis(bench.scaled(4000)), find_program("etcd"));
    let (mut our_rate, mut their_rate) = (0f64, 0f64);
    for _ in 0..bench.runs {
        let folder = tempfile::tempdir_in(bench.folder())?;
        our_rate = our_rate.max(ours(folder.path(), time)?);
        if let Some(program) = &etcd {
            their_rate = their_rate.max(theirs(program, folder.path(), time)?);
        }
    }
    bench.figure(
        "transactions on three members, from 64 clients",
        our_rate,
        "a second",
        Target::None,
    );
    match etcd {
        Some(_) => bench.ratio("cluster", "etcd", our_rate / their_rate, Target::AtLeast(1.0)),
        None => println!("cluster against etcd: skipped, since etcd is not installed"),
    }
    Ok(())
}
