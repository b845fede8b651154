//! Each kind of fault at each operation of the disk, in a workload that does all that files do.

use kc3_facts::file::{self, Disk, DiskFault, RecordFile};

use super::*;

const FAULTS: [DiskFault; 5] = [
    DiskFault::PowerLoss,
    DiskFault::OneError,
    DiskFault::LastingError,
    DiskFault::FailedFlush,
    DiskFault::Full,
];
const SEEDS: u64 = 4;

fn backup() -> &'static Path {
    Path::new("backups/copy.facts")
}

/// Transaction `n` is two facts, which span several sectors.
fn commit(db: &Database, n: usize) -> bool {
    let half = |half: i64| [n.into(), half.into(), "x".repeat(500).into()];
    db.transaction(|tx| tx.add(half(0)).and_then(|()| tx.add(half(1)))).is_ok()
}

/// How many transactions there are. They must be whole, and without a gap.
fn transactions(db: &Database) -> usize {
    let numbers: Vec<i64> = db.matches(ALL).filter_map(|fact| fact.subject().as_int()).collect();
    assert!(
        numbers.len().is_multiple_of(2) && numbers.iter().zip(0..).all(|(n, at)| *n == at / 2),
        "{numbers:?}"
    );
    numbers.len() / 2
}

#[derive(Debug, Default)]
struct Told {
    acknowledged: usize,
    durable: usize,
    in_backup: Option<usize>,
}

/// Goes on after errors, as a program may.
fn work(disk: &SimulatedDisk, sync: Sync) -> Told {
    let (options, mut told) = (on(disk, sync), Told::default());
    for session in 0..2 {
        let db = Database::new();
        db.on_warning(|_| {});
        if db.open(path(), &options).is_err() {
            continue;
        }
        told.acknowledged = transactions(&db);
        told.durable = told.acknowledged;
        for step in 0..3 {
            told.acknowledged += usize::from(commit(&db, told.acknowledged));
            if sync == Sync::Commit || ((session, step) == (0, 1) && db.compact().is_ok()) {
                told.durable = told.acknowledged;
            }
            if (session, step) == (1, 0) {
                let _ = db.compact();
                told.in_backup =
                    db.save(backup(), path(), &options).ok().map(|()| told.acknowledged);
            }
        }
        if db.close().is_ok() {
            told.durable = told.acknowledged;
        }
    }
    told
}

/// Calls `trial` with a disk for each fault at each operation, until one does not strike.
fn at_each_operation(
    start: impl Fn() -> SimulatedDisk,
    trial: impl Fn(&SimulatedDisk, &str) -> bool,
) {
    for fault in FAULTS {
        let strikes = |operation: &u64| {
            let disk = start();
            disk.plan(fault, *operation);
            trial(&disk, &format!("{fault:?} at operation {operation}"))
        };
        assert!((0..).take_while(strikes).count() > 10, "{fault:?}");
    }
}

/// Loses power, and gives the disk as it may be found.
fn reboots(disk: &SimulatedDisk) -> impl Iterator<Item = SimulatedDisk> + use<> {
    let (first_seed, disk) = (disk.operations() * SEEDS, disk.restart());
    let worst = disk.as_flushed();
    (first_seed..first_seed + SEEDS).map(move |seed| disk.reboot(seed)).chain([worst])
}

fn check(disk: &SimulatedDisk, sync: Sync, case: &str) -> bool {
    let told = work(disk, sync);
    let (has_struck, killed) = (disk.has_struck(), disk.copy());
    for after in reboots(disk) {
        let found = transactions(&open(&after));
        assert!(
            (told.durable..=told.acknowledged + 1).contains(&found),
            "{case}: {found} of {told:?}"
        );
        let copy =
            after.contents(backup()).map(|_| file::read(backup(), &on(&after, sync)).unwrap());
        let in_copy = copy.map(|copy| transactions(&copy.database));
        assert!(
            told.in_backup.is_none() || in_copy == told.in_backup,
            "{case}: {in_copy:?} of {told:?}"
        );
    }
    // Only the process ends. What the next one shows must outlast a loss of power.
    let db = open(&killed);
    let shown = transactions(&db);
    assert!(shown >= told.acknowledged && commit(&db, shown), "{case}: {shown} of {told:?}");
    reboots(&killed).for_each(|after| assert_eq!(transactions(&open(&after)), shown + 1, "{case}"));
    has_struck
}

#[test]
fn no_fault_loses_what_was_acknowledged() {
    for sync in [Sync::Commit, Sync::Interval] {
        at_each_operation(SimulatedDisk::default, |disk, case| check(disk, sync, case));
    }
}

#[test]
fn no_fault_in_a_conversion_loses_the_facts_or_the_original() {
    let text = b"%{module: KC3.Facts.Dump,\n  version: 1}\nadd {:old, :n, 1}\n";
    let start = || {
        let disk = SimulatedDisk::default();
        disk.put(path(), text);
        disk
    };
    // As a process leaves it that has ended before the name of the copy was durable.
    let with_copy = || {
        let disk = start();
        let place = disk.claim(Path::new("test.facts.orig"), None).unwrap();
        let draft = place.create_draft().unwrap();
        draft
            .write_at(text, 0)
            .and_then(|()| draft.flush())
            .and_then(|()| place.rename_draft())
            .unwrap();
        disk
    };
    let trial = |disk: &SimulatedDisk, case: &str| {
        let db = Database::new();
        db.on_warning(|_| {});
        let is_acknowledged = db.open(path(), &on(disk, Sync::Commit)).is_ok() && commit(&db, 0);
        let (has_struck, killed) = (disk.has_struck(), disk.copy());
        drop(open(&killed));
        for after in reboots(disk).chain(reboots(&killed)) {
            let found = open(&after);
            assert!(
                all(&found).contains("{:old, :n, 1}")
                    && transactions(&found) >= usize::from(is_acknowledged),
                "{case}"
            );
            assert_eq!(after.contents(Path::new("test.facts.orig")).unwrap(), text, "{case}");
        }
        has_struck
    };
    at_each_operation(start, trial);
    at_each_operation(with_copy, trial);
}

#[test]
fn no_fault_loses_a_record_that_a_member_has_written_or_read() {
    let record = |n: usize| vec![n as u8 + 1; 700];
    let reopen = |disk: &SimulatedDisk| {
        let (mut file, found) = RecordFile::open(path(), &on(disk, Sync::Commit))?;
        file.resume().map(|()| (file, found.records))
    };
    at_each_operation(SimulatedDisk::default, |disk, case| {
        let mut written = 0;
        let _ = reopen(disk).and_then(|(mut file, _)| {
            (0..5).try_for_each(|n| {
                match n {
                    2 => file.rewrite(&Vec::from_iter((0..=n).map(record)))??,
                    _ => file.append(&[record(n)])?,
                }
                written += 1;
                Ok(())
            })
        });
        let (has_struck, killed) = (disk.has_struck(), disk.copy());
        let read = reopen(&killed).unwrap().1.len();
        for (disk, least) in [(disk, written), (&killed, read.max(written))] {
            for after in reboots(disk) {
                let records = reopen(&after).unwrap().1;
                assert!(
                    records.len() >= least
                        && records.into_iter().zip(0..).all(|(it, n)| it == record(n)),
                    "{case}"
                );
            }
        }
        has_struck
    });
}

#[test]
fn a_write_with_an_interval_is_flushed_without_another_call() {
    let (disk, db) = (SimulatedDisk::default(), Database::new());
    db.open(path(), &on(&disk, Sync::Interval)).unwrap();
    commit(&db, 0);
    let deadline = std::time::Instant::now() + std::time::Duration::from_secs(30);
    while transactions(&open(&disk.as_flushed())) == 0 {
        assert!(std::time::Instant::now() < deadline);
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
}

#[test]
fn a_record_whose_flush_has_failed_is_not_found_later() {
    let disk = SimulatedDisk::default();
    let mut file = RecordFile::open(path(), &on(&disk, Sync::Commit)).unwrap().0;
    file.append(&[b"kept"]).unwrap();
    disk.plan(DiskFault::FailedFlush, 0);
    assert!(file.append(&[b"refused"]).is_err());
    assert_eq!(RecordFile::read(path(), &on(&disk, Sync::Commit)).unwrap().records, [b"kept"]);
}

#[test]
fn after_a_failed_flush_of_an_interval_closing_fails() {
    let (disk, db) = (SimulatedDisk::default(), Database::new());
    db.open(path(), &on(&disk, Sync::Interval)).unwrap();
    db.on_warning(|_| {});
    disk.plan(DiskFault::FailedFlush, 0);
    commit(&db, 0);
    while !disk.has_struck() {
        std::thread::yield_now();
    }
    assert!(db.close().is_err());
}

#[test]
fn a_torn_tail_is_gone_once_it_has_been_cut() {
    let disk = SimulatedDisk::default();
    assert!(commit(&open(&disk), 0));
    let file = disk.contents(path()).unwrap();
    disk.put(path(), &file[..file.len() - 100]);
    drop(open(&disk));
    assert_eq!(file::read(path(), &on(&disk, Sync::Commit)).unwrap().torn_bytes, 0);
}
