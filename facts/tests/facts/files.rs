use kc3_facts::Error;
use kc3_facts::file::{self, DiskFault};

use super::*;

/// One value of each kind that a file can hold.
pub const VALUES: &str = r#"void, true, -7, (U64) 7, (S8) -1, 1267650600228229401496703205376,
    (Integer) 5, 3/3, -1/3, 0.1, (F32) 1.5, (F128) 1.5, 1 +i 2, 'é', :sym, Foo.Bar, "short",
    "a string too long to be inline \xFF", [], [1, 2 | 3], {1, {2, []}}, %{b: 1, a: 2}, %{1 => 2},
    %Point{x: 1, y: 2}, %Time{tv_sec: 1, tv_nsec: 2}, (U8[]) {{1, 2}, {3, 4}}, name, f(x + 1)"#;

pub fn fill_with_values(db: &Database) {
    for (n, object) in value(&format!("[{VALUES}]")).items().enumerate() {
        db.add([n.into(), value(":holds"), object.clone()]).unwrap();
    }
}

pub fn assert_identical(a: &Database, b: &Database) {
    assert_eq!(all(a), all(b));
    assert!(a.matches(ALL).zip(b.matches(ALL)).all(|(a, b)| a.object().identical(b.object())));
}

/// A file of ten transactions of two facts, and its size after each.
fn ten_transactions() -> (Vec<u8>, Vec<u64>) {
    let disk = SimulatedDisk::default();
    let db = open(&disk);
    let commit = |n| {
        db.transaction(|tx| tx.add(ints([n, 0, 1])).and_then(|()| tx.add(ints([n, 1, 1]))))
            .unwrap();
        db.file_size().unwrap().unwrap()
    };
    let sizes = (0..10).map(commit).collect();
    db.close().unwrap();
    (disk.contents(path()).unwrap(), sizes)
}

fn disk_with(bytes: &[u8]) -> SimulatedDisk {
    let disk = SimulatedDisk::default();
    disk.put(path(), bytes);
    disk
}

#[test]
fn every_kind_of_value_comes_back_identical_from_a_log_and_a_dump() {
    let (disk, expected) = (SimulatedDisk::default(), Database::new());
    fill_with_values(&expected);
    fill_with_values(&open(&disk));
    let db = open(&disk);
    assert_identical(&db, &expected);
    db.compact().unwrap();
    drop(db);
    assert_identical(&open(&disk), &expected);
}

#[test]
fn a_tail_cut_at_any_byte_or_followed_by_zeros_loses_only_the_torn_transaction() {
    let (bytes, sizes) = ten_transactions();
    for (cut, zeros) in (0..=bytes.len()).flat_map(|cut| [(cut, 0), (cut, 300)]) {
        let disk = disk_with(&[&bytes[..cut], &vec![0; zeros]].concat());
        let db = open(&disk);
        let whole = sizes.iter().filter(|size| **size <= cut as u64).count();
        assert_eq!(db.len(), 2 * whole, "cut at {cut}");
        db.add(t(":after, :the, :cut")).unwrap();
        drop(db);
        assert_eq!(open(&disk).len(), 2 * whole + 1);
    }
}

#[test]
fn a_flipped_bit_is_an_error_with_its_offset_and_the_file_is_left_alone() {
    let (bytes, sizes) = ten_transactions();
    for at in 0..sizes[9] as usize {
        let mut flipped = bytes.clone();
        flipped[at] ^= 1 << (at % 8);
        let disk = disk_with(&flipped);
        let Err(Error::Damaged { offset, .. }) =
            Database::new().open(path(), &on(&disk, Sync::Commit))
        else {
            panic!("a flip at {at} went unnoticed");
        };
        assert!((offset as usize).abs_diff(at) < 40, "{offset} for {at}");
        assert_eq!(disk.contents(path()).unwrap(), flipped);
        if at > sizes[0] as usize {
            let (saved, lost) = file::salvage(path(), &on(&disk, Sync::Commit)).unwrap();
            assert!(saved.len() == 18 && lost.len() == 1 && lost[0].contains(&(at as u64)));
        }
    }
}

#[test]
fn a_foreign_or_newer_file_is_refused() {
    let mut newer = ten_transactions().0;
    newer[8] = 2;
    for (bytes, cause) in [(&b"name,age\n"[..], "no Facts database"), (&newer, "version 2, newer")]
    {
        let disk = disk_with(bytes);
        let error = Database::new().open(path(), &on(&disk, Sync::Commit)).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
        assert_eq!(disk.contents(path()).unwrap(), bytes);
    }
}

#[test]
fn power_lost_at_any_step_of_creating_writing_and_compacting_loses_nothing_acknowledged() {
    for (step, seed) in (0..45).flat_map(|step| (0..12).map(move |seed| (step, seed))) {
        let (disk, db, mut acknowledged) = (SimulatedDisk::default(), Database::new(), 0);
        disk.plan(DiskFault::PowerLoss, step);
        let _ = db.open(path(), &on(&disk, Sync::Commit)).and_then(|_| {
            (0..8).try_for_each(|n| {
                db.transaction(|tx| (0..150).try_for_each(|i| tx.add(ints([n, i, i]))))?;
                acknowledged += 150;
                if n % 3 == 1 { db.compact() } else { Ok(()) }
            })
        });
        let found = open(&disk.reboot(seed)).len();
        assert!(found == acknowledged || found == acknowledged + 150, "step {step}, seed {seed}");
    }
}

#[test]
fn after_a_failed_flush_or_a_full_disk_the_commit_fails_and_so_do_later_ones() {
    for fault in [DiskFault::FailedFlush, DiskFault::Full] {
        let disk = SimulatedDisk::default();
        let db = open(&disk);
        db.add(t(":a, :n, 1")).unwrap();
        disk.plan(fault, 0);
        assert!(matches!(db.add(t(":b, :n, 1")), Err(Error::Io(_))));
        let flushes = disk.flushes();
        assert!(db.add(t(":c, :n, 1")).unwrap_err().to_string().contains("no more writes"));
        assert!(db.close().is_err());
        assert_eq!((all(&db), disk.flushes()), ("{:a, :n, 1}".into(), flushes));
        assert_eq!(all(&open(&disk.copy())), "{:a, :n, 1}");
        assert_eq!(all(&open(&disk.reboot(0))), "{:a, :n, 1}");
    }
}

#[test]
fn commits_that_wait_together_share_a_flush() {
    let disk = SimulatedDisk::default();
    let db = open(&disk);
    let (entered, has_entered) = std::sync::mpsc::channel();
    let (release, released) = std::sync::mpsc::channel::<()>();
    // Holds the log's thread in the first commit while the others queue.
    let _gate = db.subscribe(ALL, move |_, _| entered.send(()).is_ok() && released.recv().is_ok());
    let propose = |n| {
        let mut tx = db.begin(().into());
        tx.replace(ints([0, 0, n])).unwrap();
        let is_pending = tx.poll_commit(&mut cx()).is_pending();
        assert!(is_pending);
        tx
    };
    let mut waiting = vec![propose(0)];
    has_entered.recv().unwrap();
    let flushes = disk.flushes();
    waiting.extend((1..50).map(propose));
    drop(release);
    waiting.into_iter().for_each(|tx| tx.run(|_| Ok(())).unwrap());
    assert_eq!((disk.flushes(), all(&db)), (flushes + 1, "{0, 0, 49}".into()));
}

#[test]
fn a_file_stays_near_the_size_of_its_facts() {
    for sync in [Sync::Commit, Sync::Interval] {
        let (disk, db) = (SimulatedDisk::default(), Database::new());
        db.open(path(), &on(&disk, sync)).unwrap();
        (0..12_000).for_each(|n| db.replace(ints([n % 10, 0, n])).unwrap());
        db.close().unwrap();
        assert!(disk.contents(path()).unwrap().len() < 70_000);
        assert_eq!(all(&open(&disk)), all(&db));
    }
}

#[test]
fn a_value_without_meaning_outside_the_process_is_refused() {
    let pointer = || {
        Value::from(kc3_lang::value::Pointer { type_name: kc3_lang::Sym::new("Ptr"), address: 1 })
    };
    let terms = || [0.into(), 0.into(), Value::tuple([pointer()])];
    assert!(matches!(open(&SimulatedDisk::default()).add(terms()), Err(Error::NotPortable(_))));
    let db = Database::new();
    db.add(terms()).unwrap();
    let opened = db.open(path(), &on(&SimulatedDisk::default(), Sync::Commit));
    assert!(matches!(opened, Err(Error::NotPortable(_))));
    assert!(matches!(db.replica(), Err(Error::NotPortable(_))));
    let db = Database::new();
    let mut begun = db.begin(().into());
    begun.add(terms()).and_then(|()| db.replica()).unwrap();
    assert!(matches!(begun.commit(), Err(Error::NotPortable(_))));
}

#[test]
fn a_second_writer_is_told_who_holds_the_file_and_a_reader_is_let_in() {
    let folder = tempfile::tempdir().unwrap();
    let (path, options) = (folder.path().join("a/b/app.facts"), Options::default());
    let db = Database::new();
    db.add(t(":before, :the, :file")).unwrap();
    db.open(&path, &options).unwrap();
    let error = Database::new().open(&path, &options).unwrap_err().to_string();
    assert!(error.contains(&format!("process {}", std::process::id())), "{error}");
    assert_eq!(all(&file::read(&path, &options).unwrap().database), all(&db));
    db.close().unwrap();
    Database::new().open(&path, &options).unwrap();
}

/// The sample has a dump with history and hidden rows, and then one record of each kind.
#[test]
fn a_file_of_format_1_opens_whole() {
    let db = open(&disk_with(include_bytes!("../samples/version-1.facts")));
    let expected = Database::new();
    fill_with_values(&expected);
    (0..2100).for_each(|n| expected.add(ints([-1, -1, n])).unwrap());
    for terms in
        [":x, :is, :high", ":twin, :n, 1", ":later, :n, 2", ":remote, :n, 1", ":merged, :n, 1"]
    {
        expected.add(t(terms)).unwrap();
    }
    assert_identical(&db, &expected);
    assert_eq!(db.bookkeeping().hidden, 2);
}
