//! Commits that are withdrawn, and databases that are closed or stopped.

use std::sync::mpsc::channel;

use kc3_facts::{Error, Transaction, block_on};

use super::*;

fn writer(db: &Database, subject: i64, writes: i64) -> Transaction {
    let mut tx = db.begin(().into());
    (0..writes).for_each(|n| tx.add(ints([subject, n, n])).unwrap());
    tx
}

#[test]
fn a_commit_that_waits_for_the_token_is_withdrawn_from_another_thread() {
    for writes in [1, 2047, 2048] {
        let db = Database::new();
        let mut holder = db.begin(().into());
        holder.make_irrevocable().and_then(|()| holder.count(ALL)).unwrap();
        let mut tx = writer(&db, 1, writes);
        let gate = tx.gate();
        assert!(tx.poll_commit(&mut cx()).is_pending() && gate.close());
        drop(holder);
        assert!(matches!(tx.commit(), Err(Error::Unavailable(_))) && db.is_empty());
    }
}

#[test]
fn a_commit_that_is_with_the_disk_is_waited_for_and_one_behind_it_is_withdrawn() {
    let db = open(&SimulatedDisk::default());
    let ((entered, has_entered), (release, released)) = (channel(), channel::<()>());
    let _holds_the_log =
        db.subscribe(ALL, move |_, _| entered.send(()).is_ok() && released.recv().is_ok());
    let [mut first, mut second] = [1, 2].map(|subject| writer(&db, subject, 1));
    let gate = first.gate();
    let _ = first.poll_commit(&mut cx());
    has_entered.recv().unwrap();
    let second_waits = second.poll_commit(&mut cx()).is_pending();
    drop((first, second));
    let first_is_awaited = gate.poll_close(&mut cx()).is_pending();
    drop(release);
    block_on(std::future::poll_fn(|cx| gate.poll_close(cx)));
    db.add(ints([3, 0, 0])).unwrap();
    assert!(second_waits && first_is_awaited);
    assert_eq!(all(&db), "{1, 0, 0} {3, 0, 0}");
}

#[test]
fn the_first_write_after_closing_gets_a_warning() {
    let db = open(&SimulatedDisk::default());
    let warned = warnings(&db);
    db.close().unwrap();
    (0..2).for_each(|n| db.add(ints([n, 0, 0])).unwrap());
    let warned: Vec<String> = warned.try_iter().collect();
    assert!(
        db.len() == 2 && warned.len() == 1 && warned[0].contains("test.facts was closed"),
        "{warned:?}"
    );
}

#[test]
fn a_stopped_database_refuses_its_own_writes_and_takes_those_of_peers() {
    let (db, peer) = (Database::new(), Database::new());
    let mut begun = writer(&db, 1, 1);
    db.stop_writes();
    assert!(begun.commit().unwrap_err().to_string().contains("the process is ending"));
    peer.add(ints([2, 0, 0])).unwrap();
    replicas::exchange(&db, &peer);
    assert_eq!(all(&db), "{2, 0, 0}");
}

#[test]
fn opening_a_file_waits_for_an_irrevocable_transaction() {
    let (disk, db) = (SimulatedDisk::default(), Database::new());
    open(&disk).add(ints([1, 0, 0])).unwrap();
    db.set_lock_timeout(std::time::Duration::from_millis(1));
    let mut holder = db.begin(().into());
    holder.make_irrevocable().and_then(|()| holder.count(ALL)).unwrap();
    assert!(matches!(db.open(path(), &on(&disk, Sync::Commit)), Err(Error::Timeout { .. })));
    assert_eq!(holder.count(ALL).unwrap(), 0);
}

#[test]
fn the_wait_that_would_close_a_circle_of_databases_fails_at_once() {
    for count in [2, 3] {
        let databases: Vec<Database> = (0..count).map(|_| Database::new()).collect();
        let hold = |db: &Database| {
            let mut holder = db.begin("the holder".into());
            holder.make_irrevocable().and_then(|()| holder.count(ALL)).map(|_| holder).unwrap()
        };
        let mut holders: Vec<Transaction> = databases.iter().map(hold).collect();
        let mut inner =
            Vec::from_iter((0..count).map(|at| writer(&databases[(at + 1) % count], 1, 1)));
        inner.iter_mut().zip(&holders).for_each(|(tx, holder)| tx.set_enclosing([holder]));
        let mut last = inner.pop().unwrap();
        assert!(inner.iter_mut().all(|tx| tx.poll_commit(&mut cx()).is_pending()));
        assert!(matches!(
            last.poll_commit(&mut cx()),
            std::task::Poll::Ready(Err(Error::Deadlock { .. }))
        ));
        holders.pop();
        inner.pop().unwrap().commit().unwrap();
    }
}

#[test]
fn a_commit_stays_withdrawn_after_a_conflict_and_in_a_child() {
    let db = Database::new();
    let (mut tx, mut runs) = (db.begin(().into()), 0);
    let gate = tx.gate();
    let outcome = tx.run(|tx| {
        runs += 1;
        gate.close();
        if runs == 1 { Err(Error::Conflict) } else { tx.add(ints([1, 0, 0])) }
    });
    assert!(outcome.is_err() && db.is_empty());
    let mut parent = db.begin(().into());
    let mut child = parent.child(&Value::VOID).unwrap();
    child.add(ints([1, 0, 0])).unwrap();
    assert!(child.gate().close() && child.commit().is_err());
    drop(child);
    assert!(parent.commit().is_ok() && db.is_empty());
}

#[test]
fn a_commit_that_meets_the_opening_of_a_file_is_logged() {
    let (disk, db, (begin, begins)) = (SimulatedDisk::default(), Database::new(), channel());
    let (again, (ended, has_ended)) = (disk.clone(), channel::<()>());
    // The second flush is made with every stripe locked, so the commit cannot end before it.
    disk.before_next_flush(move || {
        again.before_next_flush(move || {
            _ = (begin.send(()), has_ended.recv_timeout(std::time::Duration::from_millis(100)))
        })
    });
    let mut tx = writer(&db, 1, 1);
    let commit = std::thread::spawn(move || (begins.recv(), tx.commit(), ended.send(())).1);
    db.open(path(), &on(&disk, Sync::Commit)).unwrap();
    commit.join().unwrap().unwrap();
    assert_eq!(all(&open(&disk.as_flushed())), "{1, 0, 0}");
}
