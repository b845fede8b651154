//! `POST /query`.

use crate::delivery::written;
use crate::message::{Answered, Ask, JSON, Refusal, Reply, members};
use crate::rows;
use futures_util::future::{Either, select};
use kc3_exchange::json::read_term;
use kc3_facts::select::{Budget, Query};
use kc3_facts::{Database, View};
use kc3_lang::Value;
use kc3_net::http::Caller;
use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

#[derive(Clone, Copy)]
pub struct QueryLimits {
    pub time: Duration,
    pub bytes: usize,
}

impl Default for QueryLimits {
    fn default() -> Self {
        Self { time: Duration::from_secs(60), bytes: 1 << 30 }
    }
}

struct Running(Arc<Budget>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

impl QueryLimits {
    /// Does `work` on another thread, and stops it at the limits or when its client leaves.
    pub(crate) async fn run(
        self,
        caller: &Caller,
        work: impl FnOnce(&Arc<Budget>) -> Answered + Send + 'static,
    ) -> Answered {
        let running = Running(Arc::new(Budget::new(Some(self.time), self.bytes)));
        let budget = running.0.clone();
        match select(kc3_scheduler::compute(move || work(&budget)), pin!(caller.gone())).await {
            Either::Left((reply, _)) => reply,
            // A client that has closed only its own side still hears whether its update was made.
            Either::Right(((), job)) => {
                drop(running);
                job.await
            }
        }
    }
}

/// A state with every write that was acknowledged. It is for a thread that may block.
pub(crate) fn current_view(database: &Database) -> Result<View, Refusal> {
    kc3_facts::block_on(database.caught_up())?;
    Ok(database.snapshot().into())
}

pub(crate) async fn answer(database: Database, limits: QueryLimits, mut ask: Ask) -> Answered {
    let body = ask.whole_body().await?;
    let wants_csv = ask.preferred(&[(JSON, false), ("text/csv", true)]).is_some_and(|it| it.1);
    let work = move |budget: &Arc<Budget>| {
        let [text, given, explains] = members(&body, ["query", "params", "explain"])?;
        let text = text.as_ref().and_then(Value::as_str);
        let text =
            text.ok_or_else(|| Refusal::bad(r#"expected the query as a string under "query""#))?;
        let parameters = parameters(given)?;
        let query = Query::from_text(text, &|name| parameters.get(name).cloned())?;
        let view = current_view(&database)?;
        match explains.map(|it| it.as_bool()) {
            Some(None) => return Err(Refusal::bad(r#"expected true or false under "explain""#)),
            Some(Some(true)) => return Ok(Reply::json(&rows::plan(query.explain(&view, budget)?))),
            _ => {}
        }
        let answer = query.run(&view, budget)?;
        match wants_csv {
            true => {
                written("text/csv", move |out| rows::write_csv(&query.header(), answer.rows(), out))
            }
            false => written(JSON, move |out| rows::write_json(&query, &answer, out)),
        }
    };
    limits.run(&ask.caller, work).await
}

fn parameters(given: Option<Value>) -> Result<HashMap<String, Value>, Refusal> {
    let given = given.unwrap_or_else(|| Value::map([]));
    let given =
        given.as_map().ok_or_else(|| Refusal::bad(r#"expected an object under "params""#))?;
    let read = |(name, value): (Value, &Value)| {
        let name = name.as_str().unwrap_or_default().to_owned();
        let value = read_term(value, false)
            .map_err(|it| Refusal::bad(format!("the parameter {name:?}: {}", it.message())))?;
        Ok((name, value))
    };
    given.entries().into_iter().map(read).collect()
}
