//! Looking at a running service, for `kc3 top`, `kc3 profile` and `--metrics`.
//!
//! Nothing here sends an actor a message, so it also works on those that are stuck.

mod databases;
mod metrics;
mod views;

pub use metrics::serve_metrics;

use kc3_lang::{Source, Value};
use kc3_net::socket::within;
use kc3_scheduler::{Info, block_on};
use kc3_vm::{Actor, Evaluation, Process, Sampler, Session, World, as_actor};
use serde_json::{Value as Json, json};
use std::time::{Duration, Instant};

type Pool = kc3_scheduler::Handle<Process>;

/// How long actors get to come to the end of a turn, where they can be looked at.
const PATIENCE: Duration = Duration::from_millis(200);

/// A look at all actors lasts this long, or this many times as long as it took.
const FRESH_TIME: Duration = Duration::from_millis(500);
const REST: u32 = 4;

/// What `read` gives for each actor that is there to be read in time.
fn inspect_all<'a, T: Send + 'static>(
    actors: impl IntoIterator<Item = &'a Actor>,
    read: impl Fn(&Process) -> T + Clone + Send + 'static,
) -> Vec<Option<T>> {
    let ask = |actor: &Actor| {
        let read = read.clone();
        actor.inspect(move |process, _| read(process))
    };
    let asked = Vec::from_iter(actors.into_iter().map(ask));
    let deadline = Instant::now() + PATIENCE;
    let left = || deadline.saturating_duration_since(Instant::now());
    asked.into_iter().map(|answer| block_on(within(left(), answer)).flatten()).collect()
}

struct Reading {
    actor: Actor,
    info: Info,
    total: Duration,
    /// The part of a core that it has used since the last look.
    share: f64,
}

struct Look {
    at: Instant,
    /// Until then questions are answered from it, so that keys cost little beside many actors.
    fresh_until: Instant,
    readings: Vec<Reading>,
}

/// Answers the questions of one client.
pub struct Observer {
    session: Session,
    /// The id of the session's actor, which is not shown.
    own_id: Option<u64>,
    last: Option<Look>,
    sampler: Option<Sampler>,
}

impl Observer {
    pub fn new(world: &'static World, pool: Pool) -> Self {
        Self { session: Session::new(world, pool, None), own_id: None, last: None, sampler: None }
    }

    /// `{"samples": true}` gives the stacks since the last such question. Any other names a `view`,
    /// and perhaps an `actor` whose stack is wanted.
    pub fn answer(&mut self, question: &Json) -> Json {
        if question["samples"] == true {
            return json!(Vec::from_iter(self.sampler.get_or_insert_with(Sampler::start).take()));
        }
        let look = self.look();
        let readings = &look.readings[..];
        let selected = question["actor"].as_u64().and_then(|id| find(readings, id));
        let stack = inspect_all(selected.map(|it| &it.actor), Process::trace).pop().flatten();
        let views = views::available(self.session.world());
        let view = views.iter().find(|view| question["view"] == view.name).unwrap_or(&views[0]);
        let rows = (view.rows)(self, readings);
        let answer = json!({
            "summary": self.summary(readings),
            "views": Vec::from_iter(views.iter().map(|view| view.name)),
            "view": view.name,
            "columns": view.columns,
            "actors": Vec::from_iter(rows.iter().map(|row| row.actor)),
            "rows": Vec::from_iter(rows.iter().map(|row| &row.cells)),
            "actor": question["actor"],
            "stack": stack,
        });
        self.last = Some(look);
        answer
    }

    /// The readings are in the order of the ids.
    fn look(&mut self) -> Look {
        let at = Instant::now();
        let (seconds, earlier) = match self.last.take() {
            Some(last) if at < last.fresh_until => return last,
            Some(last) => ((at - last.at).as_secs_f64(), last.readings),
            None => (f64::INFINITY, Vec::new()),
        };
        let mut earlier = earlier.into_iter().peekable();
        let read = |actor: Actor| {
            while earlier.next_if(|it| it.actor.id() < actor.id()).is_some() {}
            let before = earlier.next_if(|it| it.actor.id() == actor.id()).map(|it| it.total);
            let (info, total) = (actor.info()?, actor.time_on_core());
            let worked = total.saturating_sub(before.unwrap_or_default()).as_secs_f64();
            Some(Reading { actor, info, total, share: (worked / seconds).min(1.0) })
        };
        let actors = self.session.pool().actors().into_iter();
        let readings = actors.filter(|it| Some(it.id()) != self.own_id).filter_map(read).collect();
        Look { at, fresh_until: Instant::now() + FRESH_TIME.max(at.elapsed() * REST), readings }
    }

    fn summary(&self, readings: &[Reading]) -> String {
        let pool = self.session.pool();
        format!(
            "actors {}   ready {}   messages {}   threads {}   requests {}   connections {}   conflicts {}",
            readings.len(),
            pool.run_queues().iter().sum::<usize>(),
            readings.iter().map(|it| it.info.mailbox_len).sum::<usize>(),
            pool.threads(),
            kc3_library::census::responses().iter().sum::<u64>(),
            kc3_library::census::connections(),
            kc3_vm::conflicts(),
        )
    }

    fn evaluate(&mut self, code: &str) -> Result<Value, kc3_lang::Fault> {
        let source = Source::new("top", &format!("{{Actor.self(), {code}}}"));
        let pair = self.session.run(Evaluation::of_source(source)).into_result()?;
        let (me, value) = pair.into_pair();
        self.own_id = as_actor(&me).map(|actor| actor.id());
        Ok(value)
    }
}

impl Drop for Observer {
    fn drop(&mut self) {
        self.session.close();
    }
}

fn find(readings: &[Reading], id: u64) -> Option<&Reading> {
    readings.binary_search_by_key(&id, |it| it.actor.id()).ok().map(|at| &readings[at])
}
