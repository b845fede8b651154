//! Mutexes and counters.

use crate::module::Module;
use kc3_lang::number::Arithmetic;
use kc3_lang::value::Handle;
use kc3_lang::{Fault, FaultKind, Sym, Value, sym};
use kc3_vm::arguments::Argument;
use kc3_vm::{Builtin, Context, Outcome, Owned, Stop};
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;

pub(crate) static MUTEX: Module = Module {
    name: "Mutex",
    builtins: &[
        Builtin::pure(
            "new()",
            "A lock that one actor holds at a time, and that is freed if it ends.",
            |_| Ok(Value::handle(Lock::default())),
        ),
        Builtin::effect(
            "lock(mutex)",
            "Waits for its turn, and takes the lock. Gives `void`.",
            lock,
        ),
        Builtin::effect(
            "unlock(mutex)",
            "Frees a lock that this actor holds. Gives `void`.",
            |cx, a| {
                let (lock, held) = (Lock::of(&a[0])?, &mut cx.state.owned::<Held>().0);
                let position = held.iter().rposition(|claim| claim.is_on(lock));
                held.swap_remove(position.ok_or_else(|| {
                    Fault::new(FaultKind::Type, "this actor does not hold the mutex")
                })?);
                Ok(Value::VOID)
            },
        ),
        Builtin::pure(
            "delete(mutex)",
            "Gives `void`. A mutex goes when nothing refers to it.",
            |a| Lock::of(&a[0]).map(|_| Value::VOID),
        ),
    ],
    source: "",
};

pub(crate) static COUNTER: Module = Module {
    name: "Counter",
    builtins: &[
        Builtin::pure("new(n)", "An integer that actors share.", |a| match a[0].is_integer() {
            true => Ok(Value::handle(Counter(Mutex::new(a[0].take())))),
            false => Err(Fault::expected("an integer", &a[0])),
        }),
        Builtin::pure("get(counter)", "Its value.", |a| Ok(Counter::of(&a[0])?.0.lock().clone())),
        Builtin::effect(
            "increase(counter, n)",
            "Adds a positive integer, and gives the new value.",
            |_, a| change(a, Arithmetic::Add),
        ),
        Builtin::effect(
            "decrease(counter, n)",
            "Subtracts a positive integer, and gives the new value.",
            |_, a| change(a, Arithmetic::Subtract),
        ),
        Builtin::pure(
            "delete(counter)",
            "Gives `void`. A counter goes when nothing refers to it.",
            |a| Counter::of(&a[0]).map(|_| Value::VOID),
        ),
    ],
    source: "",
};

/// The actors that want the lock, by id. The first holds it.
#[derive(Clone, Default)]
struct Lock(Arc<Mutex<VecDeque<(u64, Waker)>>>);

impl Handle for Lock {
    fn type_name(&self) -> Sym {
        sym!("Mutex*")
    }
}

impl Lock {
    fn of(value: &Value) -> Result<&Self, Fault> {
        value.handle_of("a mutex")
    }
}

/// An actor's place in the line, which it gives up by dropping this.
struct Claim {
    lock: Lock,
    actor: u64,
}

impl Claim {
    fn is_on(&self, lock: &Lock) -> bool {
        Arc::ptr_eq(&self.lock.0, &lock.0)
    }

    fn is_granted(&self) -> bool {
        self.lock.0.lock().front().is_some_and(|(first, _)| *first == self.actor)
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut line = self.lock.0.lock();
        let position = line.iter().position(|(actor, _)| *actor == self.actor);
        position.and_then(|position| line.remove(position));
        let next = line.front().filter(|_| position == Some(0)).map(|(_, waker)| waker.clone());
        drop(line);
        next.into_iter().for_each(Waker::wake);
    }
}

#[derive(Default)]
struct Held(Vec<Claim>);

impl Owned for Held {}

fn lock(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (lock, actor) = (Lock::of(&arguments[0])?, cx.turn.me().id());
    let mut line = lock.0.lock();
    if line.front().is_some_and(|(holder, _)| *holder == actor) {
        return Err(Fault::new(FaultKind::Deadlock, "this actor already holds the mutex").into());
    }
    line.push_back((actor, cx.turn.inside_waker()));
    drop(line);
    let mut claim = Some(Claim { lock: lock.clone(), actor });
    let mut hold = move |cx: &mut Context<'_, '_>| {
        let granted = claim.take_if(|claim| claim.is_granted()).ok_or(Stop::Wait)?;
        cx.state.owned::<Held>().0.push(granted);
        Ok(Value::VOID)
    };
    hold(cx).map_err(|_| Stop::poll(hold))
}

struct Counter(Mutex<Value>);

impl Handle for Counter {
    fn type_name(&self) -> Sym {
        sym!("Counter*")
    }
}

impl Counter {
    fn of(value: &Value) -> Result<&Self, Fault> {
        value.handle_of("a counter")
    }
}

fn change(arguments: &[Value], operation: Arithmetic) -> Outcome {
    let (counter, amount) = (Counter::of(&arguments[0])?, &arguments[1]);
    if !amount.is_integer() || *amount <= Value::from(0) {
        return Err(Fault::expected("a positive integer", amount).into());
    }
    let mut value = counter.0.lock();
    *value = operation.apply(value.clone(), amount)?;
    Ok(value.clone())
}

/// Adds to a counter that the library keeps.
pub(crate) fn count(counter: &Value, amount: i64) {
    if let Some(Counter(value)) = counter.as_handle() {
        let mut value = value.lock();
        *value = value.as_int().unwrap_or(0).wrapping_add(amount).into();
    }
}

pub(crate) fn new_counter() -> Value {
    Value::handle(Counter(Mutex::new(0.into())))
}
