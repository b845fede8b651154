//! Commits that wait for a flush: they are validated, and not applied yet.

use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use kc3_facts::{Error, Transaction};

use super::*;

/// Starts a commit of `{1, 0, 0}`, whose flush lasts until the sender is dropped.
fn hold_a_flush(disk: &SimulatedDisk, db: &Database) -> (Transaction, Sender<()>) {
    let ((entered, has_entered), (release, released)) = (channel(), channel());
    disk.before_next_flush(move || _ = (entered.send(()), released.recv()));
    let mut tx = db.begin(().into());
    tx.add(ints([1, 0, 0])).unwrap();
    assert!(tx.poll_commit(&mut cx()).is_pending());
    has_entered.recv().unwrap();
    (tx, release)
}

#[test]
fn of_two_in_one_group_that_find_a_fact_absent_one_adds_it() {
    let disk = SimulatedDisk::default();
    let db = open(&disk);
    let (_earlier, release) = hold_a_flush(&disk, &db);
    let [mut first, mut second] = [1, 2].map(|object| {
        let mut tx = db.begin(().into());
        assert_eq!(tx.count([Some(&2.into()), None, None]).unwrap(), 0);
        tx.add(ints([2, 0, object])).unwrap();
        assert!(tx.poll_commit(&mut cx()).is_pending());
        tx
    });
    drop(release);
    assert!(first.commit().is_ok() && matches!(second.commit(), Err(Error::Conflict)));
}

#[test]
fn the_holder_of_the_token_does_not_read_past_a_commit_that_is_being_flushed() {
    let disk = SimulatedDisk::default();
    let db = open(&disk);
    let (_earlier, release) = hold_a_flush(&disk, &db);
    let (tell, told) = channel();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut holder = db.begin(().into());
            tell.send(holder.make_irrevocable().and_then(|()| holder.count(ALL)).unwrap())
        });
        let early = told.recv_timeout(Duration::from_millis(100));
        drop(release);
        assert_eq!(early.or_else(|_| told.recv()), Ok(1));
    });
}

#[test]
fn a_commit_beside_a_compaction_is_in_the_new_file() {
    let disk = SimulatedDisk::default();
    let db = open(&disk);
    let writer = db.clone();
    disk.before_next_flush(move || writer.add(ints([1, 0, 0])).unwrap());
    db.compact().unwrap();
    assert_eq!(all(&open(&disk.as_flushed())), "{1, 0, 0}");
}
