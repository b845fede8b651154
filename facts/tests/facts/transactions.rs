use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;
use std::time::Duration;

use kc3_facts::{Cursor, Error, Result, Term, Transaction};

use super::*;

fn commit(tx: &mut Transaction) -> Result<()> {
    kc3_facts::block_on(std::future::poll_fn(|cx| tx.poll_commit(cx)))
}

fn balance(tx: &mut Transaction, account: i64) -> Result<i64> {
    Ok(tx
        .first([Some(&account.into()), Some(&0.into()), None])?
        .unwrap()
        .object()
        .as_int()
        .unwrap())
}

/// A database in memory, and one for each way of logging.
fn each_kind(test: impl Fn(&Database)) {
    test(&Database::new());
    for sync in [Sync::Commit, Sync::Interval] {
        let db = Database::new();
        db.open(path(), &on(&SimulatedDisk::default(), sync)).unwrap();
        test(&db);
    }
}

#[test]
fn an_aborted_transaction_is_not_seen_logged_or_told() {
    each_kind(|db| {
        let (size, told) = (db.file_size().transpose().unwrap(), Arc::new(AtomicUsize::new(0)));
        let count = told.clone();
        let _subscription = db.subscribe(ALL, move |_, _| count.fetch_add(1, Relaxed) < 9);
        let mut tx = db.begin(().into());
        tx.add(t(":a, :n, 1")).and_then(|()| tx.add(t(":b, :n, 2"))).unwrap();
        assert_eq!((tx.count(ALL).unwrap(), db.len()), (2, 0));
        drop(tx);
        assert_eq!((db.len(), told.load(Relaxed)), (0, 0));
        assert_eq!(db.file_size().transpose().unwrap(), size);
    });
}

#[test]
fn an_inner_abort_leaves_the_outer_write() {
    let db = Database::new();
    let body = |tx: &mut Transaction| {
        tx.add(t(":a, :n, 1"))?;
        for undo in [
            |tx: &mut Transaction| tx.remove(t(":a, :n, 1")),
            |tx: &mut Transaction| tx.add(t(":a, :n, 1")).unwrap(),
        ] {
            tx.begin_nested();
            undo(tx);
            tx.count(ALL)?;
            tx.abort_nested();
            assert_eq!(shown(tx.matches(ALL)?), "{:a, :n, 1}");
        }
        Ok(())
    };
    db.transaction(body).unwrap();
    assert_eq!(all(&db), "{:a, :n, 1}");
}

#[test]
fn of_two_that_find_a_fact_absent_one_adds_it() {
    each_kind(|db| {
        let owner = value(":owner");
        let [mut a, mut b] = [1, 2].map(|n| {
            let mut tx = db.begin(().into());
            assert!(tx.first([None, Some(&owner), None]).unwrap().is_none());
            tx.add([n.into(), owner.clone(), true.into()]).unwrap();
            tx
        });
        commit(&mut a).unwrap();
        assert!(matches!(commit(&mut b), Err(Error::Conflict)));
        assert_eq!(db.len(), 1);
    });
}

/// The balance of each account that `owner` has.
fn balances_of(owner: i64) -> [[Term; 3]; 2] {
    let [owner, zero, one] = [owner, 0, 1].map(|n| Term::Value(n.into()));
    [[owner, one, Term::Variable(0, None)], [Term::Variable(0, None), zero, Term::Any]]
}

fn sum(mut cursor: Cursor) -> i64 {
    std::iter::from_fn(|| cursor.advance().then(|| cursor.fact()?.object().as_int())?).sum()
}

#[test]
fn a_small_join_conflicts_only_with_changes_to_what_it_read() {
    for (change, conflicts) in [([2, 0, 9], false), ([1, 0, 9], true), ([7, 1, 2], true)] {
        let db = Database::new();
        [[7, 1, 1], [1, 0, 5], [2, 0, 6]].into_iter().for_each(|it| db.add(ints(it)).unwrap());
        let mut tx = db.begin(().into());
        assert_eq!(sum(tx.query(&balances_of(7)).unwrap()), 5);
        tx.add(ints([8, 8, 8])).unwrap();
        db.add(ints(change)).unwrap();
        assert_eq!(matches!(commit(&mut tx), Err(Error::Conflict)), conflicts, "{change:?}");
    }
}

#[test]
fn a_small_join_sees_one_state_beside_a_writer() {
    let db = Database::new();
    (0..8).flat_map(|n| [[9, 1, n], [n, 0, 0]]).for_each(|it| db.add(ints(it)).unwrap());
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for round in 0..5000 {
                let set = |tx: &mut Transaction| {
                    tx.replace(ints([0, 0, round])).and_then(|()| tx.replace(ints([7, 0, -round])))
                };
                db.transaction(set).unwrap();
            }
        });
        while !writer.is_finished() {
            assert_eq!(sum(db.query(&balances_of(9))), 0);
        }
    });
}

#[test]
fn a_transaction_older_than_what_a_stripe_remembers_loses() {
    let db = Database::new();
    db.add(ints([0, 0, 5])).unwrap();
    let mut tx = db.begin(().into());
    assert_eq!(balance(&mut tx, 0).unwrap(), 5);
    tx.add(ints([1, 1, 1])).unwrap();
    db.replace(ints([0, 0, 6])).unwrap();
    (0..1000).for_each(|n| db.replace(ints([0, 1, n])).unwrap());
    assert!(matches!(commit(&mut tx), Err(Error::Conflict)));
}

#[test]
fn a_read_that_would_mix_two_states_loses_and_stays_lost() {
    let db = Database::new();
    db.transaction(|tx| (0..2).try_for_each(|n| tx.add(ints([n, 0, 5])))).unwrap();
    let mut reader = db.begin(().into());
    assert_eq!(balance(&mut reader, 0).unwrap(), 5);
    db.transaction(|tx| (0..2).try_for_each(|n| tx.replace(ints([n, 0, n * 10])))).unwrap();
    assert!(matches!(balance(&mut reader, 1), Err(Error::Conflict)));
    assert!(matches!(commit(&mut reader), Err(Error::Conflict)));
}

#[test]
fn the_token_holds_back_only_commits_that_change_what_its_holder_read() {
    each_kind(|db| {
        db.set_lock_timeout(Duration::from_millis(20));
        db.add(ints([0, 0, 5])).unwrap();
        let mut holder = db.begin("the auditor".into());
        holder.make_irrevocable().unwrap();
        assert_eq!(balance(&mut holder, 0).unwrap(), 5);
        db.add(ints([1, 0, 5])).unwrap();
        let late = db.replace(ints([0, 0, 6])).unwrap_err();
        assert!(matches!(late, Error::Timeout { .. }) && late.to_string().contains("the auditor"));
        holder.replace(ints([0, 0, 7])).unwrap();
        commit(&mut holder).unwrap();
        assert_eq!(all(db), "{0, 0, 7} {1, 0, 5}");
    });
}

#[test]
fn dropping_a_holder_or_a_waiter_passes_the_token_on() {
    let db = Database::new();
    let [mut first, mut second, mut third] = [(); 3].map(|()| db.begin(().into()));
    first.make_irrevocable().unwrap();
    first.add(t(":a, :n, 1")).unwrap();
    assert!(second.poll_irrevocable(&mut cx()).is_pending());
    assert!(third.poll_irrevocable(&mut cx()).is_pending());
    drop(second);
    assert!(third.poll_irrevocable(&mut cx()).is_pending());
    drop(first);
    assert!(matches!(third.poll_irrevocable(&mut cx()), Poll::Ready(Ok(()))));
    assert_eq!(third.count(ALL).unwrap(), 0);
}

#[test]
fn a_transaction_that_keeps_losing_gets_the_token() {
    let db = Database::new();
    db.add(ints([0, 0, 0])).unwrap();
    let (mut runs, mut rivals) = (0, Vec::new());
    let body = |tx: &mut Transaction| {
        runs += 1;
        let seen = balance(tx, 0)?;
        let mut rival = db.begin(().into());
        rival.replace(ints([0, 0, seen + 1]))?;
        let _ = rival.poll_commit(&mut cx());
        rivals.push(rival);
        tx.replace(ints([0, 0, seen + 100]))
    };
    db.transaction(body).unwrap();
    assert_eq!((runs, all(&db)), (4, "{0, 0, 103}".into()));
}

#[test]
fn threads_keep_a_total_that_every_kind_of_read_sees_whole() {
    const ACCOUNTS: i64 = 40;
    each_kind(|db| {
        db.transaction(|tx| (0..ACCOUNTS).try_for_each(|n| tx.add(ints([n, 0, 100])))).unwrap();
        let total =
            |facts: kc3_facts::Matches| facts.map(|f| f.object().as_int().unwrap()).sum::<i64>();
        let teller = |seed| {
            let mut random = fastrand::Rng::with_seed(seed);
            for round in 0..1500 {
                let (from, to) = (random.i64(0..ACCOUNTS), random.i64(0..ACCOUNTS));
                let transfer = |tx: &mut Transaction| {
                    let had = balance(tx, from)?;
                    tx.replace(ints([from, 0, had - 1]))?;
                    if round % 7 == 0 {
                        tx.make_irrevocable()?;
                    }
                    let had = balance(tx, to)?;
                    tx.replace(ints([to, 0, had + 1]))
                };
                db.transaction(transfer).unwrap();
                let seen = match round % 30 {
                    0 => total(db.matches(ALL)),
                    10 => total(db.matches([None, Some(&0.into()), None])),
                    20 => db.transaction(|tx| (0..ACCOUNTS).map(|n| balance(tx, n)).sum()).unwrap(),
                    _ => continue,
                };
                assert_eq!(seen, 100 * ACCOUNTS);
            }
        };
        std::thread::scope(|scope| (0..4).for_each(|seed| _ = scope.spawn(move || teller(seed))));
        assert_eq!(total(db.matches(ALL)), 100 * ACCOUNTS);
    });
}

#[test]
fn a_subscriber_hears_the_net_change_of_each_commit_until_it_ends() {
    let db = Database::new();
    let (sender, heard) = std::sync::mpsc::channel();
    let subscription = db.subscribe([None, Some(&value(":n")), None], move |added, removed| {
        sender.send(format!("+{} -{}", shown(added), shown(removed))).is_ok()
    });
    for terms in [":a, :n, 1", ":a, :n, 1", ":a, :other, 1", ":a, :n, 2"] {
        db.replace(t(terms)).unwrap();
    }
    drop(subscription);
    db.add(t(":b, :n, 1")).unwrap();
    assert_eq!(heard.iter().collect::<Vec<_>>(), ["+{:a, :n, 1} -", "+{:a, :n, 2} -{:a, :n, 1}"]);
}

#[test]
fn a_transaction_whose_reads_have_changed_does_not_become_irrevocable() {
    let db = Database::new();
    let mut tx = db.begin(().into());
    assert_eq!(tx.count(ALL).unwrap(), 0);
    db.add(ints([1, 0, 0])).unwrap();
    assert!(matches!(tx.make_irrevocable(), Err(Error::Conflict)));
}
