//! Values to payloads and back, with the actors and callers in them.

use super::address::{Caller, FarActor, FarCaller};
use super::site::Node;
use foldhash::HashMap;
use kc3_lang::codec::{self, Decoder, Malformed};
use kc3_lang::{Fault, FaultKind, Value, View, print};
use kc3_net::node::{Name, Payload, Reference, Target};
use kc3_scheduler::CallId;
use kc3_vm::{Actor, actor_value, as_actor};
use parking_lot::RwLock;

/// The actors that other nodes may know by their ids.
#[derive(Default)]
pub(super) struct Exports(RwLock<HashMap<u64, Actor>>);

impl Exports {
    pub fn add(&self, actor: &Actor) {
        if self.0.read().contains_key(&actor.id()) {
            return;
        }
        let mut actors = self.0.write();
        // Those that have ended go when the table is full, which leaves it at least half empty.
        if actors.len() == actors.capacity() {
            actors.retain(|_, actor| !actor.has_ended());
            let living = actors.len();
            actors.shrink_to(2 * living);
            actors.reserve(living);
        }
        actors.insert(actor.id(), actor.clone());
    }

    pub fn get(&self, id: u64) -> Option<Actor> {
        self.0.read().get(&id).cloned()
    }
}

impl Node {
    pub(super) fn find(&self, target: &Target) -> Option<Actor> {
        match target {
            Target::Actor(id) => self.exports.get(*id),
            Target::Name(name) => self.pool.whereis(name.0.as_str()),
            Target::Group(_) => None,
        }
    }

    fn export(&self, actor: &Actor, call: Option<u64>) -> Reference {
        self.exports.add(actor);
        let (node, start) = (Name(self.transport.name), self.transport.start);
        Reference { node, start, actor: actor.id(), call }
    }

    fn reference(&self, handle: &Value) -> Result<Reference, Fault> {
        if let Some(actor) = as_actor(handle) {
            Ok(self.export(actor, None))
        } else if let Some(Caller(actor, call)) = handle.as_handle() {
            Ok(self.export(actor, Some(call.0)))
        } else if let Some(actor) = handle.as_handle::<FarActor>() {
            Ok(actor.reference)
        } else if let Some(FarCaller(actor, _)) = handle.as_handle() {
            Ok(actor.reference)
        } else {
            Err(codec::foreign(handle))
        }
    }

    pub(super) fn handle(&self, reference: Reference) -> Value {
        let is_own =
            (reference.node.0, reference.start) == (self.transport.name, self.transport.start);
        match (is_own.then(|| self.exports.get(reference.actor)).flatten(), reference.call) {
            (Some(actor), None) => actor_value(actor),
            (Some(actor), Some(call)) => Value::handle(Caller(actor, CallId(call))),
            (None, None) => Value::handle(FarActor::new(reference, is_own)),
            (None, Some(call)) => Value::handle(FarCaller(FarActor::new(reference, is_own), call)),
        }
    }

    pub fn encode(&self, value: &Value) -> Result<Payload, Fault> {
        let (value, handles) = codec::encode_message(value)?;
        let references = handles.iter().map(|handle| self.reference(handle));
        let payload = Payload { references: references.collect::<Result<_, _>>()?, value };
        if !payload.has_room_for_references() {
            let message = "a message to another node has too many actors in it";
            return Err(Fault::new(FaultKind::Limit, message));
        }
        Ok(payload)
    }

    /// Nobody could be told that a reason cannot travel, so such parts of it go as their text.
    pub(super) fn encode_reason(&self, reason: &Value) -> Payload {
        let text = |value: &Value| Value::from(print::brief(value).as_str());
        let mended = || match reason.view() {
            View::Tuple(items) => Value::tuple(
                items.iter().map(|it| if self.encode(it).is_ok() { it.clone() } else { text(it) }),
            ),
            _ => text(reason),
        };
        let payload = self.encode(reason).or_else(|_| self.encode(&mended()));
        payload.or_else(|_| self.encode(&kc3_lang::sym!("error").into())).unwrap_or_default()
    }

    pub(super) fn decode(
        &self,
        references: Vec<Reference>,
        bytes: &[u8],
    ) -> Result<Value, Malformed> {
        let handles = references.into_iter().map(|reference| self.handle(reference)).collect();
        let mut decoder = Decoder::with_handles(bytes, handles);
        let value = decoder.value()?;
        if decoder.is_at_end() { Ok(value) } else { decoder.malformed("bytes follow the value") }
    }
}
