//! An actor as a value.

use super::Actor;
use kc3_lang::value::Handle;
use kc3_lang::{Sym, Value, sym};

struct ActorHandle(Actor);

impl Handle for ActorHandle {
    fn type_name(&self) -> Sym {
        sym!("Actor")
    }

    fn identity(&self) -> u64 {
        self.0.id()
    }
}

pub fn actor_value(actor: Actor) -> Value {
    Value::handle(ActorHandle(actor))
}

#[inline]
pub fn as_actor(value: &Value) -> Option<&Actor> {
    value.as_handle().map(|ActorHandle(actor)| actor)
}
