//! Queries: from patterns with variables to cursors, and from solutions to callbacks.

use super::{database, fact_value};
use crate::library::arguments::Argument;
use crate::vm::{Context, Guarded, Next, Outcome, Routine, State, Stop};
use kc3_facts::{Cursor, Database, Pattern, Step, Term, Transaction};
use kc3_lang::{Fault, Value};
use smallvec::{SmallVec, smallvec};

/// How the patterns are written among the arguments.
#[derive(Clone, Copy)]
pub(super) enum Spelling {
    Tags,
    Tuple,
    Join,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Keep {
    First,
    Last,
    All,
}

#[derive(Default)]
struct Patterns {
    terms: SmallVec<[[Term; 3]; 1]>,
    /// By their numbers.
    variables: SmallVec<[Value; 3]>,
}

impl Patterns {
    #[inline]
    fn read(state: &State, arguments: &[Value], spelling: Spelling) -> Result<Self, Fault> {
        let mut patterns = Self::default();
        match (spelling, arguments) {
            (Spelling::Tags, [s, p, o, ..]) => patterns.add(state, [s, p, o], true),
            (Spelling::Tuple, [tuple, ..]) => match tuple.as_tuple() {
                Some([s, p, o]) => patterns.add(state, [s, p, o], false),
                _ => return Err(Fault::expected("a pattern `{s, p, o}`", tuple)),
            },
            (Spelling::Join, [list, ..]) => {
                for pattern in list.listed()?.items() {
                    let items: SmallVec<[&Value; 5]> = pattern
                        .as_tuple()
                        .unwrap_or_default()
                        .iter()
                        .chain(pattern.items())
                        .collect();
                    if items.len() < 3 || items.len().is_multiple_of(2) {
                        return Err(Fault::expected(
                            "a pattern `[s, p, o]`, or `[s, p, o, p2, o2]`",
                            pattern,
                        ));
                    }
                    items[1..]
                        .chunks(2)
                        .for_each(|pair| patterns.add(state, [items[0], pair[0], pair[1]], false));
                }
                if patterns.terms.is_empty() {
                    return Err(Fault::expected("at least one pattern", list));
                }
                kc3_lang::limits::NESTING.check(patterns.terms.len())?;
            }
            _ => {
                return Err(Fault::new(
                    kc3_lang::FaultKind::NoClause,
                    "a pattern has a subject, a predicate and an object",
                ));
            }
        }
        Ok(patterns)
    }

    /// With `are_arguments`, a variable that nothing else holds can never be read.
    #[inline]
    fn add(&mut self, state: &State, values: [&Value; 3], are_arguments: bool) {
        let terms = values.map(|value| match (value.as_var(), state.binding(value)) {
            (None, _) => Term::Value(value.clone()),
            (_, Some(bound)) => Term::Value(bound.clone()),
            (Some(variable), _)
                if are_arguments && value.is_unique() && variable.type_name().is_none() =>
            {
                Term::Any
            }
            (Some(variable), _) => {
                let number = self
                    .variables
                    .iter()
                    .position(|other| other.words() == value.words())
                    .unwrap_or_else(|| {
                        self.variables.push(value.clone());
                        self.variables.len() - 1
                    });
                Term::Variable(number as u32, variable.type_name())
            }
        });
        self.terms.push(terms);
    }

    /// The one pattern, if an index answers it with no further checks.
    #[inline]
    fn plain(&self) -> Option<Pattern<'_>> {
        let [terms] = &self.terms[..] else { return None };
        self.variables.is_empty().then(|| constants(terms))
    }
}

pub(super) fn constants(terms: &[Term; 3]) -> Pattern<'_> {
    terms.each_ref().map(|term| match term {
        Term::Value(value) => Some(value),
        _ => None,
    })
}

/// Reads in the actor's transaction on the database, or else from what is committed.
#[inline]
fn read<T: Send + 'static>(
    cx: &mut Context<'_, '_>,
    database: &Database,
    patterns: &Patterns,
    committed: impl FnOnce(&Database, &[[Term; 3]]) -> T,
    within: fn(&mut Transaction, &[[Term; 3]]) -> kc3_facts::Result<T>,
) -> Result<T, Stop> {
    cx.charge(40);
    let transactions = &mut cx.state.extras().transactions;
    let Some(open) = transactions.on(cx.turn, database)? else {
        transactions.catch_up(cx.turn, database)?;
        return Ok(committed(database, &patterns.terms));
    };
    open.perform(
        cx.turn,
        Transaction::read_is_long,
        |transaction, turn| {
            Ok(Context::poll_likely(turn, |cx| transaction.poll_ready(cx))?
                .and_then(|()| within(transaction, &patterns.terms)))
        },
        || {
            let terms = patterns.terms.clone();
            move |transaction: &mut Transaction| {
                kc3_facts::block_on(std::future::poll_fn(|cx| transaction.poll_ready(cx)))?;
                within(transaction, &terms)
            }
        },
    )
}

fn first(
    cx: &mut Context<'_, '_>,
    database: &Database,
    patterns: &Patterns,
) -> Result<Option<kc3_facts::Fact>, Stop> {
    read(
        cx,
        database,
        patterns,
        |it, terms| it.first(constants(&terms[0])),
        |it, terms| it.first(constants(&terms[0])),
    )
}

/// A query in progress. Its variables are the last of the actor's bindings.
pub(crate) struct Query {
    cursor: Cursor,
    first_binding: usize,
}

impl Query {
    #[inline]
    fn open(
        cx: &mut Context<'_, '_>,
        database: &Database,
        patterns: Patterns,
    ) -> Result<Self, Stop> {
        let cursor = read(cx, database, &patterns, Database::query, Transaction::query)?;
        let bindings = &mut cx.state.extras().bindings;
        let first_binding = bindings.len();
        bindings.extend(patterns.variables.into_iter().map(|variable| (variable, None)));
        Ok(Self { cursor, first_binding })
    }

    /// Moves to the next solution and binds the variables. False at the end.
    #[inline]
    fn advance(&mut self, cx: &mut Context<'_, '_>) -> Result<bool, Stop> {
        loop {
            match self.cursor.step() {
                Step::Found => break,
                Step::Done => return Ok(false),
                Step::Paused => cx.charge(4000),
            }
            cx.check_budget()?;
        }
        cx.charge(6);
        for (number, (_, value)) in
            cx.state.extras().bindings[self.first_binding..].iter_mut().enumerate()
        {
            // A fact of a database in memory may hold a variable, even this one.
            *value = self
                .cursor
                .binding(number as u32)
                .filter(|value| value.as_var().is_none())
                .cloned();
        }
        Ok(true)
    }

    pub fn close(&mut self, state: &mut State) {
        state.extras().bindings.truncate(self.first_binding);
    }
}

struct Callbacks {
    query: Query,
    function: Value,
    keep: Keep,
    results: SmallVec<[Value; 4]>,
    awaits_result: bool,
}

impl Routine for Callbacks {
    fn resume(&mut self, cx: &mut Context<'_, '_>, input: Value) -> Result<Next, Stop> {
        if std::mem::take(&mut self.awaits_result) {
            match self.keep {
                Keep::First => return Ok(Next::Done(input)),
                Keep::Last => self.results = smallvec![input],
                Keep::All => self.results.push(input),
            }
        }
        if self.query.advance(cx)? {
            self.awaits_result = true;
            return Ok(Next::Call(
                self.function.clone(),
                smallvec![self.query.cursor.fact().map(fact_value).into()],
            ));
        }
        Ok(Next::Done(if self.keep == Keep::All {
            Value::list(self.results.drain(..))
        } else {
            self.results.pop().into()
        }))
    }

    fn close(&mut self, state: &mut State) {
        self.query.close(state);
    }
}

/// The arguments are the database, the patterns and a function.
pub(super) fn run(
    cx: &mut Context<'_, '_>,
    arguments: &mut [Value],
    spelling: Spelling,
    keep: Keep,
) -> Outcome {
    let last = arguments.len() - 1;
    arguments[last].callable()?;
    let (database, patterns) =
        (database(&arguments[0])?, Patterns::read(cx.state, &arguments[1..last], spelling)?);
    if keep == Keep::First && patterns.plain().is_some() {
        let Some(fact) = first(cx, database, &patterns)? else { return Ok(Value::VOID) };
        return Err(Stop::call(arguments[last].take(), [fact_value(&fact)]));
    }
    let query = Query::open(cx, database, patterns)?;
    let function = arguments[last].take();
    Err(Stop::Routine(Box::new(Callbacks {
        query,
        function,
        keep,
        results: SmallVec::new(),
        awaits_result: false,
    })))
}

/// Opens the query of a `_macro` form, as a guard.
pub(super) fn enter(
    cx: &mut Context<'_, '_>,
    arguments: &mut [Value],
    spelling: Spelling,
) -> Outcome {
    let patterns = Patterns::read(cx.state, &arguments[1..], spelling)?;
    let query = Query::open(cx, database(&arguments[0])?, patterns)?;
    cx.state.guards.push(Guarded::Query(cx.base as u32, Box::new(query)));
    Ok(Value::VOID)
}

pub(super) fn next_solution(cx: &mut Context<'_, '_>, _: &mut [Value]) -> Outcome {
    let Some(Guarded::Query(base, mut query)) =
        cx.state.guards.pop_if(|guard| matches!(guard, Guarded::Query(..)))
    else {
        return Ok(false.into());
    };
    let found = query.advance(cx);
    cx.state.guards.push(Guarded::Query(base, query));
    found.map(Value::from)
}

/// Counts solutions, up to `most`.
fn count_solutions(
    cx: &mut Context<'_, '_>,
    database: &Database,
    patterns: &Patterns,
    most: usize,
    give: fn(usize) -> Value,
) -> Outcome {
    let (mut cursor, mut count) =
        (read(cx, database, patterns, Database::query, Transaction::query)?, 0);
    Err(Stop::poll(move |cx| {
        loop {
            match cursor.step() {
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
    let database = database(&arguments[0])?;
    let patterns = match &arguments[1..] {
        [] => {
            Patterns { terms: smallvec![[Term::Any, Term::Any, Term::Any]], ..Patterns::default() }
        }
        tags => Patterns::read(cx.state, tags, Spelling::Tags)?,
    };
    if patterns.plain().is_none() {
        return count_solutions(cx, database, &patterns, usize::MAX, Value::from);
    }
    let count = read(
        cx,
        database,
        &patterns,
        |it, terms| it.count(constants(&terms[0])),
        |it, terms| it.count(constants(&terms[0])),
    );
    count.map(Value::from)
}

pub(super) fn has(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (database, patterns) =
        (database(&arguments[0])?, Patterns::read(cx.state, &arguments[1..], Spelling::Tags)?);
    if patterns.plain().is_none() {
        return count_solutions(cx, database, &patterns, 1, |count| (count > 0).into());
    }
    Ok(first(cx, database, &patterns)?.is_some().into())
}
