//! The values that stand for actors and callers, here and on other nodes.

use super::Site;
use kc3_lang::value::Handle;
use kc3_lang::{Sym, Value, View, sym};
use kc3_net::node::{Name, Reference, Target};
use kc3_scheduler::CallId;
use kc3_vm::{Actor, World};

/// Multiples of this lie far apart, so a small number added to one meets no other.
const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;

/// The `from` of a call made here.
pub(crate) struct Caller(pub Actor, pub CallId);

fn caller_identity(actor: u64, call: u64) -> u64 {
    actor.wrapping_mul(SPREAD).wrapping_add(call)
}

impl Handle for Caller {
    fn type_name(&self) -> Sym {
        sym!("Caller")
    }

    fn identity(&self) -> u64 {
        caller_identity(self.0.id(), self.1.0)
    }
}

/// An actor of another node, or one of this node that came back after its end.
pub(super) struct FarActor {
    pub reference: Reference,
    identity: u64,
}

impl FarActor {
    pub fn new(reference: Reference, is_own: bool) -> Self {
        // Each start of a node has its own range, above all local ids.
        let mix = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(SPREAD);
        let range = reference.node.0.as_bytes().iter().fold(reference.start, mix);
        let identity =
            if is_own { reference.actor } else { range.wrapping_add(reference.actor) | 1 << 63 };
        Self { reference, identity }
    }

    fn is_own(&self) -> bool {
        self.identity >> 63 == 0
    }
}

impl Handle for FarActor {
    fn type_name(&self) -> Sym {
        sym!("Actor")
    }

    fn identity(&self) -> u64 {
        self.identity
    }
}

/// The `from` of such an actor's call.
pub(crate) struct FarCaller(pub(super) FarActor, pub u64);

impl FarCaller {
    pub fn address(&self) -> Address {
        Address::of(&self.0.reference)
    }

    pub fn actor(&self) -> u64 {
        self.0.reference.actor
    }
}

impl Handle for FarCaller {
    fn type_name(&self) -> Sym {
        sym!("Caller")
    }

    fn identity(&self) -> u64 {
        caller_identity(self.0.identity, self.1)
    }
}

#[derive(Clone)]
pub(crate) struct Address {
    pub node: Sym,
    /// `None` for whichever start of the node is up.
    pub start: Option<u64>,
    pub target: Target,
}

impl Address {
    fn of(reference: &Reference) -> Self {
        let target = Target::Actor(reference.actor);
        Self { node: reference.node.0, start: Some(reference.start), target }
    }
}

pub(crate) enum Place {
    /// A name on this node.
    Named(Sym),
    /// An actor of this node.
    Ended,
    Far(Address),
}

/// What a remote actor or `{name, node}` stands for. `None` for any other value.
pub(crate) fn place(world: &'static World, value: &Value) -> Option<Place> {
    if let Some(actor) = value.as_handle::<FarActor>() {
        let address = Address::of(&actor.reference);
        return Some(if actor.is_own() { Place::Ended } else { Place::Far(address) });
    }
    let View::Tuple([name, node]) = value.view() else { return None };
    let name = name.as_sym()?;
    // `{name, Node.self()}` is here whether or not this is a node.
    if node.is_void() {
        return Some(Place::Named(name));
    }
    let node = node.as_sym()?;
    Some(match Site::of(world).is_named(node) {
        true => Place::Named(name),
        false => Place::Far(Address { node, start: None, target: Target::Name(Name(name)) }),
    })
}
