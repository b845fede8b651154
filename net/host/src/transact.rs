//! `POST /transact`.

use crate::message::{Answered, Ask, Refusal, Reply, members};
use kc3_exchange::json::{read_term, write_fact};
use kc3_facts::{Database, Pattern, Transaction};
use kc3_lang::Value;
use kc3_lang::print::brief;

const KEYS: [&str; 5] = ["require", "absent", "remove", "add", "replace"];

/// `None` is a `null`.
type Terms = [Option<Value>; 3];

fn facts(key: &str, list: Option<Value>) -> Result<Vec<Terms>, Refusal> {
    let list = list.unwrap_or(Value::NIL);
    if !list.is_list() {
        return Err(Refusal::bad(format!(
            "{key}: expected an array of facts, got {}",
            brief(&list)
        )));
    }
    let fact = |(number, fact): (usize, &Value)| {
        let wrong = |cause: String| Refusal::bad(format!("{key}[{number}]: {cause}"));
        let [subject, predicate, object] = Vec::from_iter(fact.items().take(4))[..] else {
            return Err(wrong(format!(
                "expected [subject, predicate, object], got {}",
                brief(fact)
            )));
        };
        let term = |json: &Value, is_predicate: bool| {
            let read = (!json.is_void()).then(|| read_term(json, is_predicate));
            read.transpose().map_err(|fault| wrong(fault.message().into()))
        };
        Ok([term(subject, false)?, term(predicate, true)?, term(object, false)?])
    };
    list.items().enumerate().map(fact).collect()
}

fn pattern(terms: &Terms) -> Pattern<'_> {
    terms.each_ref().map(Option::as_ref)
}

fn conflict(error: &str, fact: Pattern<'_>, verdict: &str) -> Refusal {
    let fact = write_fact(fact).unwrap_or_default();
    let parsed: serde_json::Value = serde_json::from_str(&fact).unwrap_or_default();
    Refusal::new(409, error, format!("{fact} {verdict}")).with("fact", parsed)
}

/// Gives the condition that fails, if one does, and then has written nothing.
fn attempt(
    lists: &[Vec<Terms>; 5],
    transaction: &mut Transaction,
) -> kc3_facts::Result<Option<Refusal>> {
    let [require, absent, remove, add, replace] = lists;
    for terms in require {
        if transaction.first(pattern(terms))?.is_none() {
            return Ok(Some(conflict("required", pattern(terms), "is required, and is not there")));
        }
    }
    for terms in absent {
        if let Some(found) = transaction.first(pattern(terms))? {
            return Ok(Some(conflict(
                "present",
                found.terms().map(Some),
                "is there, and must be absent",
            )));
        }
    }
    for terms in remove {
        match terms.clone() {
            [Some(subject), Some(predicate), Some(object)] => {
                transaction.remove([subject, predicate, object])
            }
            _ => transaction
                .matches(pattern(terms))?
                .for_each(|fact| transaction.remove(fact.to_terms())),
        }
    }
    let whole = |terms: &Terms| terms.clone().map(Option::unwrap_or_default);
    add.iter().try_for_each(|terms| transaction.add(whole(terms)))?;
    replace.iter().try_for_each(|terms| transaction.replace(whole(terms)))?;
    Ok(None)
}

pub(crate) async fn answer(database: Database, mut ask: Ask) -> Answered {
    let body = ask.whole_body().await?;
    let work = move || {
        let mut lists: [Vec<Terms>; 5] = Default::default();
        for ((list, key), given) in lists.iter_mut().zip(KEYS).zip(members(&body, KEYS)?) {
            *list = facts(key, given)?;
        }
        database.transaction(|transaction| attempt(&lists, transaction))?.map_or(Ok(()), Err)?;
        database.flush()?;
        Ok(Reply::json(&serde_json::json!({"committed": true})))
    };
    kc3_scheduler::offload(work).await
}
