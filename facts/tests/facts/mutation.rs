//! Mutated files and messages give an error or a database, in memory bounded by their size.

use std::task::Waker;

use fastrand::Rng;
use kc3_facts::file;
use kc3_facts::simulation::{mutate, mutate_records};

use super::*;

#[global_allocator]
static ALLOCATOR: metered::Metered = metered::Metered;

#[allow(unsafe_code)]
mod metered {
    use std::alloc::{GlobalAlloc, Layout, System};
    use std::cell::Cell;

    thread_local!(pub static LARGEST: Cell<usize> = const { Cell::new(0) });

    /// Notes each thread's largest allocation.
    pub struct Metered;

    // SAFETY: every call is passed on to the system's allocator unchanged.
    unsafe impl GlobalAlloc for Metered {
        unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
            LARGEST.set(LARGEST.get().max(layout.size()));
            // SAFETY: the caller keeps the contract of `alloc`.
            unsafe { System.alloc(layout) }
        }

        unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
            // SAFETY: the pointer came from `System.alloc` with this layout.
            unsafe { System.dealloc(pointer, layout) }
        }
    }
}

/// Room for an empty database and the table of symbols.
const FIXED_BYTES: usize = 64 << 10;

fn bounded<T>(size: usize, work: impl FnOnce() -> T) -> T {
    metered::LARGEST.set(0);
    let outcome = work();
    assert!(metered::LARGEST.get() <= FIXED_BYTES + 16 * size, "{} bytes", metered::LARGEST.get());
    outcome
}

/// True if the file was accepted.
fn try_file(bytes: &[u8]) -> bool {
    let disk = SimulatedDisk::default();
    disk.put(path(), bytes);
    let options = on(&disk, Sync::Commit);
    let _ = bounded(bytes.len(), || file::salvage(path(), &options));
    let read = bounded(bytes.len(), || file::read(path(), &options));
    read.inspect(|contents| _ = all(&contents.database)).is_ok()
}

/// A database that has one of everything, and the bytes of its file.
fn rich_database() -> (Database, Vec<u8>) {
    let (disk, peer) = (SimulatedDisk::default(), Database::new());
    let db = open(&disk);
    for round in 0..2 {
        files::fill_with_values(&peer);
        for side in [&db, &peer] {
            side.replace(ints([round, 0, side.identity() as i64 % 1000])).unwrap();
            side.add(ints([round, 1, 1])).unwrap();
        }
        replicas::exchange(&db, &peer);
        if round == 0 {
            db.compact().unwrap();
        }
    }
    db.close().unwrap();
    (db, disk.contents(path()).unwrap())
}

#[test]
fn mutated_files_never_panic_a_reader() {
    let mut random = Rng::with_seed(1);
    for original in [rich_database().1, reference::binary(), reference::TEXT.into()] {
        let accepted = (0..1000).filter(|_| try_file(&mutate(&original, &mut random))).count();
        assert!(accepted < 900, "{accepted}");
    }
}

#[test]
fn records_mutated_under_a_good_checksum_never_panic_the_reader() {
    let (original, mut random) = (rich_database().1, Rng::with_seed(2));
    let accepted = (0..1500).filter(|_| try_file(&mutate_records(&original, &mut random))).count();
    assert!((50..1450).contains(&accepted), "{accepted}");
}

#[test]
fn mutated_records_of_the_first_release_never_panic_their_migration() {
    let (original, mut random) = (include_bytes!("../samples/spellings.facts"), Rng::with_seed(3));
    let accepted = (0..1000).filter(|_| try_file(&mutate_records(original, &mut random))).count();
    assert!((10..900).contains(&accepted), "{accepted}");
}

#[test]
fn mutated_messages_never_panic_a_peer() {
    let (rich, mut random) = (rich_database().0, Rng::with_seed(3));
    let source = rich.replica().unwrap();
    let (mut feed, _) = source.link(Default::default());
    let state = replicas::bytes(feed.next(Waker::noop()).unwrap()).remove(0).0;
    files::fill_with_values(&rich);
    rich.replace(ints([0, 0, 9])).unwrap();
    let delta = replicas::bytes(feed.next(Waker::noop()).unwrap()).remove(0).0;
    let mut refused = 0;
    for round in 0..2000 {
        let db = Database::new();
        let replica = db.replica().unwrap();
        for (turn, message) in [&state, &delta].into_iter().enumerate() {
            let message =
                if turn == round % 2 { mutate(message, &mut random) } else { message.clone() };
            let (_, mut inbox) = replica.link(Default::default());
            refused +=
                usize::from(bounded(message.len(), || inbox.receive(&message, true)).is_err());
        }
        assert_eq!(db.matches(ALL).count(), db.snapshot().len());
        let (mut onward, _) = replica.link(Default::default());
        onward.next(Waker::noop()).map(replicas::bytes);
    }
    assert!(refused > 500, "{refused}");
}
