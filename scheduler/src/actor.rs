//! An actor's shared header and private body, and the hand-over between parked and runnable.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Wake;
use std::time::Instant;

use crate::call::{CallError, OpenCall};
use crate::inspect::Inspector;
use crate::limits::{IDLE_MAILBOX_SLOTS, MAILBOX_CAPACITY, SENDER_PAUSE};
use crate::registry::Home;
use crate::sync::{AtomicU32, AtomicU64, Mutex, MutexGuard};
use crate::timer::Timer;
use crate::weights::Weights;
use crate::{Observer, Process, Resolver};

/// A reference to an actor. It keeps only the small header alive once the actor has ended.
pub type ActorRef<P> = Arc<Actor<P>>;
pub(crate) type ActorSet<P> = foldhash::HashMap<u64, ActorRef<P>>;
pub(crate) type Runnable<P> = Box<Body<P>>;

/// Bits of `Actor::flags`. They are written under the actor's lock, and read without it as hints.
pub(crate) mod flag {
    /// The inbox is not empty.
    pub const MAIL: u32 = 1;
    /// Woken while not parked: the next attempt to park fails.
    pub const WOKEN: u32 = 1 << 1;
    pub const KILL: u32 = 1 << 2;
    pub const INTERRUPT: u32 = 1 << 3;
    /// Has been told to end.
    pub const DOOMED: u32 = 1 << 4;
    /// Killed twice: it gets no further turn.
    pub const FINAL: u32 = 1 << 5;
    pub const ENDED: u32 = 1 << 6;
    pub const TRAPS: u32 = 1 << 7;
    /// Senders wait for room in this mailbox.
    pub const CROWDED: u32 = 1 << 8;
    pub const INSPECTED: u32 = 1 << 9;
    /// This actor's message waits for room in another mailbox.
    pub const SENDING: u32 = 1 << 10;
    /// That mailbox's actor ended first.
    pub const UNDELIVERED: u32 = 1 << 11;
    /// Has had ties to other actors.
    pub const TIED: u32 = 1 << 12;
    /// The inbox has messages with weights.
    pub const WEIGHED: u32 = 1 << 13;
    /// The reply slot is filled.
    pub const REPLIED: u32 = 1 << 14;
}

/// The part of an actor that others see. As a [`std::task::Waker`] it gives the actor a turn.
pub struct Actor<P: Process> {
    id: u64,
    pub(crate) home: Arc<Home<P>>,
    pub(crate) pool_id: u32,
    /// Its place in `home`.
    pub(crate) slot: u32,
    flags: AtomicU32,
    /// Messages in the body's queue, as last counted. Only the holder of the body writes it.
    pub(crate) held: AtomicU32,
    /// Likewise. It lies here because the body then fits a smaller block of memory.
    pub(crate) turns: AtomicU64,
    /// An estimate of its nanoseconds on a core. Only the holder of the body writes it.
    pub(crate) busy: AtomicU64,
    state: Mutex<State<P>>,
}

pub(crate) struct State<P: Process> {
    pub parked: Option<Runnable<P>>,
    pub inbox: Vec<P::Message>,
    pub ties: Option<Box<Ties<P>>>,
}

/// What most actors never need, kept apart so that they stay small.
pub(crate) struct Ties<P: Process> {
    pub name: Option<Arc<str>>,
    pub capacity: u32,
    pub kill_reason: Option<P::Message>,
    pub killed: bool,
    pub links: ActorSet<P>,
    pub monitors: ActorSet<P>,
    /// Each with the label that its down message is to carry.
    pub monitored: foldhash::HashMap<u64, (ActorRef<P>, Option<P::Message>)>,
    /// Those whose last call, open or not, was to this actor.
    pub callers: ActorSet<P>,
    pub open_call: Option<OpenCall>,
    pub reply: Option<Result<P::Message, CallError<P::Message>>>,
    pub senders: VecDeque<(ActorRef<P>, P::Message)>,
    pub joins: Vec<Resolver<P::Message>>,
    pub inspectors: Vec<Inspector<P>>,
    /// Each with whether it passes the reason on.
    pub observers: Vec<(Arc<dyn Observer<P>>, bool)>,
    /// Of the inbox.
    pub weights: Option<Box<Weights>>,
}

pub(crate) struct Body<P: Process> {
    pub context: Context<P>,
    pub process: P,
}

/// The scheduler's share of the body.
pub(crate) struct Context<P: Process> {
    pub me: ActorRef<P>,
    /// Messages already moved out of the inbox, oldest first.
    pub queue: VecDeque<P::Message>,
    pub cursor: u32,
    /// Messages taken in this turn still count in `Actor::held`.
    pub counts_late: bool,
    /// The last turn ran out of messages, so a new one is a reason to run.
    pub wants_mail: bool,
    /// The last turn waited for the clock or for something outside the pool.
    pub waits_outside: bool,
    /// The last turn was used up, so the next is likely long too.
    pub was_preempted: bool,
    pub waits: Option<Box<Waits<P>>>,
}

pub(crate) struct Waits<P: Process> {
    pub deadline: Option<Instant>,
    /// Outlives its wait, so that a run of calls with time limits sets the timer only once.
    pub alarm: Option<Timer>,
    /// Outlives its call, so that a run of calls to one actor changes its `callers` only once.
    pub callee: Option<ActorRef<P>>,
    pub is_calling: bool,
    pub calls: u64,
    pub sending_to: Option<ActorRef<P>>,
    /// The reason with which the actor ends, once its process lets it.
    pub lingering: Option<P::Message>,
    /// Of the queue.
    pub weights: Option<Box<Weights>>,
}

impl<P: Process> State<P> {
    fn new() -> Self {
        Self { parked: None, inbox: Vec::new(), ties: None }
    }
}

impl<P: Process> Ties<P> {
    fn new() -> Box<Self> {
        Box::new(Self {
            name: None,
            capacity: MAILBOX_CAPACITY,
            kill_reason: None,
            killed: false,
            links: ActorSet::default(),
            monitors: ActorSet::default(),
            monitored: Default::default(),
            callers: Default::default(),
            open_call: None,
            reply: None,
            senders: VecDeque::new(),
            joins: Vec::new(),
            inspectors: Vec::new(),
            observers: Vec::new(),
            weights: None,
        })
    }
}

impl<P: Process> Body<P> {
    #[inline]
    pub fn new(me: ActorRef<P>, process: P) -> Runnable<P> {
        let context = Context {
            me,
            queue: VecDeque::new(),
            cursor: 0,
            counts_late: false,
            wants_mail: false,
            waits_outside: false,
            was_preempted: false,
            waits: None,
        };
        Box::new(Self { context, process })
    }
}

impl<P: Process> Context<P> {
    #[inline]
    pub fn turns(&self) -> u64 {
        self.me.turns.load(Relaxed)
    }

    pub fn waits(&mut self) -> &mut Waits<P> {
        self.waits.get_or_insert_with(|| {
            Box::new(Waits {
                deadline: None,
                alarm: None,
                callee: None,
                is_calling: false,
                calls: 0,
                sending_to: None,
                lingering: None,
                weights: None,
            })
        })
    }
}

/// An actor whose lock is held.
pub(crate) struct Locked<'a, P: Process> {
    pub actor: &'a Actor<P>,
    pub state: MutexGuard<'a, State<P>>,
}

impl<P: Process> Locked<'_, P> {
    #[inline]
    pub fn has(&self, flags: u32) -> bool {
        self.actor.has(flags)
    }

    #[inline]
    pub fn set(&mut self, flags: u32) {
        self.actor.flags.store(self.actor.flags.load(Relaxed) | flags, Relaxed);
    }

    #[inline]
    pub fn clear(&mut self, flags: u32) {
        self.actor.flags.store(self.actor.flags.load(Relaxed) & !flags, Relaxed);
    }

    #[inline]
    fn if_living(self) -> Option<Self> {
        (!self.has(flag::ENDED)).then_some(self)
    }

    pub fn ties(&mut self) -> &mut Ties<P> {
        self.set(flag::TIED);
        self.state.ties.get_or_insert_with(Ties::new)
    }

    /// Makes sure of another turn. The caller schedules the body, if it gets one.
    #[must_use]
    pub fn wake(mut self) -> Option<Runnable<P>> {
        let body = self.state.parked.take();
        if body.is_none() {
            self.set(flag::WOKEN);
        }
        body
    }
}

impl<P: Process> Actor<P> {
    #[inline]
    pub(crate) fn new(id: u64, home: Arc<Home<P>>, pool_id: u32, slot: u32) -> ActorRef<P> {
        Arc::new(Self {
            id,
            home,
            pool_id,
            slot,
            flags: AtomicU32::new(0),
            held: AtomicU32::new(0),
            turns: AtomicU64::new(0),
            busy: AtomicU64::new(0),
            state: Mutex::new(State::new()),
        })
    }

    /// Unique among all the actors of this program, and never reused.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// False once it has ended or has been told to.
    pub fn is_alive(&self) -> bool {
        !self.has(flag::ENDED | flag::DOOMED)
    }

    /// Whether its clean-ups are over too.
    pub fn has_ended(&self) -> bool {
        self.has(flag::ENDED)
    }

    #[inline]
    pub(crate) fn has(&self, flags: u32) -> bool {
        self.flags.load(Relaxed) & flags != 0
    }

    #[inline]
    pub(crate) fn lock(&self) -> Locked<'_, P> {
        Locked { actor: self, state: self.state.lock() }
    }

    /// The lock of an actor that has not ended.
    #[inline]
    pub(crate) fn lock_living(&self) -> Option<Locked<'_, P>> {
        self.lock().if_living()
    }

    /// [`Self::lock_living`] for a sender. One that finds the lock taken stands back for a moment:
    /// cores that take turns at every message spend their time moving the header between them.
    #[inline]
    pub(crate) fn lock_to_send(&self) -> Option<Locked<'_, P>> {
        let state = self.state.try_lock().unwrap_or_else(|| self.lock_after_a_pause());
        Locked { actor: self, state }.if_living()
    }

    #[cold]
    fn lock_after_a_pause(&self) -> MutexGuard<'_, State<P>> {
        let started = Instant::now();
        while started.elapsed() < SENDER_PAUSE {
            std::hint::spin_loop();
        }
        self.state.lock()
    }

    /// Schedules a body from a thread that need not be a worker.
    pub(crate) fn inject(body: Option<Runnable<P>>) {
        if let Some(body) = body
            && let Some(pool) = body.context.me.home.pool.upgrade()
        {
            pool.inject(body);
        }
    }

    /// Parks the body, or gives it back if there is already a reason to run again.
    #[inline]
    pub(crate) fn park(&self, mut body: Runnable<P>) -> Option<Runnable<P>> {
        let mut locked = self.lock();
        let mail = if body.context.wants_mail { flag::MAIL } else { 0 };
        let has_room = locked.has(flag::CROWDED) && locked.room() > 0;
        if has_room || locked.has(flag::WOKEN | flag::INSPECTED | flag::FINAL | mail) {
            locked.clear(flag::WOKEN);
            return Some(body);
        }
        crate::mailbox::release_spare(&mut body.context.queue);
        if locked.state.inbox.capacity() > IDLE_MAILBOX_SLOTS && locked.state.inbox.is_empty() {
            locked.state.inbox = Vec::new();
        }
        locked.state.parked = Some(body);
        None
    }
}

impl<P: Process> Wake for Actor<P> {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        Self::inject(self.lock().wake().and_then(crate::nearby::unless_caught));
    }
}

impl<P: Process> std::fmt::Debug for Actor<P> {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "Actor({})", self.id)
    }
}
