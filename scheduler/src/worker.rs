//! A worker thread: which actor runs next, and what happens around its turn.

use std::any::Any;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Waker;
use std::time::Instant;

use crossbeam_deque::Steal;

use crate::actor::{Runnable, flag};
use crate::events::{self, Post};
use crate::limits::{
    BURST, HANDOFF_TURNS, ID_BLOCK, OLDEST_SPAWN_TURNS, SEARCH_ROUNDS, STAND_IN_NAP, TIMED_TURNS,
};
use crate::pool::{Shared, reserve_ids};
use crate::relief::{LongTurn, Pulse, Relief};
use crate::sync::{Deque, Stealer};
use crate::{Actor, ActorRef, Handle, Process, Step, Turn, exit, inspect, nearby};

/// The owner's end of a worker's queues.
pub(crate) struct Queues<P: Process> {
    /// Actors on their way from an event to its answer. They share the injector's turns.
    serving: Deque<Runnable<P>>,
    woken: Deque<Runnable<P>>,
    /// Newest first: a tree of actors is walked in depth, and thieves take its big branches.
    spawned: Deque<Runnable<P>>,
    preempted: Deque<Runnable<P>>,
}

/// The thieves' end.
pub(crate) struct Loot<P: Process> {
    serving: Stealer<Runnable<P>>,
    woken: Stealer<Runnable<P>>,
    spawned: Stealer<Runnable<P>>,
    preempted: Stealer<Runnable<P>>,
}

pub(crate) fn queues<P: Process>() -> (Queues<P>, Loot<P>) {
    let ([serving, woken, preempted], spawned) =
        ([(); 3].map(|()| Deque::new_fifo()), Deque::new_lifo());
    let loot = Loot {
        serving: serving.stealer(),
        woken: woken.stealer(),
        spawned: spawned.stealer(),
        preempted: preempted.stealer(),
    };
    (Queues { serving, woken, spawned, preempted }, loot)
}

impl<P: Process> Queues<P> {
    #[inline]
    fn all(&self) -> [&Deque<Runnable<P>>; 4] {
        [&self.serving, &self.woken, &self.spawned, &self.preempted]
    }

    #[inline]
    fn is_empty(&self) -> bool {
        self.all().iter().all(|queue| queue.is_empty())
    }
}

impl<P: Process> Loot<P> {
    fn all(&self) -> [&Stealer<Runnable<P>>; 4] {
        [&self.serving, &self.woken, &self.spawned, &self.preempted]
    }

    pub fn is_empty(&self) -> bool {
        self.all().iter().all(|queue| queue.is_empty())
    }

    #[cfg(not(test))]
    pub fn len(&self) -> usize {
        self.all().iter().map(|queue| queue.len()).sum()
    }

    fn steal_one(&self) -> Option<Runnable<P>> {
        self.all().iter().find_map(|it| settle(|| it.steal()))
    }

    fn steal_into(&self, thief: &Queues<P>) -> Option<Runnable<P>> {
        if self.is_empty() {
            return None;
        }
        settle(|| self.serving.steal_batch_and_pop(&thief.serving))
            .or_else(|| settle(|| self.woken.steal_batch_and_pop(&thief.woken)))
            .or_else(|| settle(|| self.spawned.steal()))
            .or_else(|| settle(|| self.preempted.steal_batch_and_pop(&thief.preempted)))
    }
}

pub(crate) fn settle<T>(attempt: impl Fn() -> Steal<T>) -> Option<T> {
    std::iter::repeat_with(attempt).find(|steal| !steal.is_retry())?.success()
}

pub(crate) struct Worker<P: Process> {
    pub pool: Arc<Shared<P>>,
    pub handle: Handle<P>,
    /// Of its seat. A visitor has one past them all.
    index: usize,
    pulse: Pulse,
    queues: Queues<P>,
    /// The actor woken last. It cannot be stolen, so request and reply stay on one core.
    next: Option<Runnable<P>>,
    /// Spawned during the current turn.
    pub newborn: Vec<Runnable<P>>,
    ids: Range<u64>,
    tick: u32,
    /// Looks for work that it takes before it sleeps: fewer while they find none.
    patience: u32,
    /// Since when preempted actors have been passed over.
    burst_start: Option<Instant>,
}

impl<P: Process> Worker<P> {
    pub fn new(pool: Arc<Shared<P>>, index: usize, queues: Queues<P>, pulse: Pulse) -> Self {
        Self {
            pulse,
            handle: Handle { shared: pool.clone() },
            pool,
            index,
            queues,
            next: None,
            newborn: Vec::new(),
            ids: 0..0,
            tick: 0,
            patience: SEARCH_ROUNDS,
            burst_start: None,
        }
    }

    pub fn work(mut self) {
        self.pool.relief.resume(&self.pulse, self.tick);
        while !self.pool.idle.is_closed() {
            match self.pick().or_else(|| self.search()) {
                Some(body) => self.run(body),
                None => self.sleep(),
            }
        }
        while self.pick().is_some() {}
    }

    fn sleep(&mut self) {
        self.pulse.rest();
        // Under load, whoever shares this core brings more events at once than a sleep would wait for.
        if events::are_many() {
            std::thread::yield_now();
        }
        let (pool, post) = (&self.pool, Post::take());
        let post = post.map(|post| (post.source, || post.collect(true)));
        let woken = pool.idle.sleep(|| pool.has_work(), || pool.is_stalled(), post);
        pool.relief.resume(&self.pulse, self.tick);
        if let Some(woken) = woken {
            self.wake_nearby(|| woken.into_iter().for_each(Waker::wake));
        }
    }

    pub fn wake_nearby(&mut self, wake: impl FnOnce()) {
        nearby::catch::<P>(wake).into_iter().for_each(|body| self.line_up(body));
    }

    /// Oldest first, so a batch of requests goes through each of its steps together, while the code
    /// of that step is in the cache.
    fn line_up(&mut self, body: Runnable<P>) {
        let is_alone = self.next.is_none() && self.queues.is_empty();
        if is_alone || body.context.me.pool_id != self.pool.id {
            return self.schedule(Some(body));
        }
        self.queues.serving.push(body);
        self.pool.call_worker();
    }

    /// A worker for a thread that is not one of the pool's own.
    pub fn visiting(pool: Arc<Shared<P>>, pulse: Pulse) -> Self {
        Self::new(pool, usize::MAX, queues().0, pulse)
    }

    /// Nobody can steal from a visitor, so it keeps no actor between turns.
    pub fn run_as_visitor(&mut self, body: Runnable<P>) {
        self.tick = self.tick.wrapping_add(1);
        self.run(body);
        self.pulse.rest();
        self.release_others();
        while let Some(body) = self.queues.all().iter().find_map(|queue| queue.pop()) {
            self.pool.inject(body);
        }
    }

    pub fn stand_in(mut self, long_turn: &LongTurn) {
        let _not_deadlocked = self.handle.hold();
        while long_turn.goes_on() && !self.pool.idle.is_closed() {
            let stolen = || self.pool.seats.loot.iter().find_map(Loot::steal_one);
            match stolen().or_else(|| self.injected()) {
                Some(body) => self.run_as_visitor(body),
                None => std::thread::sleep(STAND_IN_NAP),
            }
        }
    }

    /// Lets other threads run the actors that this turn has woken or spawned.
    pub fn release_others(&mut self) {
        for body in self.next.take().into_iter().chain(self.newborn.drain(..)) {
            self.pool.inject(body);
        }
    }

    #[inline]
    pub fn new_actor(&mut self) -> ActorRef<P> {
        if self.ids.is_empty() {
            self.ids = reserve_ids(ID_BLOCK);
            Relief::post_lookout(&self.pool);
        }
        self.ids.start += 1;
        let homes = &self.pool.seats.homes;
        homes.get(self.index).unwrap_or(&homes[0]).add(self.ids.start - 1)
    }

    /// Makes a woken actor the next to run here.
    #[inline]
    pub fn schedule(&mut self, body: Option<Runnable<P>>) {
        let Some(body) = body else { return };
        if body.context.me.pool_id != self.pool.id {
            Actor::inject(Some(body));
        } else if let Some(displaced) = self.next.replace(body) {
            self.queues.woken.push(displaced);
            self.pool.call_worker();
        }
    }

    #[inline]
    fn pick(&mut self) -> Option<Runnable<P>> {
        self.tick = self.tick.wrapping_add(1);
        // Timers and sockets get every other turn, however busy the actors keep each other.
        if self.tick % 2 == 1
            && let Some(body) = self.pick_urgent()
        {
            return Some(body);
        }
        if self.tick.is_multiple_of(HANDOFF_TURNS)
            && !self.queues.is_empty()
            && let Some(body) = self.pick_neglected()
        {
            return Some(body);
        }
        (self.next.take())
            .or_else(|| self.queues.woken.pop())
            .or_else(|| self.queues.spawned.pop())
            .or_else(|| self.pick_urgent())
            .or_else(|| self.pick_preempted())
    }

    #[inline]
    fn pick_urgent(&self) -> Option<Runnable<P>> {
        match &self.queues.serving {
            serving if serving.is_empty() => self.injected(),
            serving if self.tick % 4 == 1 => self.injected().or_else(|| serving.pop()),
            serving => serving.pop(),
        }
    }

    #[inline]
    fn injected(&self) -> Option<Runnable<P>> {
        let injector = &self.pool.injector;
        if injector.is_empty() { None } else { settle(|| injector.steal()) }
    }

    fn pick_preempted(&mut self) -> Option<Runnable<P>> {
        self.burst_start = None;
        self.queues.preempted.pop()
    }

    /// Gives a turn to a queue that the usual order could starve.
    fn pick_neglected(&mut self) -> Option<Runnable<P>> {
        let queues = &self.queues;
        let body = if !queues.preempted.is_empty()
            && self.burst_start.get_or_insert_with(Instant::now).elapsed() > BURST
        {
            self.pick_preempted()
        } else if self.tick.is_multiple_of(OLDEST_SPAWN_TURNS) {
            settle(|| self.pool.seats.loot[self.index].spawned.steal())
        } else if self.tick.is_multiple_of(2 * HANDOFF_TURNS) {
            queues.spawned.pop().or_else(|| queues.woken.pop())
        } else {
            queues.woken.pop().or_else(|| queues.spawned.pop())
        }?;
        if let Some(passed_over) = self.next.take() {
            self.queues.woken.push(passed_over);
            self.pool.call_worker();
        }
        Some(body)
    }

    fn search(&mut self) -> Option<Runnable<P>> {
        let loot = &self.pool.seats.loot;
        for _ in 0..self.patience {
            let mut others = loot[self.index + 1..].iter().chain(&loot[..self.index]);
            let found =
                self.injected().or_else(|| others.find_map(|loot| loot.steal_into(&self.queues)));
            if found.is_some() {
                self.patience = (2 * self.patience).min(SEARCH_ROUNDS);
                if self.pool.has_work() {
                    self.pool.call_worker();
                }
                return found;
            }
            for _ in 0..16 {
                std::hint::spin_loop();
            }
        }
        self.patience = self.patience.div_ceil(2);
        None
    }

    #[inline]
    fn run(&mut self, mut body: Runnable<P>) {
        if std::mem::take(&mut body.context.waits_outside) {
            self.count_outside_waits(-1);
        }
        self.pulse.beat(self.tick);
        body.context.wants_mail = false;
        let is_timed = body.context.was_preempted || self.tick.is_multiple_of(TIMED_TURNS);
        let start = is_timed.then(Instant::now);
        body.context.me.turns.store(body.context.turns() + 1, Relaxed);
        // Most turns end in a wait, and copying that outcome from place to place stalls the processor.
        let mut step = Step::Wait;
        if body.context.me.has(flag::INSPECTED | flag::FINAL)
            || body.context.waits.as_ref().is_some_and(|waits| waits.lingering.is_some())
        {
            step = self.attend(&mut body);
        } else {
            self.take_turn(&mut body, &mut step);
        }
        if let Some(start) = start {
            let weight = if body.context.was_preempted { 1 } else { TIMED_TURNS };
            let busy = start.elapsed().as_nanos() as u64 * u64::from(weight);
            body.context.me.busy.fetch_add(busy, Relaxed);
            events::help(start);
        }
        body.context.was_preempted = matches!(step, Step::Yield);
        if let Step::Done(reason) = step {
            step = self.end_or_linger(&mut body, reason);
        }
        body.context.count_mail();
        if !self.newborn.is_empty() {
            self.start_children(matches!(step, Step::Wait) && body.context.waits_outside);
        }
        if body.context.me.has(flag::CROWDED) && !matches!(step, Step::Done(_)) {
            Turn { worker: self, context: &mut body.context, backlog: 0 }.admit_senders();
        }
        match step {
            Step::Wait => self.park(body),
            Step::Yield => {
                crate::timer::help();
                body.context.waits_outside = false;
                let alone = self.next.is_none() && self.queues.is_empty();
                self.queues.preempted.push(body);
                if !alone {
                    self.pool.call_worker();
                }
            }
            Step::Done(reason) => exit::finish(self, body, reason),
        }
    }

    fn start_children(&mut self, parent_waits_outside: bool) {
        let is_only = parent_waits_outside && self.newborn.len() == 1;
        if let Some(child) = self.newborn.pop_if(|_| is_only) {
            return self.line_up(child);
        }
        // Reversed, so that the children of one turn start in the order of their spawning.
        while let Some(child) = self.newborn.pop() {
            self.queues.spawned.push(child);
        }
        self.pool.call_worker();
    }

    #[inline]
    fn end_or_linger(&mut self, body: &mut Runnable<P>, reason: P::Message) -> Step<P::Message> {
        let body = &mut **body;
        if body.process.may_end(&mut Turn { worker: self, context: &mut body.context, backlog: 0 })
        {
            return Step::Done(reason);
        }
        // It is as good as ended, so a kill must not keep it from parking.
        body.context.me.lock().clear(flag::FINAL);
        body.context.wants_mail = false;
        body.context.waits().lingering = Some(reason);
        Step::Wait
    }

    #[cold]
    fn attend(&mut self, body: &mut Runnable<P>) -> Step<P::Message> {
        inspect::serve_inspectors(body);
        if let Some(reason) = body.context.waits.as_mut().and_then(|waits| waits.lingering.take()) {
            return Step::Done(reason);
        }
        if body.context.me.has(flag::FINAL)
            && let Some(reason) = body.context.me.lock().ties().kill_reason.clone()
        {
            return Step::Done(reason);
        }
        let mut step = Step::Wait;
        self.take_turn(body, &mut step);
        step
    }

    #[inline(always)]
    fn take_turn(&mut self, body: &mut Runnable<P>, unless_waiting: &mut Step<P::Message>) {
        let body = &mut **body;
        let mut turn = Turn { worker: self, context: &mut body.context, backlog: 0 };
        let run = || match body.process.run(&mut turn) {
            Step::Wait => {}
            step => *unless_waiting = step,
        };
        if let Err(panic) = catch_unwind(AssertUnwindSafe(run)) {
            turn.abandon_wait();
            *unless_waiting = body.process.panicked(panic_cause(&*panic));
        }
    }

    #[inline]
    fn park(&mut self, body: Runnable<P>) {
        if body.context.waits_outside {
            self.count_outside_waits(1);
        }
        let me = body.context.me.clone();
        if let Some(body) = me.park(body) {
            let alone = self.next.is_none() && self.queues.is_empty();
            self.queues.woken.push(body);
            if !alone {
                self.pool.call_worker();
            }
        }
    }

    /// Only visitors share their part of the count, and need an atomic addition.
    fn count_outside_waits(&self, change: isize) {
        let shares = &self.pool.seats.outside_waits;
        let share = &shares[self.index.min(shares.len() - 1)];
        if self.index >= shares.len() {
            share.fetch_add(change, Relaxed);
        } else {
            share.store(share.load(Relaxed) + change, Relaxed);
        }
    }
}

pub(crate) fn panic_cause(panic: &(dyn Any + Send)) -> &str {
    (panic.downcast_ref::<&str>().copied())
        .or_else(|| panic.downcast_ref::<String>().map(String::as_str))
        .unwrap_or("a panic without a message")
}
