//! Links, monitors, joins and kills, and the one path by which an actor ends.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering::Relaxed;

use crate::actor::{Body, Locked, Runnable, Ties, flag};
use crate::worker::Worker;
use crate::{Actor, ActorRef, Process, Promise, Signal, Turn, promise};

impl<P: Process> Locked<'_, P> {
    /// Tells the actor to end, unless it has been told already.
    #[must_use]
    pub(crate) fn doom(mut self, reason: P::Message) -> Option<Runnable<P>> {
        if self.has(flag::DOOMED) {
            return None;
        }
        self.ties().kill_reason = Some(reason);
        self.set(flag::DOOMED | flag::KILL);
        self.wake()
    }

    /// The effect of the abnormal end of the linked actor `from`.
    #[must_use]
    fn link_broke(self, from: &ActorRef<P>, reason: &P::Message) -> Option<Runnable<P>> {
        if self.has(flag::TRAPS) {
            self.deliver(P::exit_message(from, reason))
        } else {
            self.doom(reason.clone())
        }
    }
}

impl<P: Process> Actor<P> {
    /// Sends [`Signal::Kill`]. A second kill ends the actor without another turn.
    /// False if it has already ended.
    pub fn kill(&self, reason: P::Message) -> bool {
        let Some(mut locked) = self.lock_living() else {
            return false;
        };
        let body = if std::mem::replace(&mut locked.ties().killed, true) {
            locked.set(flag::FINAL);
            locked.wake()
        } else {
            locked.doom(reason)
        };
        Self::inject(body);
        true
    }

    /// Sends [`Signal::Kill`] unless that was done before, so clean-ups are never cut short.
    pub fn stop(&self, reason: P::Message) {
        Self::inject(self.lock_living().and_then(|locked| locked.doom(reason)));
    }

    /// Whether a monitor, a join or a link that traps exits would learn why it ended.
    pub fn is_watched(&self) -> bool {
        self.has(flag::TIED)
            && self.lock().state.ties.as_ref().is_some_and(|ties| {
                ties.links.values().any(|linked| linked.has(flag::TRAPS))
                    || !ties.monitors.is_empty()
                    || ties.observers.iter().any(|(_, hears)| *hears)
                    || ties.joins.iter().any(|join| join.is_awaited())
            })
    }

    /// Sends [`Signal::Interrupt`].
    pub fn interrupt(&self) {
        let mut locked = self.lock();
        locked.set(flag::INTERRUPT);
        Self::inject(locked.wake());
    }

    /// The reason with which the actor will end, or `None` if it has ended by now. To be sure of
    /// it, join an [`Unstarted`](crate::Unstarted) actor.
    pub fn join(&self) -> Promise<P::Message> {
        let (resolver, promise) = promise();
        if let Some(mut locked) = self.lock_living() {
            let joins = &mut locked.ties().joins;
            if joins.len() == joins.capacity() {
                joins.retain(|join| join.is_awaited());
            }
            joins.push(resolver);
        }
        promise
    }
}

impl<P: Process> Turn<'_, P> {
    /// The pending signal. Taking one abandons the current wait.
    #[inline]
    pub fn take_signal(&mut self) -> Option<Signal<P::Message>> {
        if self.context.me.has(flag::KILL | flag::INTERRUPT) { self.collect_signal() } else { None }
    }

    #[cold]
    fn collect_signal(&mut self) -> Option<Signal<P::Message>> {
        self.abandon_wait();
        let mut locked = self.context.me.lock();
        let killed = locked.has(flag::KILL);
        locked.clear(flag::KILL | flag::INTERRUPT);
        if killed {
            locked.ties().kill_reason.clone().map(Signal::Kill)
        } else {
            Some(Signal::Interrupt)
        }
    }

    /// Whether the abnormal end of a linked actor comes as a message. Gives the old setting.
    pub fn trap_exits(&mut self, trap: bool) -> bool {
        let mut locked = self.context.me.lock();
        let before = locked.has(flag::TRAPS);
        if trap {
            locked.set(flag::TRAPS)
        } else {
            locked.clear(flag::TRAPS)
        }
        before
    }

    /// Links both ways. An actor that has ended counts as ending now, abnormally.
    pub fn link(&mut self, other: &ActorRef<P>) {
        let me = &self.context.me;
        if other.id() == me.id() {
            return;
        }
        me.lock().ties().links.insert(other.id(), other.clone());
        if let Some(mut locked) = other.lock_living() {
            locked.ties().links.insert(me.id(), me.clone());
            return;
        }
        let mut locked = me.lock();
        if locked.ties().links.remove(&other.id()).is_some() {
            self.worker.schedule(locked.link_broke(other, &P::gone_reason()));
        }
    }

    pub fn unlink(&mut self, other: &ActorRef<P>) {
        let me = &self.context.me;
        me.lock().ties().links.remove(&other.id());
        if let Some(mut locked) = other.lock_living() {
            locked.ties().links.remove(&me.id());
        }
    }

    /// Asks for one down message when `other` ends, which comes at once if it has.
    pub fn monitor(&mut self, other: &ActorRef<P>) {
        self.monitor_as(other, None);
    }

    /// The same, with a label for the message, such as the name by which `other` was found.
    pub fn monitor_as(&mut self, other: &ActorRef<P>, label: Option<P::Message>) {
        let me = &self.context.me;
        let replaced = me.lock().ties().monitored.insert(other.id(), (other.clone(), label));
        drop(replaced);
        if let Some(mut locked) = other.lock_living() {
            locked.ties().monitors.insert(me.id(), me.clone());
            return;
        }
        self.worker.schedule(tell_monitor(me, other, &P::gone_reason()));
    }

    /// The monitored actors whose labels are wanted.
    pub fn monitored_as(&self, is_wanted: impl Fn(&P::Message) -> bool) -> Vec<ActorRef<P>> {
        let mut locked = self.context.me.lock();
        let wanted =
            locked.ties().monitored.values().filter(|(_, it)| it.as_ref().is_some_and(&is_wanted));
        wanted.map(|(actor, _)| actor.clone()).collect()
    }

    /// No down message for `other` is added to the mailbox after this.
    pub fn demonitor(&mut self, other: &ActorRef<P>) {
        let me = &self.context.me;
        let removed = me.lock().ties().monitored.remove(&other.id());
        drop(removed);
        if let Some(mut locked) = other.lock_living() {
            locked.ties().monitors.remove(&me.id());
        }
    }
}

#[must_use]
fn tell_monitor<P: Process>(
    monitor: &ActorRef<P>,
    ended: &ActorRef<P>,
    reason: &P::Message,
) -> Option<Runnable<P>> {
    let mut locked = monitor.lock_living()?;
    let (_, label) = locked.ties().monitored.remove(&ended.id())?;
    locked.deliver(P::down_message(ended, label, reason))
}

/// Ends an actor. The process is dropped and the name freed before anyone is told, so that
/// whoever reacts finds the actor's locks, sockets and name free.
#[expect(clippy::boxed_local, reason = "moving a large body out of its box costs a copy")]
pub(crate) fn finish<P: Process>(
    worker: &mut Worker<P>,
    mut body: Runnable<P>,
    reason: P::Message,
) {
    if body.context.waits.is_some() {
        let mut turn = Turn { worker, context: &mut body.context, backlog: 0 };
        turn.abandon_wait();
        turn.forget_callee();
    }
    let normal = P::is_normal(&reason);
    // A panic in a hook or a destructor must not keep the links from being told.
    if !normal && !body.context.me.is_watched() {
        let _ =
            catch_unwind(AssertUnwindSafe(|| body.process.unwatched(&body.context.me, &reason)));
    }
    let Body { context, process } = *body;
    let _ = catch_unwind(AssertUnwindSafe(|| drop(process)));
    let me = context.me;
    if let Some(alarm) = context.waits.and_then(|waits| waits.alarm) {
        alarm.cancel();
    }
    me.home.remove(me.slot);

    let mut locked = me.lock();
    locked.set(flag::ENDED);
    me.held.store(0, Relaxed);
    let unread = std::mem::take(&mut locked.state.inbox);
    let ties = locked.state.ties.take();
    drop((locked, unread));
    if let Some(ties) = ties {
        cut_ties(worker, &me, *ties, &reason, normal);
    }
}

fn cut_ties<P: Process>(
    worker: &mut Worker<P>,
    me: &ActorRef<P>,
    ties: Ties<P>,
    reason: &P::Message,
    normal: bool,
) {
    if let Some(name) = &ties.name {
        worker.pool.names.release(name, me);
    }
    for (observer, _) in ties.observers {
        observer.ended(me, reason);
    }
    for (other, _) in ties.monitored.into_values() {
        if let Some(mut locked) = other.lock_living() {
            locked.ties().monitors.remove(&me.id());
        }
    }
    for other in ties.links.into_values() {
        if let Some(mut locked) = other.lock_living()
            && locked.ties().links.remove(&me.id()).is_some()
            && !normal
        {
            worker.schedule(locked.link_broke(me, reason));
        }
    }
    for monitor in ties.monitors.into_values() {
        worker.schedule(tell_monitor(&monitor, me, reason));
    }
    for caller in ties.callers.into_values() {
        worker.schedule(caller.lose_callee(me, reason.clone()));
    }
    for (sender, _) in ties.senders {
        let mut locked = sender.lock();
        locked.clear(flag::SENDING);
        locked.set(flag::UNDELIVERED);
        worker.schedule(locked.wake());
    }
    for join in ties.joins {
        join.resolve(reason.clone());
    }
}
