//! Looking at an actor from outside.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::actor::{Body, flag};
use crate::{Actor, ActorRef, Process, Promise, promise};

/// Reads a process between two turns, and is told how many it has had.
pub(crate) type Inspector<P> = Box<dyn FnOnce(&P, u64) + Send>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Info {
    pub name: Option<Arc<str>>,
    /// Parked, as opposed to running or ready to run.
    pub waiting: bool,
    /// Far from the capacity, this may include messages taken in a turn that still runs.
    pub mailbox_len: usize,
    pub links: usize,
    pub monitors: usize,
}

impl<P: Process> Actor<P> {
    /// `None` once the actor has ended.
    pub fn info(&self) -> Option<Info> {
        let locked = self.lock_living()?;
        let ties = locked.state.ties.as_deref();
        Some(Info {
            name: ties.and_then(|ties| ties.name.clone()),
            waiting: locked.state.parked.is_some(),
            mailbox_len: locked.mailbox_len(),
            links: ties.map_or(0, |ties| ties.links.len()),
            monitors: ties.map_or(0, |ties| ties.monitors.len()),
        })
    }

    /// About how long it has run. Turns that follow a preemption are timed, and the others sampled.
    pub fn time_on_core(&self) -> Duration {
        Duration::from_nanos(self.busy.load(Relaxed))
    }

    /// Those that it is linked to, those that it monitors, and those that monitor it.
    pub fn tied(&self) -> [Vec<ActorRef<P>>; 3] {
        let locked = self.lock_living();
        let Some(ties) = locked.as_ref().and_then(|locked| locked.state.ties.as_deref()) else {
            return Default::default();
        };
        let monitored = ties.monitored.values().map(|(actor, _)| actor.clone()).collect();
        [
            ties.links.values().cloned().collect(),
            monitored,
            ties.monitors.values().cloned().collect(),
        ]
    }

    /// Calls `read` with the process and its count of turns: now if it is parked, else before
    /// its next turn. `read` must not use this actor's reference. `None` if the actor ends first.
    pub fn inspect<T: Send + 'static>(
        &self,
        read: impl FnOnce(&P, u64) -> T + Send + 'static,
    ) -> Promise<T> {
        let (resolver, promise) = promise();
        if let Some(mut locked) = self.lock_living() {
            if let Some(body) = &locked.state.parked {
                resolver.resolve(read(&body.process, body.context.turns()));
            } else {
                let inspector = move |process: &P, turns| resolver.resolve(read(process, turns));
                locked.ties().inspectors.push(Box::new(inspector));
                locked.set(flag::INSPECTED);
            }
        }
        promise
    }
}

#[cold]
pub(crate) fn serve_inspectors<P: Process>(body: &Body<P>) {
    let mut locked = body.context.me.lock();
    locked.clear(flag::INSPECTED);
    let inspectors = std::mem::take(&mut locked.ties().inspectors);
    drop(locked);
    for inspector in inspectors {
        inspector(&body.process, body.context.turns());
    }
}
