//! Queries: from patterns to cursors, and from solutions to callbacks.

use super::patterns::{Patterns, Spelling, plain};
use super::transaction::Transactions;
use super::{database, fact_value};
use kc3_facts::{Cursor, Database, Matches, Nested, Pattern, Step, Transaction};
use kc3_lang::Value;
use kc3_vm::arguments::Argument;
use kc3_vm::{Context, Next, Outcome, Routine, Scope, State, Stop};
use smallvec::{SmallVec, smallvec};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Keep {
    First,
    Last,
    All,
}

/// Reads in the actor's transaction on the database, or else from what is committed. `own` gives
/// what `within` does, in a form that can go to another thread.
#[inline]
pub(super) fn read<
    T: Send + 'static,
    W: FnOnce(&mut Transaction) -> kc3_facts::Result<T> + Send + 'static,
>(
    cx: &mut Context<'_, '_>,
    database: &Database,
    committed: impl FnOnce() -> T,
    within: impl FnOnce(&mut Transaction) -> kc3_facts::Result<T>,
    own: impl FnOnce() -> W,
) -> Result<T, Stop> {
    cx.charge(40);
    let transactions = Transactions::of(cx.state);
    let Some(open) = transactions.on(cx.turn, database)? else {
        transactions.catch_up(cx.turn, database)?;
        return Ok(committed());
    };
    open.perform(
        cx.turn,
        Transaction::read_is_long,
        |transaction, turn| {
            Ok(Context::poll_likely(turn, |cx| transaction.poll_ready(cx))?
                .and_then(|()| within(transaction)))
        },
        || {
            let within = own();
            move |transaction: &mut Transaction| {
                kc3_facts::block_on(std::future::poll_fn(|cx| transaction.poll_ready(cx)))?;
                within(transaction)
            }
        },
    )
}

#[inline]
fn read_plain<T: Send + 'static>(
    cx: &mut Context<'_, '_>,
    database: &Database,
    pattern: Pattern<'_>,
    committed: fn(&Database, Pattern<'_>) -> T,
    within: fn(&mut Transaction, Pattern<'_>) -> kc3_facts::Result<T>,
) -> Result<T, Stop> {
    let own = || {
        let terms = pattern.map(Option::<&Value>::cloned);
        move |it: &mut Transaction| within(it, terms.each_ref().map(Option::as_ref))
    };
    read(cx, database, || committed(database, pattern), |it| within(it, pattern), own)
}

fn solve(
    cx: &mut Context<'_, '_>,
    database: &Database,
    patterns: &Patterns,
) -> Result<Cursor, Stop> {
    let terms = &patterns.terms;
    let own = || {
        let terms = terms.clone();
        move |it: &mut Transaction| it.query(&terms)
    };
    read(cx, database, || database.query(terms), |it| it.query(terms), own)
}

/// A query in progress. Its variables are the last of the actor's bindings.
struct Query {
    cursor: Cursor,
    nested: Nested,
    first_binding: usize,
}

impl Query {
    #[inline]
    fn open(
        cx: &mut Context<'_, '_>,
        database: &Database,
        patterns: Patterns,
    ) -> Result<Self, Stop> {
        let cursor = solve(cx, database, &patterns)?;
        let bindings = &mut cx.state.extras().bindings;
        let first_binding = bindings.len();
        bindings.extend(patterns.variables.into_iter().map(|variable| (variable, None)));
        Ok(Self { cursor, nested: patterns.nested, first_binding })
    }

    /// Moves to the next solution and binds the variables. False at the end.
    #[inline]
    fn advance(&mut self, cx: &mut Context<'_, '_>) -> Result<bool, Stop> {
        loop {
            match self.nested.step(&mut self.cursor) {
                Step::Found => break,
                Step::Done => return Ok(false),
                Step::Paused => cx.charge(4000),
            }
            cx.check_budget()?;
        }
        cx.charge(6);
        let bindings = &mut cx.state.extras().bindings[self.first_binding..];
        for (number, value) in self.nested.bindings(&self.cursor) {
            let held = &mut bindings[number as usize].1;
            if held.as_ref().is_none_or(|held| held.words() != value.words()) {
                // A fact of a database in memory may hold a variable, even this one.
                *held = value.as_var().is_none().then(|| value.clone());
            }
        }
        Ok(true)
    }
}

impl Scope for Query {
    fn close(&mut self, state: &mut State) {
        state.extras().bindings.truncate(self.first_binding);
    }
}

/// Where the facts for a callback come from.
trait Solutions: Send + 'static {
    fn next_fact(&mut self, cx: &mut Context<'_, '_>) -> Result<Option<Value>, Stop>;

    fn end(&mut self, _state: &mut State) {}
}

impl Solutions for Matches {
    #[inline]
    fn next_fact(&mut self, cx: &mut Context<'_, '_>) -> Result<Option<Value>, Stop> {
        cx.charge(6);
        Ok(self.next().as_ref().map(fact_value))
    }
}

impl Solutions for Query {
    #[inline]
    fn next_fact(&mut self, cx: &mut Context<'_, '_>) -> Result<Option<Value>, Stop> {
        Ok(self.advance(cx)?.then(|| self.cursor.fact().map(fact_value).into()))
    }

    fn end(&mut self, state: &mut State) {
        self.close(state);
    }
}

struct Callbacks<S> {
    solutions: S,
    function: Value,
    keep: Keep,
    results: SmallVec<[Value; 4]>,
    awaits_result: bool,
}

#[inline]
fn call_back(solutions: impl Solutions, function: Value, keep: Keep) -> Outcome {
    let results = SmallVec::new();
    Err(Stop::Routine(Box::new(Callbacks {
        solutions,
        function,
        keep,
        results,
        awaits_result: false,
    })))
}

impl<S: Solutions> Routine for Callbacks<S> {
    fn resume(&mut self, cx: &mut Context<'_, '_>, input: Value) -> Result<Next, Stop> {
        if std::mem::take(&mut self.awaits_result) {
            match self.keep {
                Keep::First => return Ok(Next::Done(input)),
                Keep::Last => self.results = smallvec![input],
                Keep::All => self.results.push(input),
            }
        }
        if let Some(fact) = self.solutions.next_fact(cx)? {
            self.awaits_result = true;
            let arguments = SmallVec::from_buf_and_len([fact, Value::VOID], 1);
            return Ok(Next::Call(self.function.clone(), arguments));
        }
        Ok(Next::Done(if self.keep == Keep::All {
            Value::list(self.results.drain(..))
        } else {
            self.results.pop().into()
        }))
    }

    fn close(&mut self, state: &mut State) {
        self.solutions.end(state);
    }
}

/// The arguments are the database, the patterns and a function.
pub(super) fn run(
    cx: &mut Context<'_, '_>,
    arguments: &mut [Value],
    spelling: Spelling,
    keep: Keep,
) -> Outcome {
    let [target, written @ .., function] = arguments else { return Ok(Value::VOID) };
    function.callable()?;
    let database = database(target)?;
    cx.expect_keys(written);
    let Some(pattern) = plain(cx.state, written) else {
        let patterns = Patterns::read(cx.state, written, spelling)?;
        return call_back(Query::open(cx, database, patterns)?, function.take(), keep);
    };
    if keep != Keep::First {
        let matches = read_plain(cx, database, pattern, Database::matches, Transaction::matches)?;
        return call_back(matches, function.take(), keep);
    }
    let first = read_plain(cx, database, pattern, Database::first, Transaction::first)?;
    let Some(fact) = first else { return Ok(Value::VOID) };
    (*target, written[0]) = (function.take(), fact_value(&fact));
    Err(Stop::Delegate)
}

/// Opens the query of a `_macro` form, as a guard.
pub(super) fn enter(
    cx: &mut Context<'_, '_>,
    arguments: &mut [Value],
    spelling: Spelling,
) -> Outcome {
    cx.expect_keys(&arguments[1..]);
    let patterns = Patterns::read(cx.state, &arguments[1..], spelling)?;
    let query = Query::open(cx, database(&arguments[0])?, patterns)?;
    cx.enter(query);
    Ok(Value::VOID)
}

pub(super) fn next_solution(cx: &mut Context<'_, '_>, _: &mut [Value]) -> Outcome {
    cx.in_scope(Query::advance).unwrap_or(Ok(false)).map(Value::from)
}

/// Counts solutions, up to `most`.
fn count_solutions(
    cx: &mut Context<'_, '_>,
    database: &Database,
    tags: &[Value],
    most: usize,
    give: fn(usize) -> Value,
) -> Outcome {
    let mut patterns = Patterns::read(cx.state, tags, Spelling::Tags)?;
    let (mut cursor, mut count) = (solve(cx, database, &patterns)?, 0);
    Err(Stop::poll(move |cx| {
        loop {
            match patterns.nested.step(&mut cursor) {
                Step::Found => count += 1,
                Step::Paused => cx.charge(4000),
                Step::Done => return Ok(give(count)),
            }
            if count == most {
                return Ok(give(count));
            }
            cx.charge(4);
            cx.check_budget()?;
        }
    }))
}

pub(super) fn count(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (target, tags) = arguments.split_at_mut(1);
    let database = database(&target[0])?;
    cx.expect_keys(tags);
    match if tags.is_empty() { Some([None; 3]) } else { plain(cx.state, tags) } {
        Some(pattern) => {
            read_plain(cx, database, pattern, Database::count, Transaction::count).map(Value::from)
        }
        None => count_solutions(cx, database, tags, usize::MAX, Value::from),
    }
}

pub(super) fn has(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (target, tags) = arguments.split_at_mut(1);
    let database = database(&target[0])?;
    cx.expect_keys(tags);
    match plain(cx.state, tags) {
        Some(pattern) => read_plain(cx, database, pattern, Database::first, Transaction::first)
            .map(|first| first.is_some().into()),
        None => count_solutions(cx, database, tags, 1, |count| (count > 0).into()),
    }
}
