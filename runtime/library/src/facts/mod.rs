//! The `Facts` module: databases, writes and subscriptions.

mod file;
mod mirror;
mod network;
mod opened;
mod patterns;
mod query;
mod select;
mod subscription;
mod transaction;
mod write;

pub(crate) use file::FILES;
pub use mirror::define_from_outside;
pub(crate) use mirror::definition_facts;
pub(crate) use network::NETWORK;
pub(crate) use network::{close_networks, network_of};
use transaction::Transactions;
pub(crate) use transaction::child_process;
pub(crate) use write::{prepare_env_write, write_env};

use crate::module::Module;
use kc3_facts::{Database, Lane, Transaction};
use kc3_lang::bytecode::PRIMITIVES;
use kc3_lang::value::Handle;
use kc3_lang::{Fault, Sym, Value, sym};
use kc3_vm::Builtin;
use kc3_vm::arguments::Argument;
use kc3_vm::output::{self, Standard};
use patterns::Spelling::*;
use query::Keep;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use write::Change;

pub(crate) static FACTS: Module = Module {
    name: "Facts",
    builtins: &[
        Builtin::pure("database()", "A new, empty database in memory.", |_| {
            Ok(to_value(Database::new()))
        }),
        Builtin::pure(
            "delete(db)",
            "Gives `void`. A database goes when nothing refers to it.",
            |a| database(&a[0]).map(|_| Value::VOID),
        ),
        Builtin::native(
            "env_db()",
            "The database of the runtime's own definitions and operators.",
            |cx, _| Ok(mirror::database(cx.world())?),
        ),
        Builtin::native("env_facts()", "An older name for `Facts.env_db`.", |cx, _| {
            Ok(mirror::database(cx.world())?)
        }),
        Builtin::native(
            "add_tags(db, s, p, o)",
            "Adds a fact, unless it is there. Gives `true`.",
            |cx, a| write::written(cx, Change::Add, a),
        ),
        Builtin::native(
            "remove_tags(db, s, p, o)",
            "Removes a fact, if it is there; with a `?`, all that match. Gives `true`.",
            |cx, a| write::written(cx, Change::Remove, a),
        ),
        Builtin::native("remove_fact(db, s, p, o)", "", |cx, a| write::one(cx, Change::Remove, a)),
        Builtin::native(
            "replace_tags(db, s, p, o)",
            "Makes `o` the only object of `s` and `p`. Gives `true`.",
            |cx, a| write::written(cx, Change::Replace, a),
        ),
        Builtin::native(
            "count(db[, s, p, o])",
            "How many facts there are, or how many match.",
            query::count,
        ),
        Builtin::native("has?(db, s, p, o)", "Whether a fact matches.", query::has),
        Builtin::native(
            "query(db, query)",
            "The rows of `%{where: clauses, find: columns}`, each a list. The query may also have \
             `order`, `distinct`, `offset` and `limit`.",
            select::query,
        )
        .taking_variables(),
        Builtin::native(
            "explain(db, query)",
            "Runs a query, and gives a `%{step: text, rows: count}` for each step of its plan.",
            select::explain,
        )
        .taking_variables(),
        Builtin::native(
            "with_tags(db, s, p, o, f)",
            "Calls `f(fact)` for each match. Gives the last result, or `void`.",
            |cx, a| query::run(cx, a, Tags, Keep::Last),
        ),
        Builtin::native(
            "with_tuple(db, pattern, f)",
            "As `with_tags`, with the pattern in a tuple.",
            |cx, a| query::run(cx, a, Tuple, Keep::Last),
        ),
        Builtin::native(
            "with(db, patterns, f)",
            "As `with_tags`, for each solution of a list of patterns; `f` gets the last one's fact.",
            |cx, a| query::run(cx, a, Join, Keep::Last),
        ),
        Builtin::native(
            "first_with_tags(db, s, p, o, f)",
            "`f(fact)` for the first match; else `void`.",
            |cx, a| query::run(cx, a, Tags, Keep::First),
        ),
        Builtin::native(
            "first_with_tuple(db, pattern, f)",
            "The same, with the pattern in a tuple.",
            |cx, a| query::run(cx, a, Tuple, Keep::First),
        ),
        Builtin::native(
            "first_with(db, patterns, f)",
            "`f(fact)` for the first solution; else `void`.",
            |cx, a| query::run(cx, a, Join, Keep::First),
        ),
        Builtin::native(
            "collect_with_tags(db, s, p, o, f)",
            "The list of `f(fact)` for each match.",
            |cx, a| query::run(cx, a, Tags, Keep::All),
        ),
        Builtin::native(
            "collect_with_tuple(db, pattern, f)",
            "The same, with the pattern in a tuple.",
            |cx, a| query::run(cx, a, Tuple, Keep::All),
        ),
        Builtin::native(
            "collect_with(db, patterns, f)",
            "The list of `f(fact)` for each solution.",
            |cx, a| query::run(cx, a, Join, Keep::All),
        ),
        Builtin::form(
            "with_macro(db, patterns, block)",
            "As `with`, but runs a block in the caller's scope, where its assignments remain.",
        ),
        Builtin::form("with_tags_macro(db, s, p, o, block)", "As `with_tags`, with a block."),
        Builtin::form("with_tuple_macro(db, pattern, block)", "As `with_tuple`, with a block."),
        Builtin::form("first_with_macro(db, patterns, block)", "As `first_with`, with a block."),
        Builtin::form(
            "first_with_tags_macro(db, s, p, o, block)",
            "As `first_with_tags`, with a block.",
        ),
        Builtin::form(
            "collect_with_macro(db, patterns, block)",
            "As `collect_with`, with a block.",
        ),
        Builtin::form(
            "collect_with_tags_macro(db, s, p, o, block)",
            "As `collect_with_tags`, with a block.",
        ),
        Builtin::form(
            "with_transaction(db, block)",
            "Runs the block as one serializable transaction, undone if it fails. Gives its value.",
        ),
        Builtin::effect(
            "set_memory_limit(db, bytes)",
            "From now on a write that would take the facts past so many bytes is a `:limit` error. \
             `:infinity` lifts the limit. Gives `true`.",
            |_, a| {
                let bytes = match a[1].as_int().map(u64::try_from) {
                    Some(Ok(bytes)) => Some(bytes),
                    _ if a[1].as_sym() == Some(sym!("infinity")) => None,
                    _ => {
                        return Err(
                            Fault::expected("a number of bytes, or `:infinity`", &a[1]).into()
                        );
                    }
                };
                database(&a[0])?.set_memory_limit(bytes);
                Ok(true.into())
            },
        ),
        Builtin::native(
            "memory(db)",
            "About the bytes that the committed facts take, as the limit counts them.",
            |_, a| Ok(database(&a[0])?.memory().into()),
        ),
        Builtin::native(
            "conflicts()",
            "How often this actor's transactions have been rerun after a conflict.",
            |cx, _| Ok(Transactions::of(cx.state).conflicts.into()),
        ),
        Builtin::effect(
            "subscribe(db, s, p, o)",
            "From now on this actor gets `{:facts, added, removed}` for each commit that changes a match.",
            subscription::subscribe,
        ),
        Builtin::effect(
            "unsubscribe(db)",
            "Ends this actor's subscription.",
            subscription::unsubscribe,
        ),
    ],
    source: "
def remove_matches = fn (db, s, p, o) {
  with_transaction(db, with_tags(db, s, p, o, fn ({s, p, o}) { remove_fact(db, s, p, o) }))
  true
}
",
};

pub(crate) static PRIMITIVE: Module = Module {
    name: PRIMITIVES,
    builtins: &[
        Builtin::native("begin(db)", "", transaction::begin),
        Builtin::native("commit()", "", transaction::commit),
        Builtin::native("query(db, patterns)", "", |cx, a| query::enter(cx, a, Join)),
        Builtin::native("query_tuple(db, pattern)", "", |cx, a| query::enter(cx, a, Tuple)),
        Builtin::native("query_tags(db, s, p, o)", "", |cx, a| query::enter(cx, a, Tags)),
        Builtin::native("next_solution()", "", query::next_solution),
    ],
    source: "",
};

/// A database as a value.
pub(crate) struct DatabaseHandle {
    pub database: Database,
    /// Every transaction holds its database. Each worker counts those holds on a line of its own.
    lanes: [OnceLock<Lane>; LANES],
}

/// More workers than this share lanes.
const LANES: usize = 16;

impl DatabaseHandle {
    #[inline]
    fn begin(&self, owner: Value) -> Transaction {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static LANE: usize = THREADS.fetch_add(1, Relaxed) % LANES);
        let lane = &self.lanes[LANE.with(usize::clone)];
        lane.get_or_init(|| self.database.lane()).begin(owner)
    }
}

impl Handle for DatabaseHandle {
    fn type_name(&self) -> Sym {
        sym!("Ptr")
    }

    fn identity(&self) -> u64 {
        self.database.identity()
    }
}

pub fn to_value(database: Database) -> Value {
    Value::handle(DatabaseHandle { database, lanes: Default::default() })
}

#[inline]
pub fn database(value: &Value) -> Result<&Database, Fault> {
    Ok(&handle(value)?.database)
}

#[inline]
fn handle(value: &Value) -> Result<&DatabaseHandle, Fault> {
    value.handle_of("a database")
}

/// Prints a line on standard error, from any thread.
fn tell(kind: &str, text: impl std::fmt::Display) {
    output::post(Standard::shared(), format!("{kind}: {text}\n"));
}

fn fact_value(fact: &kc3_facts::Fact) -> Value {
    Value::fact(fact.to_terms(), fact.id())
}
