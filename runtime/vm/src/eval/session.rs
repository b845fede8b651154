//! A top level that lasts: one actor that evaluates what another thread hands it, and keeps its
//! variables and its mailbox in between.

use super::Evaluation;
use crate::machine::{Actor, Builtin, Context, Next, Process, Routine, State, Stop, exit_fault};
use crate::output::Output;
use crate::world::World;
use kc3_lang::compile::Variables;
use kc3_lang::value::Handle;
use kc3_lang::{Fault, FaultKind, Place, Sym, Value, sym};
use kc3_scheduler::limits::THREAD_STACK_BYTES;
use kc3_scheduler::{Deadlock, Resolver, promise};
use parking_lot::Mutex;
use std::sync::Arc;
use std::task::Waker;

type Pool = kc3_scheduler::Handle<Process>;

/// How an evaluation came out.
pub enum Answer {
    Value(Value),
    Failed(Fault),
    /// The actor ended with this reason. The next evaluation starts another.
    Ended(Value),
}

impl Answer {
    pub fn into_result(self) -> Result<Value, Fault> {
        match self {
            Self::Value(value) => Ok(value),
            Self::Failed(fault) => Err(fault),
            Self::Ended(reason) => Err(exit_fault(&reason)),
        }
    }
}

#[derive(Default)]
struct Shared {
    request: Option<(Evaluation, Resolver<Answer>)>,
    /// Here between evaluations, so that they outlive the actor.
    variables: Variables,
    actor: Option<Actor>,
}

#[derive(Clone, Default)]
struct Desk(Arc<Mutex<Shared>>);

impl Handle for Desk {
    fn type_name(&self) -> Sym {
        sym!("Session")
    }
}

#[derive(Clone)]
pub struct Session {
    world: &'static World,
    pool: Pool,
    output: Option<Arc<dyn Output>>,
    desk: Desk,
    starts_here: bool,
}

static SERVE: Builtin = Builtin::native("session()", "", |cx, _| {
    let desk = cx.captured.take().as_handle::<Desk>().cloned().unwrap_or_default();
    Err(Stop::Routine(Box::new(Serving { desk, current: None, failure: None })))
});

impl Session {
    /// With `output`, it and the actors that it starts print there.
    pub fn new(world: &'static World, pool: Pool, output: Option<Arc<dyn Output>>) -> Self {
        Self { world, pool, output, desk: Desk::default(), starts_here: false }
    }

    /// Its actor takes its first turn on the thread that calls [`Self::run`].
    pub fn starting_here(self) -> Self {
        Self { starts_here: true, ..self }
    }

    pub fn world(&self) -> &'static World {
        self.world
    }

    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    /// Blocks this thread, which is no worker, until the evaluation is over.
    pub fn run(&self, evaluation: Evaluation) -> Answer {
        let (resolver, mut answer) = promise();
        let mut shared = self.desk.0.lock();
        shared.request = Some((evaluation, resolver));
        let (actor, unstarted) = match shared.actor.clone().filter(|actor| actor.is_alive()) {
            Some(actor) => (actor, None),
            None => {
                let function = SERVE.with_captured(Value::handle(self.desk.clone()), Value::VOID);
                let mut process = Process::new(self.world, function);
                process.state.extras().output = self.output.clone();
                let unstarted = self.pool.prepare(process);
                (shared.actor.insert(unstarted.actor().clone()).clone(), Some(unstarted))
            }
        };
        drop(shared);
        match unstarted {
            Some(unstarted) if self.starts_here => {
                // This thread's own stack is as small as `ulimit -s` says.
                stacker::grow(THREAD_STACK_BYTES, || self.pool.start_here(unstarted));
            }
            Some(unstarted) => _ = unstarted.start(),
            None => Waker::from(actor.clone()).wake(),
        }
        let answer = self.pool.block_on(&mut answer).unwrap_or_else(|Deadlock| {
            let report = self.deadlock_report();
            actor.interrupt();
            Some(match self.pool.block_on(answer) {
                Ok(Some(Answer::Failed(interrupted))) => {
                    Answer::Failed(report.at(interrupted.place()))
                }
                _ => Answer::Failed(report),
            })
        });
        answer.unwrap_or_else(|| Answer::Ended(sym!("killed").into()))
    }

    fn deadlock_report(&self) -> Fault {
        const MOST_ACTORS: usize = 20;
        let actors = self.pool.actors();
        let describe = |actor: &Actor| {
            let calls = kc3_scheduler::block_on(actor.inspect(|process, _| process.trace()))?;
            let name = actor.info()?.name.map_or(String::new(), |name| format!(" (:{name})"));
            Some(format!(
                "actor {}{name} waits {}",
                actor.id(),
                calls.iter().take(3).cloned().collect::<Vec<_>>().join(", ")
            ))
        };
        let mut lines: Vec<String> = actors.iter().take(MOST_ACTORS).filter_map(describe).collect();
        lines.extend(
            (actors.len() > MOST_ACTORS)
                .then(|| format!("and {} more", actors.len() - MOST_ACTORS)),
        );
        Fault::new(FaultKind::Deadlock, "deadlock: every actor waits, and nothing can wake one")
            .with_trace(lines)
    }

    /// Stops the evaluation in progress, from any thread. The variables are kept.
    pub fn interrupt(&self) {
        if let Some(actor) = &self.desk.0.lock().actor {
            actor.interrupt();
        }
    }

    /// The top-level variables, between evaluations.
    pub fn with_variables<T>(&self, use_them: impl FnOnce(&mut Variables) -> T) -> T {
        use_them(&mut self.desk.0.lock().variables)
    }

    /// Ends the actor.
    pub fn close(&self) {
        let actor = self.desk.0.lock().actor.take();
        actor.into_iter().for_each(|actor| actor.stop(sym!("normal").into()));
    }
}

struct Serving {
    desk: Desk,
    current: Option<(Evaluation, Resolver<Answer>)>,
    failure: Option<Fault>,
}

impl Serving {
    fn answer(&mut self, state: &mut State, answer: Answer) {
        if let Some((mut evaluation, resolver)) = self.current.take() {
            evaluation.close(state);
            self.desk.0.lock().variables = std::mem::take(state.variables());
            resolver.resolve(answer);
        }
    }
}

impl Routine for Serving {
    fn resume(&mut self, cx: &mut Context<'_, '_>, mut input: Value) -> Result<Next, Stop> {
        if let Some(fault) = self.failure.take() {
            self.answer(cx.state, Answer::Failed(fault));
        }
        loop {
            let Some((evaluation, _)) = &mut self.current else {
                let mut shared = self.desk.0.lock();
                self.current = Some(shared.request.take().ok_or(Stop::Wait)?);
                *cx.state.variables() = std::mem::take(&mut shared.variables);
                continue;
            };
            match evaluation.resume(cx, input.take())? {
                Next::Done(value) => self.answer(cx.state, Answer::Value(value)),
                call => return Ok(call),
            }
        }
    }

    fn place(&self) -> Option<&Place> {
        self.current.as_ref()?.0.place()
    }

    fn outer_variables(&self) -> Option<&Variables> {
        self.current.as_ref()?.0.outer_variables()
    }

    fn catch(&mut self, fault: &Fault) -> bool {
        if !self.current.as_mut().is_some_and(|(evaluation, _)| evaluation.catch(fault)) {
            self.failure = Some(fault.clone());
        }
        true
    }

    fn close(&mut self, state: &mut State) {
        let reason = state.ending().cloned().unwrap_or_default();
        let mut shared = self.desk.0.lock();
        shared.actor = None;
        let unstarted = shared.request.take();
        drop(shared);
        unstarted
            .into_iter()
            .for_each(|(_, resolver)| resolver.resolve(Answer::Ended(reason.clone())));
        self.answer(state, Answer::Ended(reason));
    }
}
