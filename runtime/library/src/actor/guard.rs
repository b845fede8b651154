//! What guards compile to.

use crate::module::Module;
use kc3_lang::bytecode::PRIMITIVES;
use kc3_lang::value::Handle;
use kc3_lang::{Fault, FaultKind, Sym, Value, sym};
use kc3_scheduler::Search;
use kc3_vm::Builtin;
use kc3_vm::arguments::Argument;

/// The errors of a test that does not apply to its values. Others, such as a misspelt name, go on.
const UNFITTING: [FaultKind; 4] =
    [FaultKind::Type, FaultKind::Range, FaultKind::NoClause, FaultKind::DivisionByZero];

pub(crate) static PRIMITIVE: Module = Module {
    name: PRIMITIVES,
    builtins: &[
        Builtin::pure("guard_outcome(tried)", "", |a| match Fault::from_value(&a[0]) {
            None => Ok(a[0].take().into_pair().1),
            Some(fault) if UNFITTING.iter().any(|kind| fault.is(*kind)) => Ok(false.into()),
            Some(fault) => Err(fault),
        }),
        Builtin::native("hold_message()", "", |cx, _| {
            let message = cx.turn.peek().cloned().into();
            Ok(Value::handle(Held { message, search: cx.turn.suspend_search() }))
        }),
        Builtin::pure("held_message(held)", "", |a| Ok(held(&a[0])?.message.clone())),
        Builtin::native("return_to_message(held)", "", |cx, a| {
            let Held { message, search } = held(&a[0])?;
            cx.turn.resume_search(*search);
            match cx.turn.peek().is_some_and(|peeked| peeked.words() == message.words()) {
                true => Ok(Value::VOID),
                false => {
                    Err(Fault::new(FaultKind::Type, "the guard of a `receive` has taken a message")
                        .into())
                }
            }
        }),
    ],
    source: "",
};

/// The message that a guard of `receive` looks at, which is still in the mailbox.
struct Held {
    message: Value,
    search: Search,
}

impl Handle for Held {
    fn type_name(&self) -> Sym {
        sym!("Message")
    }
}

fn held(value: &Value) -> Result<&Held, Fault> {
    value.handle_of("a held message")
}
