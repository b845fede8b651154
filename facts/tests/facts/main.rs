//! The store through its public interface.

mod children;
mod faults;
mod files;
mod gates;
mod groups;
mod model;
mod mutation;
mod naive;
mod places;
mod queries;
mod reference;
mod replicas;
mod select;
mod sizes;
mod transactions;
mod values;

use std::path::Path;
use std::sync::Arc;
use std::task::{Context, Waker};

use kc3_facts::file::{Options, SimulatedDisk, Sync};
use kc3_facts::{Database, Fact};
use kc3_lang::Value;

const ALL: kc3_facts::Pattern = [None; 3];

fn value(text: &str) -> Value {
    kc3_lang::read::read_data("test", text).unwrap()
}

/// The terms that `text` lists, such as `:a, :n, 1`.
fn t(text: &str) -> [Value; 3] {
    value(&format!("{{{text}}}")).as_tuple().unwrap().to_vec().try_into().unwrap()
}

fn ints(terms: [i64; 3]) -> [Value; 3] {
    terms.map(Value::from)
}

fn shown<F: std::borrow::Borrow<Fact>>(facts: impl IntoIterator<Item = F>) -> String {
    facts.into_iter().map(|fact| fact.borrow().to_string()).collect::<Vec<_>>().join(" ")
}

fn all(db: &Database) -> String {
    shown(db.matches(ALL))
}

fn cx() -> Context<'static> {
    Context::from_waker(Waker::noop())
}

fn path() -> &'static Path {
    Path::new("test.facts")
}

fn on(disk: &SimulatedDisk, sync: Sync) -> Options {
    let mut options = Options::default();
    (options.disk, options.sync) = (Arc::new(disk.clone()), sync);
    options
}

fn warnings(db: &Database) -> std::sync::mpsc::Receiver<String> {
    let (warn, warned) = std::sync::mpsc::channel();
    db.on_warning(move |text| _ = warn.send(text.to_owned()));
    warned
}

fn open(disk: &SimulatedDisk) -> Database {
    let db = Database::new();
    db.open(path(), &on(disk, Sync::Commit)).unwrap();
    db
}
