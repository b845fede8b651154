//! Writes, inside a transaction or as one of their own.

use super::patterns::holds_unset;
use super::transaction::Transactions;
use super::{database, handle};
use kc3_facts::{Database, Error, Transaction};
use kc3_lang::{Fault, FaultKind, Sym, Value, sym};
use kc3_vm::{Context, Outcome, Stop};

#[derive(Clone, Copy)]
pub(super) enum Change {
    Add,
    Remove,
    Replace,
}

type Write = (Change, [Value; 3]);

#[inline]
fn apply(transaction: &mut Transaction, (change, terms): Write) -> Result<(), Fault> {
    match change {
        Change::Add => transaction.add(terms)?,
        Change::Remove => transaction.remove(terms),
        Change::Replace => transaction.replace(terms)?,
    }
    Ok(())
}

/// A write as a program asks for it, in which a `?` may stand.
#[inline]
pub(super) fn written(
    cx: &mut Context<'_, '_>,
    change: Change,
    arguments: &mut [Value],
) -> Outcome {
    if arguments[1..].iter().any(|term| holds_unset(cx.state, term)) {
        if let Change::Remove = change {
            let remove = cx.world().library.value(sym!("Facts"), sym!("remove_matches"));
            return Err(Stop::call(remove.into(), arguments.iter_mut().map(Value::take)));
        }
        cx.warn(|| {
            Fault::new(FaultKind::Type, "this stores a `?` that has no value")
                .with_hint("a query's variables have values only inside its callback or block")
        })?;
    }
    one(cx, change, arguments)
}

pub(super) fn one(cx: &mut Context<'_, '_>, change: Change, arguments: &mut [Value]) -> Outcome {
    let [target, terms @ ..] = arguments else { return Ok(Value::VOID) };
    let handle = handle(target)?;
    let database = &handle.database;
    cx.charge(30);
    cx.expect_keys(terms);
    let mut write = || (change, [terms[0].take(), terms[1].take(), terms[2].take()]);
    let transactions = cx.is_in_transaction().then(|| Transactions::of(cx.state));
    match transactions.map(|it| it.on(cx.turn, database)).transpose()?.flatten() {
        Some(open) => {
            apply(open.here(cx.turn)?, write()).map(|()| true.into()).map_err(Stop::Fault)
        }
        None => {
            let transaction = handle.begin(cx.me());
            alone(cx, transaction, [write()], true.into())
        }
    }
}

/// Commits the writes in a fresh transaction, and then gives `result`.
fn alone(
    cx: &mut Context<'_, '_>,
    mut transaction: Transaction,
    writes: impl AsRef<[Write]> + Send + 'static,
    result: Value,
) -> Outcome {
    writes.as_ref().iter().try_for_each(|write| apply(&mut transaction, write.clone()))?;
    if cx.is_in_transaction() {
        Transactions::of(cx.state).introduce(&mut transaction);
    }
    let mut commit = move |cx: &mut Context<'_, '_>| loop {
        let polled = Context::poll_likely(cx.turn, |cx| transaction.poll_commit(cx));
        match polled.inspect_err(|_| Transactions::of(cx.state).oversee(&mut transaction))? {
            Ok(()) => return Ok(result.clone()),
            Err(Error::Conflict) => transaction.restart(),
            Err(error) => return Err(Stop::Fault(error.into())),
        }
        writes.as_ref().iter().try_for_each(|write| apply(&mut transaction, write.clone()))?;
    };
    match commit(cx) {
        Err(Stop::Wait) => Err(Stop::poll(commit)),
        outcome => outcome,
    }
}

/// The environment's database if it exists, once `write_env` can use it without waiting first.
pub(crate) fn prepare_env_write(cx: &mut Context<'_, '_>) -> Result<Option<Database>, Stop> {
    let Some(value) = cx.world().existing_mirror() else { return Ok(None) };
    let database = database(&value)?;
    if let Some(open) = Transactions::of(cx.state).on(cx.turn, database)? {
        open.here(cx.turn)?;
    }
    Ok(Some(database.clone()))
}

/// Writes the facts of a definition, which a rollback undoes by bringing back what it `replaced`.
pub(crate) fn write_env(
    cx: &mut Context<'_, '_>,
    database: Option<Database>,
    facts: Vec<[Value; 3]>,
    replaced: Option<(Sym, Sym, Option<Value>)>,
    result: Value,
) -> Outcome {
    let Some(database) = database else { return Ok(result) };
    let change = |terms: &[Value; 3]| {
        if terms[1] == sym!("symbol_value").into() { Change::Replace } else { Change::Add }
    };
    let writes: Vec<Write> = facts.into_iter().map(|terms| (change(&terms), terms)).collect();
    let transactions = Transactions::of(cx.state);
    let Some(open) = transactions.on(cx.turn, &database)? else {
        let transaction = database.begin(cx.me());
        return alone(cx, transaction, writes, result);
    };
    let transaction = open.here(cx.turn)?;
    writes.into_iter().try_for_each(|write| apply(transaction, write))?;
    replaced.into_iter().for_each(|replaced| transactions.note_definition(&database, replaced));
    Ok(result)
}
