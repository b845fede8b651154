//! Replication, with the test as the network.

use std::task::Waker;

use kc3_facts::replica::Outgoing;

use super::*;

pub fn bytes(message: Outgoing) -> Vec<(Vec<u8>, bool)> {
    let mut chunks = Vec::new();
    let mut collect = |chunk: &[u8], last| {
        chunks.push((chunk.to_vec(), last));
        Ok(())
    };
    message.encode(&mut collect).unwrap();
    chunks
}

/// Sends `to` what it lacks, and gives how many bytes that took.
fn send(from: &Database, to: &Database) -> usize {
    let (from, to) = (from.replica().unwrap(), to.replica().unwrap());
    let ((mut feed, _), (_, mut inbox)) = (from.link(to.seen()), to.link(from.seen()));
    let chunks = std::iter::from_fn(|| feed.next(Waker::noop())).flat_map(bytes);
    chunks.inspect(|(chunk, last)| inbox.receive(chunk, *last).unwrap()).map(|c| c.0.len()).sum()
}

pub fn exchange(a: &Database, b: &Database) -> usize {
    let sent = send(a, b) + send(b, a);
    assert_eq!(all(a), all(b));
    sent
}

fn churn(db: &Database, pairs: i64) {
    for n in 0..pairs {
        db.add(ints([-1, -1, n])).and_then(|()| db.remove(ints([-1, -1, n]))).unwrap();
    }
}

#[test]
fn a_peer_that_was_away_learns_of_a_removal_however_long_ago_it_was() {
    for pairs in [0, 5000] {
        let (a, b) = (Database::new(), Database::new());
        a.add(t(":old, :n, 1")).unwrap();
        exchange(&a, &b);
        a.remove(t(":old, :n, 1")).unwrap();
        churn(&a, pairs);
        b.add(t(":new, :n, 1")).unwrap();
        exchange(&b, &a);
        assert_eq!(all(&a), "{:new, :n, 1}");
    }
}

#[test]
fn concurrent_replacements_leave_the_one_of_higher_priority_and_then_the_later() {
    let (a, b) = (Database::new(), Database::new());
    a.set_priority(1);
    for (expected, priority) in [("{:x, :is, :a}", 0), ("{:x, :is, :b}", 1)] {
        b.set_priority(priority);
        a.replace(t(":x, :is, :a")).unwrap();
        let then = std::time::SystemTime::now();
        while then.elapsed().is_ok_and(|since| since.as_micros() < 2) {}
        b.replace(t(":x, :is, :b")).unwrap();
        exchange(&a, &b);
        assert_eq!(all(&a), expected);
    }
    a.remove(t(":x, :is, :b")).unwrap();
    exchange(&a, &b);
    assert!(b.is_empty());
}

#[test]
fn an_addition_that_a_removal_had_not_seen_stays() {
    let (a, b) = (Database::new(), Database::new());
    a.add(t(":x, :n, 1")).unwrap();
    exchange(&a, &b);
    a.remove(t(":x, :n, 1")).and_then(|()| b.add(t(":x, :n, 1"))).unwrap();
    exchange(&a, &b);
    assert_eq!(a.len(), 1);
}

#[test]
fn a_restored_backup_or_a_copied_file_may_write_again() {
    let (disk, b) = (SimulatedDisk::default(), Database::new());
    let a = open(&disk);
    a.add(t(":first, :n, 1")).unwrap();
    let backup = disk.contents(path()).unwrap();
    a.remove(t(":first, :n, 1")).and_then(|()| a.add(t(":second, :n, 1"))).unwrap();
    exchange(&a, &b);
    drop(a);
    disk.put(path(), &backup);
    let a = open(&disk);
    a.add(t(":third, :n, 1")).unwrap();
    exchange(&a, &b);
    assert_eq!(all(&b), "{:second, :n, 1} {:third, :n, 1}");
}

#[test]
fn catching_up_costs_what_was_missed_also_after_restarts_and_compaction() {
    let disks = [SimulatedDisk::default(), SimulatedDisk::default()];
    let [a, b] = disks.each_ref().map(open);
    a.transaction(|tx| (0..5000).try_for_each(|n| tx.add(ints([n, 0, n])))).unwrap();
    assert!(exchange(&a, &b) > 50_000);
    (0..10).for_each(|n| a.remove(ints([n, 0, n])).unwrap());
    a.compact().unwrap();
    drop((a, b));
    let [a, b] = disks.each_ref().map(open);
    assert!(exchange(&a, &b) < 300);
    assert_eq!((exchange(&a, &b), b.len()), (0, 4990));
}

#[test]
fn a_database_with_peers_can_be_given_a_file() {
    let (a, b, disk) = (Database::new(), Database::new(), SimulatedDisk::default());
    open(&disk).add(t(":filed, :n, 1")).unwrap();
    b.add(t(":shared, :n, 1")).unwrap();
    exchange(&a, &b);
    a.open(path(), &on(&disk, Sync::Commit)).unwrap();
    b.remove(t(":shared, :n, 1")).unwrap();
    exchange(&a, &b);
    assert_eq!(all(&b), "{:filed, :n, 1}");
}

#[test]
fn bookkeeping_stays_bounded_under_churn_and_restarts() {
    let (disk, b) = (SimulatedDisk::default(), Database::new());
    for _ in 0..30 {
        exchange(&open(&disk), &b);
        churn(&b, 1000);
    }
    let kept = b.bookkeeping();
    assert!(kept.history <= 8192 && kept.origins <= 2 && kept.hidden == 0, "{kept:?}");
}

#[test]
fn five_peers_converge_on_random_schedules() {
    (0..100).for_each(|seed| kc3_facts::simulation::simulate_peers(seed).unwrap());
}
