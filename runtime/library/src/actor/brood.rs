//! Who descends from whom in a supervision tree, so that nobody outlives it.

use kc3_lang::value::Handle;
use kc3_lang::{Sym, sym};
use kc3_vm::Actor;
use parking_lot::Mutex;
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Supervisor,
    Child,
}

/// The supervisors and children below a supervisor or a child, at any depth.
#[derive(Clone, Default)]
pub(super) struct Brood(Arc<Members>);

#[derive(Default)]
struct Members {
    /// Oldest first, so a supervisor comes before its children.
    actors: Mutex<Vec<(Actor, Role)>>,
    outer: Option<Brood>,
}

impl Handle for Brood {
    fn type_name(&self) -> Sym {
        sym!("Brood")
    }
}

impl Brood {
    pub fn inner(&self) -> Self {
        Self(Arc::new(Members { actors: Mutex::default(), outer: Some(self.clone()) }))
    }

    pub fn add(&self, actor: &Actor, role: Role) {
        for brood in std::iter::successors(Some(self), |brood| brood.0.outer.as_ref()) {
            let mut actors = brood.0.actors.lock();
            if actors.len() == actors.capacity() {
                actors.retain(|(actor, _)| !actor.has_ended());
                let room = actors.len();
                actors.reserve(room);
            }
            actors.push((actor.clone(), role));
        }
    }

    pub fn remaining(&self) -> Vec<(Actor, Role)> {
        self.0.actors.lock().iter().filter(|(actor, _)| !actor.has_ended()).cloned().collect()
    }
}

impl Drop for Members {
    /// A tree may be deeper than the stack.
    fn drop(&mut self) {
        let mut outer = self.outer.take();
        while let Some(mut members) = outer.and_then(|brood| Arc::into_inner(brood.0)) {
            outer = members.outer.take();
        }
    }
}
