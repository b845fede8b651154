//! A long input as lists of values. Another thread makes the next list while the actor works on one.

use kc3_lang::value::Handle;
use kc3_lang::{Fault, Sym, Value, sym};
use kc3_scheduler::{Job, offload};
use kc3_vm::arguments::Argument;
use kc3_vm::{Context, Outcome, Stop};
use parking_lot::Mutex;
use std::pin::Pin;

/// About how much of the input goes into one list.
pub(crate) const BATCH_BYTES: usize = 128 << 10;

/// Adds some values, or none at the end. Those that it adds before an error still count.
type Source = Box<dyn FnMut(&mut Vec<Value>) -> Result<(), Fault> + Send>;

/// A list, and what comes after it.
type Batch = (Value, Result<Source, Fault>);

enum Next {
    Reading(Job<Batch>),
    Failed(Fault),
    Ended,
}

struct Batches(Mutex<Next>);

impl Handle for Batches {
    fn type_name(&self) -> Sym {
        sym!("Batches")
    }
}

fn read(mut source: Source) -> Next {
    Next::Reading(offload(move || {
        let mut values: Vec<Value> = Vec::new();
        let outcome = source(&mut values);
        (Value::list(values), outcome.map(|()| source))
    }))
}

pub(crate) fn start(
    source: impl FnMut(&mut Vec<Value>) -> Result<(), Fault> + Send + 'static,
) -> Value {
    Value::handle(Batches(Mutex::new(read(Box::new(source)))))
}

/// The next list, or `void` at the end.
pub(crate) fn next(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let next = &mut *arguments[0].handle_of::<Batches>("an open input")?.0.lock();
    let (values, rest) = match next {
        Next::Reading(job) => cx.poll(|cx| Pin::new(job).poll(cx))?,
        Next::Failed(fault) => return Err(Stop::Fault(fault.clone())),
        Next::Ended => return Ok(Value::VOID),
    };
    *next = match rest {
        Ok(_) if values.is_nil() => Next::Ended,
        Ok(source) => read(source),
        Err(fault) => Next::Failed(fault),
    };
    Ok(values)
}
