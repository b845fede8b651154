//! Databases in files.

use super::transaction::Transactions;
use super::{database, network, to_value};
use crate::module::Module;
use kc3_facts::file::{self, Options, Sync};
use kc3_facts::{Database, Snapshot, Transaction};
use kc3_lang::{Fault, FaultKind, Value};
use kc3_vm::arguments::{Argument, check_options};
use kc3_vm::{Builtin, Context, Outcome, Stop};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

pub(crate) static FILES: Module = Module {
    name: "Facts",
    builtins: &[
        Builtin::effect(
            "open(db[, path, options])",
            "Loads a file, creating it if need be, and logs every later commit to it. Gives `true`; \
             without `db`, a new database or the one that has the file open. With `%{sync: :interval}` a commit does not wait for the disk.",
            open,
        ),
        Builtin::effect(
            "close(db)",
            "Closes the database's file, or takes it out of its cluster. The facts stay in memory, and the first write to them gets a warning.",
            close,
        ),
        Builtin::effect(
            "load_file(db, path)",
            "Adds the facts of a file in one transaction, and leaves the file as it is. Gives `true`.",
            load_file,
        ),
    ],
    source: "",
};

pub(super) fn path(value: &Value) -> Result<PathBuf, Fault> {
    Ok(OsStr::from_bytes(value.bytes()?).into())
}

/// The database, for a call that would wait for, or undo, a transaction of the caller's on it.
pub(super) fn at_rest(cx: &mut Context<'_, '_>, value: &Value) -> Result<Database, Stop> {
    let database = database(value)?;
    match Transactions::of(cx.state).on(cx.turn, database)? {
        Some(_) => Err(Fault::new(
            FaultKind::Type,
            "it cannot be called inside a transaction on that database",
        )
        .into()),
        None => Ok(database.clone()),
    }
}

fn options(given: &Value) -> Result<Options, Fault> {
    check_options(given, &["sync"])?;
    let mut options = Options::default();
    if let Some(sync) = given.keyed()?.field("sync") {
        options.sync = match sync.as_sym().map(|name| name.as_str()) {
            Some("commit") => Sync::Commit,
            Some("interval") => Sync::Interval,
            _ => return Err(Fault::expected("`:commit` or `:interval`", sync)),
        };
    }
    Ok(options)
}

fn open(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (wanted, rest) = match &*arguments {
        [name, ..] if name.bytes().is_ok() => (None, &*arguments),
        _ => (Some(at_rest(cx, &arguments[0])?), &arguments[1..]),
    };
    let (path, options) = match rest {
        [name] => (path(name)?, Options::default()),
        [name, given] => (path(name)?, options(given)?),
        _ => {
            return Err(Fault::new(
                FaultKind::NoClause,
                "it takes a path, and then perhaps options",
            )
            .into());
        }
    };
    Err(Stop::offload(move || {
        let is_given = wanted.is_some();
        let database = super::opened::open(wanted, &path, &options)?;
        Ok(if is_given { true.into() } else { to_value(database) })
    }))
}

fn close(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let database = at_rest(cx, &arguments[0])?;
    Err(Stop::offload(move || {
        network::leave_cluster(&database);
        Ok(database.close()?.into())
    }))
}

fn load_file(cx: &mut Context<'_, '_>, arguments: &mut [Value]) -> Outcome {
    let (database, path) = (database(&arguments[0])?.clone(), path(&arguments[1])?);
    let read = move || -> kc3_facts::Result<Snapshot> {
        let contents = file::read(&path, &Options::default())?;
        if contents.torn_bytes > 0 {
            let notice = format!(
                "{}: left out a torn tail of {} bytes",
                path.display(),
                contents.torn_bytes
            );
            super::tell("notice", notice);
        }
        contents.notice.iter().for_each(|notice| super::tell("notice", notice));
        Ok(contents.database.snapshot())
    };
    let owner = cx.me();
    match Transactions::of(cx.state).on(cx.turn, &database)? {
        Some(open) => {
            let load = move |transaction: &mut Transaction| {
                let facts = read()?;
                transaction.nested(|transaction| transaction.add_all(&facts))
            };
            open.perform(cx.turn, |_| true, |_, _| Ok(Ok(())), || load).map(|()| true.into())
        }
        None => {
            let (mut transaction, transactions) =
                (database.begin(owner), Transactions::of(cx.state));
            transactions.introduce(&mut transaction);
            transactions.oversee(&mut transaction);
            Err(Stop::offload(move || {
                let facts = read()?;
                transaction.run(|transaction| transaction.add_all(&facts))?;
                Ok(true.into())
            }))
        }
    }
}
