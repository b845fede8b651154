//! Relief for a worker whose turn does not end: a stand-in thread runs the other actors meanwhile.
//!
//! Work that is known to be long leaves the worker by itself. This covers the rest, such as hashing
//! a huge value deep inside a database, and waiting for a lock that is held across that.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, OnceLock};
use std::thread::{self, JoinHandle, Thread};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::limits::{
    LOOK_PERIOD, LOOKS_AT_IDLE_POOL, LOOKS_AT_TURN, STAND_INS, THREAD_STACK_BYTES,
};

/// Changes with each turn of one thread, and is `RESTING` between its turns' runs.
#[derive(Clone, Default)]
pub(crate) struct Pulse(Arc<CachePadded<AtomicU32>>);

const RESTING: u32 = 0;

impl Pulse {
    #[inline]
    pub fn beat(&self, tick: u32) {
        self.0.store(tick << 1 | 1, Relaxed);
    }

    pub fn rest(&self) {
        self.0.store(RESTING, Relaxed);
    }

    fn read(&self) -> u32 {
        self.0.load(SeqCst)
    }
}

/// One turn of another thread.
pub(crate) struct LongTurn(Pulse, u32);

impl LongTurn {
    pub fn goes_on(&self) -> bool {
        self.0.read() == self.1
    }
}

/// What the lookout needs of a pool.
pub(crate) trait Relieved: Send + Sync + 'static {
    fn relief(&self) -> &Relief;
    fn pulses(&self) -> &[Pulse];
    fn is_closed(&self) -> bool;
    fn has_waiting_actors(&self) -> bool;
    /// Runs actors on this thread for as long as that turn lasts.
    fn stand_in(self: Arc<Self>, own: Pulse, turn: LongTurn);
}

#[derive(Default)]
pub(crate) struct Relief {
    lookout: OnceLock<Option<Thread>>,
    is_dozing: AtomicBool,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

struct Watched {
    pulse: Pulse,
    last: u32,
    looks: u32,
    is_relieved: bool,
}

impl Watched {
    fn new(pulse: Pulse) -> Self {
        Self { pulse, last: RESTING, looks: 0, is_relieved: false }
    }

    /// Whether it is still in a turn that began some looks ago, and has no stand-in.
    fn needs_relief(&mut self) -> bool {
        let now = self.pulse.read();
        if now == RESTING || now != self.last {
            (self.last, self.looks, self.is_relieved) = (now, 0, false);
        }
        self.looks = self.looks.saturating_add(1);
        self.looks > LOOKS_AT_TURN && !self.is_relieved
    }
}

impl Relief {
    /// Without the thread, only latency suffers.
    fn spawn(&self, name: &str, work: impl FnOnce() + Send + 'static) -> Option<Thread> {
        let builder = thread::Builder::new().name(name.into()).stack_size(THREAD_STACK_BYTES);
        let mut threads = self.threads.lock();
        threads.retain(|thread| !thread.is_finished());
        threads.push(builder.spawn(work).ok()?);
        threads.last().map(|handle| handle.thread().clone())
    }

    /// Starts the lookout, which a pool with one actor has no use for. The model has no clock.
    pub fn post_lookout(pool: &Arc<impl Relieved>) {
        if !cfg!(test) {
            let relief = pool.relief();
            relief.lookout.get_or_init(|| {
                let pool = pool.clone();
                relief.spawn("kc3-lookout", move || look_out(&pool))
            });
        }
    }

    /// A worker calls this when it wakes.
    pub fn resume(&self, pulse: &Pulse, tick: u32) {
        pulse.0.store(tick << 1 | 1, SeqCst);
        if self.is_dozing.load(SeqCst) {
            self.rouse();
        }
    }

    fn rouse(&self) {
        self.lookout.get().into_iter().flatten().for_each(Thread::unpark);
    }

    /// For a pool that is closed.
    pub fn disband(&self) {
        self.rouse();
        while let Some(thread) = { self.threads.lock().pop() } {
            if thread.thread().id() != thread::current().id() {
                // One that panicked has said so already.
                let _ = thread.join();
            }
        }
    }
}

fn look_out(pool: &Arc<impl Relieved>) {
    let (relief, mut idle_looks) = (pool.relief(), 0);
    let mut watched: Vec<Watched> = pool.pulses().iter().cloned().map(Watched::new).collect();
    let workers = watched.len();
    while !pool.is_closed() {
        thread::park_timeout(LOOK_PERIOD);
        // A stand-in that has left no longer holds its pulse.
        watched.retain(|it| Arc::strong_count(&it.pulse.0) > 1);
        for at in 0..watched.len() {
            if watched[at].needs_relief()
                && watched.len() < workers + STAND_INS
                && pool.has_waiting_actors()
            {
                watched[at].is_relieved = true;
                let (turn, own) =
                    (LongTurn(watched[at].pulse.clone(), watched[at].last), Pulse::default());
                watched.push(Watched::new(own.clone()));
                let pool = pool.clone();
                relief.spawn("kc3-stand-in", move || pool.stand_in(own, turn));
            }
        }
        let is_idle =
            || watched.len() == workers && watched.iter().all(|it| it.pulse.read() == RESTING);
        idle_looks = if is_idle() { idle_looks + 1 } else { 0 };
        if idle_looks >= LOOKS_AT_IDLE_POOL {
            relief.is_dozing.store(true, SeqCst);
            if is_idle() && !pool.is_closed() {
                thread::park();
            }
            relief.is_dozing.store(false, SeqCst);
            idle_looks = 0;
        }
    }
}
