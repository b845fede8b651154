mod json;
mod mutation;
mod rdf;
mod round_trip;
mod table;

use std::collections::BTreeSet;

use kc3_exchange::{Input, Sink, Triple};
use kc3_lang::read::read_data;
use kc3_lang::{Fault, Value};

#[derive(Debug, Default)]
struct Found {
    facts: BTreeSet<Triple>,
    notices: String,
}

impl Sink for Found {
    fn fact(&mut self, fact: Triple) -> Result<(), Fault> {
        self.facts.insert(fact);
        Ok(())
    }

    fn notice(&mut self, text: String) {
        self.notices += &(text + "\n");
    }

    fn had(&self, node: &Value) -> bool {
        node.as_sym().is_some_and(|name| name.as_str() == "_:known")
    }
}

type Outcome = Result<Found, String>;

fn read(
    bytes: impl AsRef<[u8]>,
    encoding: Option<&str>,
    reader: impl Fn(&Input, &mut Found) -> Result<(), Fault>,
) -> Outcome {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let mut found = Found::default();
    let outcome = Input::new(file.path(), encoding).and_then(|input| reader(&input, &mut found));
    outcome.map(|()| found).map_err(|fault| fault.render(false))
}

fn facts(source: &str) -> BTreeSet<Triple> {
    let list = read_data("facts", source).unwrap();
    list.items()
        .map(|fact| <&Triple>::try_from(fact.as_tuple().unwrap()).unwrap().clone())
        .collect()
}

/// With no `told` parts there must be no notice.
#[track_caller]
fn assert_found(outcome: Outcome, expected: &str, told: &[&str]) {
    let found = outcome.unwrap();
    assert_eq!(found.facts, facts(expected));
    assert_eq!(found.notices.is_empty(), told.is_empty(), "{}", found.notices);
    assert!(told.iter().all(|part| found.notices.contains(part)), "{}", found.notices);
}

#[track_caller]
fn assert_refused(outcome: Outcome, parts: &[&str]) {
    let message = outcome.unwrap_err();
    assert!(parts.iter().all(|part| message.contains(part)), "{message}");
}
