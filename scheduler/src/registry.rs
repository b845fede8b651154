//! Where living actors are found: all of them by home, some by name.

use std::sync::{Arc, Weak};

use crate::pool::Shared;
use crate::sync::Mutex;
use crate::{Actor, ActorRef, Process};

/// The actors that one worker spawned. With a home each, workers spawn without contention.
#[repr(align(128))]
pub(crate) struct Home<P: Process> {
    pub pool: Weak<Shared<P>>,
    pool_id: u32,
    slots: Mutex<Slots<P>>,
}

struct Slots<P: Process> {
    actors: Vec<Option<ActorRef<P>>>,
    free: Vec<u32>,
}

impl<P: Process> Home<P> {
    pub fn new(pool: Weak<Shared<P>>, pool_id: u32) -> Arc<Self> {
        let slots = Mutex::new(Slots { actors: Vec::new(), free: Vec::new() });
        Arc::new(Self { pool, pool_id, slots })
    }

    #[inline]
    pub fn add(self: &Arc<Self>, id: u64) -> ActorRef<P> {
        let mut slots = self.slots.lock();
        let slot = slots.free.pop().unwrap_or_else(|| {
            slots.actors.push(None);
            slots.actors.len() as u32 - 1
        });
        let actor = Actor::new(id, self.clone(), self.pool_id, slot);
        slots.actors[slot as usize] = Some(actor.clone());
        actor
    }

    #[inline]
    pub fn remove(&self, slot: u32) {
        let mut slots = self.slots.lock();
        if slots.actors.get_mut(slot as usize).and_then(Option::take).is_some() {
            slots.free.push(slot);
        }
    }

    pub fn list(&self) -> Vec<ActorRef<P>> {
        self.slots.lock().actors.iter().flatten().cloned().collect()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum NameError {
    /// Another actor has the name.
    Taken,
    /// The actor already has this other name.
    AlreadyNamed(Arc<str>),
    /// The actor has ended.
    Gone,
}

pub(crate) struct Names<P: Process>(parking_lot::RwLock<foldhash::HashMap<Arc<str>, ActorRef<P>>>);

impl<P: Process> Names<P> {
    pub fn new() -> Self {
        Self(Default::default())
    }

    pub fn register(&self, name: &str, actor: &ActorRef<P>) -> Result<(), NameError> {
        let mut names = self.0.write();
        match names.get(name) {
            Some(holder) if holder.id() == actor.id() => return Ok(()),
            Some(holder) if holder.is_alive() => return Err(NameError::Taken),
            _ => {}
        }
        let mut locked = actor.lock_living().ok_or(NameError::Gone)?;
        if let Some(other) = &locked.ties().name {
            return Err(NameError::AlreadyNamed(other.clone()));
        }
        let name: Arc<str> = name.into();
        locked.ties().name = Some(name.clone());
        names.insert(name, actor.clone());
        Ok(())
    }

    pub fn find(&self, name: &str) -> Option<ActorRef<P>> {
        self.0.read().get(name).filter(|actor| actor.is_alive()).cloned()
    }

    /// Frees the name, unless it has passed to another actor while `holder` was ending.
    pub fn release(&self, name: &str, holder: &Actor<P>) {
        let mut names = self.0.write();
        if names.get(name).is_some_and(|actor| actor.id() == holder.id()) {
            names.remove(name);
        }
    }
}
