//! Random programs mean the same in both tiers, and free all that they allocate.
//!
//! `KC3_TEST_SEED` is the first program's number, and `KC3_TEST_PROGRAMS` how many to try.
#![allow(unsafe_code)]

mod program;

use kc3_lang::{Source, Value, limits};
use kc3_native::Native;
use kc3_scheduler::Pool;
use kc3_vm::{Evaluation, Host, Pace, Session, Settings, Stop, Tier, Warnings};
use parking_lot::Mutex;
use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

/// Counts blocks, and spoils those that are freed, so that a later use shows.
struct Counting;

static BLOCKS: AtomicIsize = AtomicIsize::new(0);

#[global_allocator]
static ALLOCATOR: Counting = Counting;

unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        BLOCKS.fetch_add(1, Relaxed);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        BLOCKS.fetch_sub(1, Relaxed);
        unsafe {
            block.write_bytes(0x5a, layout.size().min(256));
            System.dealloc(block, layout);
        }
    }
}

/// The tier of the process, which the test changes between programs.
struct Switch {
    native: Option<Native>,
    longest_turn: i32,
    random: fastrand::Rng,
    blocks_at_last_turn: isize,
    entries: u64,
}

struct Switched(Mutex<Switch>);

static TIER: Switched = Switched(Mutex::new(Switch {
    native: None,
    longest_turn: 0,
    random: fastrand::Rng::with_seed(0),
    blocks_at_last_turn: 0,
    entries: 0,
}));

impl Switched {
    fn native(&self) -> Native {
        self.0.lock().native.unwrap()
    }
}

impl Tier for Switched {
    fn pace(&self, _: i32, interpreted: i32) -> Option<Pace> {
        kc3_lang::value::free_spare_memory();
        let switch = &mut *self.0.lock();
        switch.blocks_at_last_turn = BLOCKS.load(Relaxed);
        switch.native?.pace(switch.random.i32(1..=switch.longest_turn), interpreted)
    }

    fn observe(&self, function: &Value, index: usize, registers: &[Value], is_last: bool) {
        self.native().observe(function, index, registers, is_last);
    }

    fn observe_break(&self) {
        // A turn may still be ending when the next run is set up.
        self.0.lock().native.inspect(Native::observe_break);
    }

    fn run(&self, entry: usize, host: &mut Host) -> Result<bool, Stop> {
        self.0.lock().entries += 1;
        self.native().run(entry, host)
    }
}

/// Guesses from a little of the run, as the usual tier does from much.
const HASTY: Native = Native { shown: 150, heat: 2, explores: false, ..Native::ALWAYS };

fn new_session(warnings: Warnings) -> Session {
    let world = kc3_library::new_world(Settings { warnings, ..Default::default() });
    Session::new(world, Box::leak(Box::new(Pool::new(1))).handle().clone(), None)
}

fn outcome(session: &Session, source: &str) -> String {
    match session.run(Evaluation::of_source(Source::new("program", source))).into_result() {
        Ok(value) => value.as_str().unwrap_or_default().to_owned(),
        Err(fault) => format!("failed: {fault:?}"),
    }
}

/// A run may compile more code, but only a leak makes every run take more memory.
fn leaks(session: &Session, call: &str) -> bool {
    let turns = TIER.0.lock().random.clone();
    let blocks_after_run = || {
        // The same preemptions each time, so that a leak on a way out recurs.
        TIER.0.lock().random = turns.clone();
        outcome(session, call);
        outcome(session, "0");
        TIER.0.lock().blocks_at_last_turn
    };
    let mut before = blocks_after_run();
    (0..400).all(|_| {
        let after = blocks_after_run();
        after > std::mem::replace(&mut before, after)
    })
}

#[test]
fn random_programs_mean_the_same_in_both_tiers_and_leak_nothing() {
    let number = |name, default| std::env::var(name).map_or(default, |it| it.parse().unwrap());
    let (first, count): (u64, u64) = (number("KC3_TEST_SEED", 0), number("KC3_TEST_PROGRAMS", 60));
    kc3_vm::install_tier(&TIER);
    limits::INTEGER_BITS.set(512).unwrap();
    limits::CALLS.set(60).unwrap();
    let sessions = [Warnings::Hidden, Warnings::Errors].map(|it| [it, it].map(new_session));
    let mut errors = 0;
    for seed in first..first + count {
        // The first cell of the process changes what machine code may assume.
        let (source, call) = program::generate(seed, seed % 100 >= 30);
        TIER.0.lock().native = None;
        let is_strict = seed % 7 == 6 && !outcome(&sessions[1][0], &source).starts_with("failed");
        let [plain, compiled] = &sessions[usize::from(is_strict)];
        let run = |session| [&source, &call, &call].map(|it| outcome(session, it));
        let expected = run(plain);
        assert!(!expected[1].starts_with("failed"), "program {seed}: {expected:?}\n{source}");
        errors += expected[1].matches(":error").count();

        let mut switch = TIER.0.lock();
        switch.native = Some(if seed % 3 == 0 { Native::ALWAYS } else { HASTY });
        switch.longest_turn = [3, 12, 100, 20_000][seed as usize % 4];
        switch.random.seed(seed);
        drop(switch);
        for (got, expected) in run(compiled).iter().zip(&expected) {
            let start = got.lines().zip(expected.lines()).take_while(|(a, b)| a == b).count();
            let [got, expected] =
                [got, expected].map(|it| it.lines().skip(start).take(6).collect::<Vec<_>>());
            assert_eq!(
                got, expected,
                "program {seed}, from line {start} of its outcome:
{source}"
            );
        }
        assert!(!leaks(compiled, &call), "program {seed} leaks:\n{source}");
    }
    assert!(errors < count as usize * program::CALLS * 2 / 3, "{errors} calls fail");
    assert_eq!(Native::faults(), 0, "the compiler has panicked");
    assert!(TIER.0.lock().entries > count || !cfg!(target_arch = "x86_64"));
}
