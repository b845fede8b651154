//! A pool of workers, and what any thread can do with it.

use std::ops::{Deref, Range};
use std::pin::pin;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, LazyLock, Weak};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;

use crate::actor::{Body, Runnable, flag};
use crate::idle::Idle;
use crate::limits::THREAD_STACK_BYTES;
use crate::promise::Blocker;
use crate::registry::{Home, Names};
use crate::relief::{LongTurn, Pulse, Relief, Relieved};
use crate::sync::{AtomicIsize, AtomicUsize, Injector, Mutex, thread};
use crate::timer::deadline_after;
use crate::worker::{Loot, Queues, Worker, queues, settle};
use crate::{Actor, ActorRef, NameError, Process, Timer};

pub(crate) fn reserve_ids(count: u64) -> Range<u64> {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    let first = NEXT.fetch_add(count, Relaxed);
    first..first + count
}

pub(crate) struct Shared<P: Process> {
    pub id: u32,
    /// Actors woken from outside the workers.
    pub injector: Injector<Runnable<P>>,
    pub seats: LazyLock<Seats<P>, Box<dyn FnOnce() -> Seats<P> + Send>>,
    /// That of the first worker, and of actors that other threads spawn.
    first_home: Arc<Home<P>>,
    pub idle: CachePadded<Idle>,
    pub names: Names<P>,
    pub relief: Relief,
    has_had_actor: AtomicBool,
    holds: AtomicUsize,
    threads: Mutex<Vec<thread::JoinHandle<()>>>,
}

/// What there is one of for each worker.
pub(crate) struct Seats<P: Process> {
    pub loot: Vec<Loot<P>>,
    pub homes: Vec<Arc<Home<P>>>,
    /// Their sum is the number of actors that wait for the clock or the outside. Visitors share one more.
    pub outside_waits: Vec<CachePadded<AtomicIsize>>,
    pulses: Vec<Pulse>,
    unstarted: Mutex<Vec<Queues<P>>>,
}

impl<P: Process> Seats<P> {
    fn new(pool: &Arc<Shared<P>>, count: usize) -> Self {
        let (unstarted, loot) = (0..count).map(|_| queues()).unzip();
        let other_homes = (1..count).map(|_| Home::new(Arc::downgrade(pool), pool.id));
        pool.idle.add_workers(count - 1);
        Self {
            loot,
            homes: std::iter::once(pool.first_home.clone()).chain(other_homes).collect(),
            outside_waits: (0..=count).map(|_| AtomicIsize::new(0).into()).collect(),
            pulses: (0..count).map(|_| Pulse::default()).collect(),
            unstarted: Mutex::new(unstarted),
        }
    }
}

impl<P: Process> Shared<P> {
    pub fn inject(self: &Arc<Self>, body: Runnable<P>) {
        self.injector.push(body);
        self.call_worker();
    }

    pub fn has_work(&self) -> bool {
        !self.injector.is_empty() || self.seats.loot.iter().any(|loot| !loot.is_empty())
    }

    #[inline]
    pub fn call_worker(self: &Arc<Self>) {
        if self.idle.call() {
            self.start_worker();
        }
    }

    #[cold]
    fn start_worker(self: &Arc<Self>) {
        let mut unstarted = self.seats.unstarted.lock();
        let Some(queues) = unstarted.pop() else {
            return;
        };
        let (pool, index) = (self.clone(), unstarted.len());
        let builder = thread::Builder::new().name("kc3-worker".into());
        let builder = builder.stack_size(if cfg!(test) { 1 << 15 } else { THREAD_STACK_BYTES });
        let pulse = self.seats.pulses[index].clone();
        match builder.spawn(move || Worker::new(pool, index, queues, pulse).work()) {
            Ok(thread) => self.threads.lock().push(thread),
            Err(error) => assert!(self.idle.start_failed(), "cannot start a thread: {error}"),
        }
    }

    pub fn is_stalled(&self) -> bool {
        // Holds first: their owners queue work before they let go.
        self.holds.load(SeqCst) == 0
            && self.seats.outside_waits.iter().map(|share| share.load(Relaxed)).sum::<isize>() == 0
            && !self.has_work()
    }
}

impl<P: Process> Relieved for Shared<P> {
    fn relief(&self) -> &Relief {
        &self.relief
    }

    fn pulses(&self) -> &[Pulse] {
        &self.seats.pulses
    }

    fn is_closed(&self) -> bool {
        self.idle.is_closed()
    }

    fn has_waiting_actors(&self) -> bool {
        self.has_work()
    }

    fn stand_in(self: Arc<Self>, own: Pulse, turn: LongTurn) {
        Worker::visiting(self, own).stand_in(&turn);
    }
}

/// Owns the worker threads, which start when there is work for them. Dropping it stops them and
/// drops every process where it stands.
pub struct Pool<P: Process> {
    handle: Handle<P>,
}

impl<P: Process> Pool<P> {
    pub fn new(threads: usize) -> Self {
        let pool = Self::sized_later(move || threads);
        LazyLock::force(&pool.shared.seats);
        pool
    }

    /// Asks for the number of threads when it first needs one, since finding that out takes a while.
    pub fn sized_later(threads: impl FnOnce() -> usize + Send + 'static) -> Self {
        static NEXT_ID: AtomicU32 = AtomicU32::new(0);
        let id = NEXT_ID.fetch_add(1, Relaxed);
        let shared = Arc::new_cyclic(|pool: &Weak<Shared<P>>| {
            let (first_home, pool) = (Home::new(pool.clone(), id), pool.clone());
            let seats =
                move || Seats::new(&pool.upgrade().expect("it is in use"), threads().max(1));
            Shared {
                id,
                injector: Injector::new(),
                seats: LazyLock::new(Box::new(seats)),
                first_home,
                idle: Idle::new().into(),
                names: Names::new(),
                relief: Relief::default(),
                has_had_actor: AtomicBool::new(false),
                holds: AtomicUsize::new(0),
                threads: Mutex::new(Vec::new()),
            }
        });
        Self { handle: Handle { shared } }
    }

    pub fn handle(&self) -> &Handle<P> {
        &self.handle
    }
}

impl<P: Process> Deref for Pool<P> {
    type Target = Handle<P>;

    fn deref(&self) -> &Handle<P> {
        &self.handle
    }
}

impl<P: Process> Drop for Pool<P> {
    fn drop(&mut self) {
        let shared = &self.handle.shared;
        shared.idle.close();
        shared.seats.unstarted.lock().clear();
        let running = std::mem::take(&mut *shared.threads.lock());
        for worker in running {
            if worker.thread().id() != thread::current().id() {
                // A worker that panicked has said so already.
                let _ = worker.join();
            }
        }
        shared.relief.disband();
        for actor in self.actors() {
            actor.home.remove(actor.slot);
            let mut locked = actor.lock();
            locked.set(flag::ENDED);
            let state = &mut *locked.state;
            let remains =
                (state.parked.take(), state.ties.take(), std::mem::take(&mut state.inbox));
            drop((locked, remains));
        }
        while settle(|| shared.injector.steal()).is_some() {}
    }
}

/// Every actor waits, and nothing could wake one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deadlock;

/// A cheap reference to a pool, for any thread.
pub struct Handle<P: Process> {
    pub(crate) shared: Arc<Shared<P>>,
}

impl<P: Process> Clone for Handle<P> {
    fn clone(&self) -> Self {
        Self { shared: self.shared.clone() }
    }
}

impl<P: Process> Handle<P> {
    pub fn threads(&self) -> usize {
        self.shared.seats.loot.len()
    }

    pub fn spawn(&self, process: P) -> ActorRef<P> {
        self.prepare(process).start()
    }

    /// An actor that can be joined or named before it runs.
    pub fn prepare(&self, process: P) -> Unstarted<P> {
        if self.shared.has_had_actor.swap(true, Relaxed) {
            Relief::post_lookout(&self.shared);
        }
        Unstarted::new(Body::new(self.shared.first_home.add(reserve_ids(1).start), process))
    }

    /// Gives the actor its first turn on this thread, so that a short program needs no other.
    pub fn start_here(&self, unstarted: Unstarted<P>) {
        let _not_deadlocked = self.hold();
        let mut worker = Worker::visiting(self.shared.clone(), Pulse::default());
        unstarted.into_body().into_iter().for_each(|body| worker.run_as_visitor(body));
    }

    /// The actors that have not ended, by id.
    pub fn actors(&self) -> Vec<ActorRef<P>> {
        let mut actors: Vec<_> =
            self.shared.seats.homes.iter().flat_map(|home| home.list()).collect();
        actors.sort_unstable_by_key(|actor| actor.id());
        actors
    }

    /// How many actors wait for each worker, and last how many wait for any.
    #[cfg(not(test))]
    pub fn run_queues(&self) -> Vec<usize> {
        self.shared.seats.loot.iter().map(Loot::len).chain([self.shared.injector.len()]).collect()
    }

    /// Gives the actor a name until it ends.
    pub fn register(&self, name: &str, actor: &ActorRef<P>) -> Result<(), NameError> {
        self.shared.names.register(name, actor)
    }

    pub fn whereis(&self, name: &str) -> Option<ActorRef<P>> {
        self.shared.names.find(name)
    }

    /// Says that a message may come from outside: the pool is not deadlocked while a hold exists.
    pub fn hold(&self) -> Hold<P> {
        self.shared.holds.fetch_add(1, SeqCst);
        Hold(self.clone())
    }

    /// Runs `action`, which must be brief, on another thread after `delay`.
    pub fn after(&self, delay: Duration, action: impl FnOnce(&Self) + Send + 'static) -> Timer {
        let hold = self.hold();
        Timer::calling(deadline_after(Instant::now(), delay), move || {
            let hold = hold;
            action(&hold.0);
        })
    }

    pub fn send_after(&self, to: ActorRef<P>, message: P::Message, delay: Duration) -> Timer {
        self.after(delay, move |_| _ = to.notify(message))
    }

    /// Blocks this thread, which must not be a worker, on a future that the pool's actors complete.
    pub fn block_on<F: Future>(&self, future: F) -> Result<F::Output, Deadlock> {
        let mut future = pin!(future);
        let blocker = Blocker::new();
        let waker = blocker.clone().into();
        let mut stalled = false;
        let outcome = loop {
            match future.as_mut().poll(&mut Context::from_waker(&waker)) {
                Poll::Ready(output) => break Ok(output),
                Poll::Pending if stalled => break Err(Deadlock),
                Poll::Pending => {}
            }
            stalled = self.shared.idle.watch(&waker, || self.shared.is_stalled());
            if !stalled {
                blocker.block();
            }
        };
        self.shared.idle.unwatch(&waker);
        outcome
    }
}

/// See [`Handle::hold`].
pub struct Hold<P: Process>(Handle<P>);

impl<P: Process> Drop for Hold<P> {
    fn drop(&mut self) {
        if self.0.shared.holds.fetch_sub(1, SeqCst) == 1 {
            self.0.shared.idle.wake_watchers();
        }
    }
}

/// An actor that exists but does not run yet. Dropping it starts it.
#[must_use]
pub struct Unstarted<P: Process> {
    /// `None` only while this value is being consumed.
    body: Option<Runnable<P>>,
}

impl<P: Process> Unstarted<P> {
    #[inline]
    pub(crate) fn new(body: Runnable<P>) -> Self {
        Self { body: Some(body) }
    }

    #[inline]
    pub(crate) fn into_body(mut self) -> Option<Runnable<P>> {
        self.body.take()
    }

    #[inline]
    pub fn actor(&self) -> &ActorRef<P> {
        &self.body.as_ref().expect("an unstarted actor has its body").context.me
    }

    /// The number of messages past which senders wait; at least one.
    pub fn set_mailbox_capacity(&self, capacity: u32) {
        self.actor().lock().ties().capacity = capacity.max(1);
    }

    /// Starts it from any thread. In a turn, [`Turn::start`](crate::Turn::start) is faster.
    pub fn start(self) -> ActorRef<P> {
        self.actor().clone()
    }
}

impl<P: Process> Drop for Unstarted<P> {
    #[inline]
    fn drop(&mut self) {
        if self.body.is_some() {
            Actor::inject(self.body.take());
        }
    }
}
