//! What is bounded by bytes, and the limit on memory.

use kc3_facts::Error;

use super::*;

fn page(revision: i64) -> [Value; 3] {
    [value(":page"), value(":is"), Value::tuple([revision.into(), "x".repeat(30_000).into()])]
}

#[test]
fn a_file_stays_small_however_large_values_come_to_be_dead() {
    let ways: [fn(&Database, i64); 4] = [
        |db, n| db.replace(page(n)).unwrap(),
        |db, n| {
            db.transaction(|tx| tx.add(page(0)).and_then(|()| tx.replace(ints([-1, 0, n]))))
                .unwrap()
        },
        |db, n| {
            let [subject, predicate, large] = page(n);
            let fact = [large, predicate, subject];
            db.add(fact.clone()).and_then(|()| db.remove(fact)).unwrap();
        },
        |db, n| {
            db.replace([
                value(":page"),
                0.into(),
                kc3_lang::Sym::new(&format!("{:30000}", n % 2)).into(),
            ])
            .unwrap()
        },
    ];
    for (number, way) in ways.into_iter().enumerate() {
        let disk = SimulatedDisk::default();
        let db = open(&disk);
        db.transaction(|tx| (0..3000).try_for_each(|n| tx.add(ints([n, 0, n])))).unwrap();
        (0..100).for_each(|n| way(&db, n));
        db.close().unwrap();
        let size = disk.contents(path()).unwrap().len();
        assert!(size < 300_000, "way {number}: {size}");
    }
}

#[test]
fn the_history_for_peers_is_bounded_by_bytes() {
    let (db, peer) = (Database::new(), Database::new());
    replicas::exchange(&db, &peer);
    (0..300).for_each(|n| db.replace(page(n)).unwrap());
    assert!(db.bookkeeping().history < 150, "{:?}", db.bookkeeping());
    replicas::exchange(&db, &peer);
}

#[test]
fn large_values_are_freed_soon_after_their_facts() {
    let db = Database::new();
    // Only the test and a large value that is still in memory hold a marker.
    let markers: Vec<Value> = (0..60).map(|n| Value::tuple([n.into()])).collect();
    for marker in &markers {
        let large = Value::tuple([marker.clone(), "x".repeat(1 << 20).into()]);
        db.replace([0.into(), 0.into(), large]).unwrap();
    }
    let kept = markers.iter().filter(|marker| !marker.is_unique()).count();
    assert!(kept < 10, "{kept}");
}

#[test]
fn past_its_limit_a_database_refuses_writes_and_still_reads_and_removes() {
    for db in [Database::new(), open(&SimulatedDisk::default())] {
        db.set_memory_limit(Some(100_000));
        let added = (0..).take_while(|n| db.add(page(*n)).is_ok()).count();
        assert!(added == 3 && (90_000..100_000).contains(&db.memory()), "{added}, {}", db.memory());
        assert!(
            matches!(db.replace(page(9)), Err(Error::Limit(text)) if text.contains("100000 bytes"))
        );
        let mut endless = db.begin(().into());
        assert!((0..200).any(|n| endless.add(ints([n, 0, 0])).is_err()));
        db.set_memory_limit(Some(1));
        (0..3).for_each(|n| db.remove(page(n)).unwrap());
        assert_eq!((db.len(), db.memory()), (0, 0));
        db.set_memory_limit(None);
        db.add(page(0)).unwrap();
    }
}

#[test]
fn the_limit_holds_for_open_transactions_together_and_for_peers() {
    let (db, peer) = (Database::new(), Database::new());
    db.set_memory_limit(Some(50_000));
    let [mut first, mut second] = [0, 1].map(|n| {
        let mut tx = db.begin(().into());
        tx.add(page(n)).map(|()| tx).unwrap()
    });
    assert!(first.commit().is_ok() && matches!(second.commit(), Err(Error::Limit(_))));
    peer.add(page(2)).unwrap();
    let (mut feed, _) = peer.replica().unwrap().link(Default::default());
    let (chunk, last) = replicas::bytes(feed.next(Waker::noop()).unwrap()).remove(0);
    assert!(matches!(
        db.replica().unwrap().link(Default::default()).1.receive(&chunk, last),
        Err(Error::Limit(_))
    ));
}

#[test]
fn memory_is_counted_alike_after_a_load_a_merge_a_dump_and_a_log() {
    let (disk, peer) = (SimulatedDisk::default(), Database::new());
    let db = open(&disk);
    db.transaction(|tx| {
        (0..2100).try_for_each(|n| tx.add([n.into(), 0.into(), Value::tuple([n.into()])]))
    })
    .unwrap();
    db.compact().and_then(|()| db.replace(page(1))).and_then(|()| db.replace(page(2))).unwrap();
    replicas::exchange(&db, &peer);
    let memory = db.memory();
    drop(db);
    assert_eq!((open(&disk).memory(), peer.memory()), (memory, memory));
}

#[test]
fn nonsense_from_a_peer_is_refused_before_its_message_ends() {
    const REMOTE: u8 = 3;
    const MERGE: u8 = 4;
    let origin = [19, 7, 1, 9, 0];
    let cases: [(&[u8], &[u8]); 7] = [
        (&[], &[16, 0, 0, 0, 0]),
        (&[1], &[16, 0, 0, 0, 0]),
        (&[REMOTE], &[23, 8, 0, 1, 0, 0, 0]),
        (&[&[REMOTE], &origin[..]].concat(), &[23, 8, 0, 1, 0, 0, 0]),
        (&[&[REMOTE], &origin[..]].concat(), &[25, 0, 1, 1]),
        (&[&[MERGE], &origin[..]].concat(), &[22, 0, 1]),
        (&[MERGE], &origin),
    ];
    for (start, repeated) in cases {
        let (_, mut inbox) = Database::new().replica().unwrap().link(Default::default());
        assert!(
            [start, repeated, repeated].iter().any(|chunk| inbox.receive(chunk, false).is_err()),
            "{start:?} {repeated:?}"
        );
    }
}

#[test]
fn each_subscriber_hears_once_of_each_fact_that_it_matches() {
    let (db, (sender, heard)) = (Database::new(), std::sync::mpsc::channel());
    let subscribe = |name: i64, pattern: [Option<i64>; 3]| {
        let (sender, terms) = (sender.clone(), pattern.map(|term| term.map(Value::from)));
        db.subscribe(terms.each_ref().map(Option::as_ref), move |added, _| {
            sender.send((name, shown(added))).is_ok()
        })
    };
    let others: Vec<_> = (10..200).map(|n| subscribe(n, [Some(n), None, None])).collect();
    let (by_object, gone) = (subscribe(1, [None, None, Some(2)]), subscribe(2, [None; 3]));
    assert!(by_object.also([Some(&1.0.into()), None, None]));
    drop(gone);
    db.transaction(|tx| {
        [[1, 0, 2], [1, 0, 3], [4, 0, 4], [10, 0, 0]]
            .into_iter()
            .try_for_each(|it| tx.add(ints(it)))
    })
    .unwrap();
    let expected = [(10, "{10, 0, 0}".to_owned()), (1, "{1, 0, 2} {1, 0, 3}".to_owned())];
    assert_eq!(heard.try_iter().collect::<Vec<_>>(), expected);
    drop(others);
}

#[test]
fn a_peer_at_its_limit_takes_a_state_that_fits_though_the_way_to_it_does_not() {
    let (db, peer) = (Database::new(), Database::new());
    db.set_memory_limit(Some(100_000));
    (0..3).for_each(|n| peer.add(page(n)).unwrap());
    replicas::exchange(&db, &peer);
    let (own, theirs) = (db.replica().unwrap(), peer.replica().unwrap());
    let link = || {
        let ((mut feed, _), (_, mut inbox)) = (theirs.link(own.seen()), own.link(theirs.seen()));
        if own.wants_state() {
            feed.start_with_state();
        }
        let mut chunks = std::iter::from_fn(|| feed.next(Waker::noop())).flat_map(replicas::bytes);
        chunks.try_for_each(|(chunk, last)| inbox.receive(&chunk, last))
    };
    (3..6).for_each(|n| peer.add(page(n)).unwrap());
    assert!(link().is_err() && link().is_err());
    (0..3).for_each(|n| peer.remove(page(n)).unwrap());
    assert!(link().is_ok() && all(&db) == all(&peer) && !own.wants_state());
}

#[test]
fn a_message_past_twice_the_limit_is_refused_before_its_end() {
    let (db, peer) = (Database::new(), Database::new());
    db.set_memory_limit(Some(100_000));
    (0..20).for_each(|n| peer.add(page(n)).unwrap());
    let (mut feed, _) = peer.replica().unwrap().link(Default::default());
    let (chunk, last) = replicas::bytes(feed.next(Waker::noop()).unwrap()).remove(0);
    let outcome = db.replica().unwrap().link(Default::default()).1.receive(&chunk, last);
    assert!(!last && matches!(outcome, Err(Error::Limit(_))));
}

#[test]
fn all_orders_agree_after_more_single_changes_than_the_indexes_take_one_by_one() {
    let (db, mut random) = (Database::new(), fastrand::Rng::with_seed(1));
    let fact = |s: i64, o: i64| [s.into(), 0.into(), o.into()];
    db.transaction(|it| (0..12_000).try_for_each(|s| it.add(fact(s, 0)))).unwrap();
    let by_subject = || db.matches([None; 3]).filter(|it| *it.object() == 0.into()).count();
    for only_removes in [false, true] {
        for s in 0..12_000 {
            match random.u8(..3) {
                _ if only_removes => db.remove(fact(s, 0)),
                0 => db.add(fact(s, 1)),
                change => db.replace(fact(s, i64::from(change) - 1)),
            }
            .unwrap();
        }
        assert_eq!(db.count([None, Some(&0.into()), None]), db.len());
        assert_eq!(db.matches([None, None, Some(&0.into())]).count(), by_subject());
    }
}
