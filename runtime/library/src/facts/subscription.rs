//! Commits as messages.

use super::patterns::holds_unset;
use super::{database, fact_value};
use kc3_facts::{Fact, Subscription};
use kc3_lang::{Fault, Value, sym};
use kc3_scheduler::{Hold, SendError};
use kc3_vm::{Context, Outcome, Owned, Process};

/// An actor's subscriptions, by database. A commit may come from outside the pool, so each keeps
/// the pool from counting as deadlocked.
#[derive(Default)]
struct Subscriptions(Vec<(u64, Subscription, Hold<Process>)>);

impl Owned for Subscriptions {}

pub(super) fn subscribe(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let database = database(&arguments[0])?;
    if let Some(typed) =
        arguments.iter().find(|term| term.as_var().is_some_and(|it| it.type_name().is_some()))
    {
        return Err(Fault::expected("a value or a plain `?`", typed).into());
    }
    if let Some(nested) =
        arguments.iter().find(|it| it.as_var().is_none() && holds_unset(cx.state, it))
    {
        return Err(Fault::expected("a value with no `?` inside it", nested).into());
    }
    let pattern =
        [1, 2, 3].map(|index| Some(&arguments[index]).filter(|term| term.as_var().is_none()));
    let (actor, hold) = (cx.turn.me().clone(), cx.turn.pool().hold());
    let Subscriptions(all) = cx.state.owned();
    if all.iter().any(|(identity, subscription, _)| {
        *identity == database.identity() && subscription.also(pattern)
    }) {
        return Ok(true.into());
    }
    let subscription = database.subscribe(pattern, move |added, removed| {
        let listed = |facts: &[Fact]| Value::list(facts.iter().map(fact_value));
        let sent =
            actor.try_send(Value::tuple([sym!("facts").into(), listed(added), listed(removed)]));
        if sent == Err(SendError::Full) {
            actor.notify(Value::tuple([sym!("facts").into(), sym!("overflow").into()]));
        }
        sent.is_ok()
    });
    all.retain(|(identity, ..)| *identity != database.identity());
    all.push((database.identity(), subscription, hold));
    Ok(true.into())
}

pub(super) fn unsubscribe(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let database = database(&arguments[0])?;
    cx.state.owned::<Subscriptions>().0.retain(|(identity, ..)| *identity != database.identity());
    Ok(true.into())
}
