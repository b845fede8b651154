//! What `Actor.wait` waits for: a signal, or a supervisor that gives up with nobody to notice.

use crate::signals::{self, SIGINT, SIGTERM};
use kc3_lang::value::Handle;
use kc3_lang::{Sym, Value, sym};
use kc3_scheduler::{Promise, promise};
use kc3_vm::arguments::Argument;
use kc3_vm::{Actor, Context, Outcome, Stop, World, actor_value};
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::task::Waker;

/// The supervision of one runtime.
#[derive(Default)]
struct Service {
    /// The supervisors that no other supervises, by their ids in the order of their starting.
    roots: BTreeMap<u64, Actor>,
    started: u64,
    /// Why one of them gave up, until `Actor.wait` has heard it.
    failure: Option<Value>,
    waiting: Vec<Waker>,
}

/// By the address of the world, which is never freed.
static SERVICES: Mutex<BTreeMap<usize, Service>> = Mutex::new(BTreeMap::new());

fn with_service<T>(world: &World, work: impl FnOnce(&mut Service) -> T) -> T {
    work(SERVICES.lock().entry(std::ptr::from_ref(world).addr()).or_default())
}

/// A supervisor's place among the roots, which it gives up by dropping this.
pub(super) struct Root(&'static World, u64);

impl Root {
    pub fn new(world: &'static World, supervisor: Actor) -> Self {
        with_service(world, |service| {
            service.started += 1;
            service.roots.insert(service.started, supervisor);
            Self(world, service.started)
        })
    }

    pub fn fail(&self, reason: Value) {
        let waiting = with_service(self.0, |service| {
            service.failure.get_or_insert(reason);
            std::mem::take(&mut service.waiting)
        });
        waiting.into_iter().for_each(Waker::wake);
    }
}

impl Drop for Root {
    fn drop(&mut self) {
        with_service(self.0, |service| service.roots.remove(&self.1));
    }
}

/// The newest first.
pub(super) fn roots(cx: &mut Context<'_, '_>, _: &mut [Value]) -> Outcome {
    Ok(with_service(cx.world(), |it| it.roots.values().rev().cloned().map(actor_value).collect()))
}

/// Listens from when it is made, so that no signal comes too early, until it has been awaited.
struct SignalWatch(Mutex<Option<(signals::Listening, Promise<()>)>>);

impl Handle for SignalWatch {
    fn type_name(&self) -> Sym {
        sym!("Signals")
    }
}

pub(super) fn watch_signals(_: &mut Context<'_, '_>, _: &mut [Value]) -> Outcome {
    let (resolver, arrival) = promise::<()>();
    let resolver = Mutex::new(Some(resolver));
    let listening = signals::listen(&[SIGINT, SIGTERM], move || drop(resolver.lock().take()))?;
    Ok(Value::handle(SignalWatch(Mutex::new(Some((listening, arrival))))))
}

/// Gives `[]` after a signal, and `[reason]` after a failure. A later signal has its usual effect.
pub(super) fn await_end(_: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let watch = arguments[0].handle_of::<SignalWatch>("what listens for signals")?.0.lock().take();
    let Some((listening, arrival)) = watch else { return Ok(Value::NIL) };
    Err(Stop::poll(move |cx| {
        let (_listening, waker) = (&listening, cx.turn.waker());
        let failure = with_service(cx.world(), |service| {
            service.waiting.retain(|other| !other.will_wake(&waker));
            service.waiting.push(waker.clone());
            service.failure.take()
        });
        match failure {
            Some(reason) => Ok(Value::list([reason])),
            None => Stop::unless_ready(arrival.poll_cloned(&waker)).map(|_| Value::NIL),
        }
    }))
}
