//! Triples as facts, with a notice of what becomes one that was apart.

use std::hash::BuildHasher;

use foldhash::quality::RandomState;
use foldhash::{HashMap, HashSet};
use kc3_lang::print::brief;
use kc3_lang::{Fault, Sym, Value};
use oxrdf::{Term, Triple};

use super::terms;
use crate::message::{Remark, refusal};
use crate::sink::Sink;

/// What becomes of the labels of blank nodes.
#[derive(Clone, Copy, PartialEq)]
pub enum Blanks {
    Kept,
    /// Each gets a suffix that no other import has.
    Fresh,
}

pub(super) struct Import<'a> {
    sink: &'a mut dyn Sink,
    suffix: Option<String>,
    hasher: RandomState,
    /// The hash of each fact about a number, with that of the number as it was first written.
    numbers: HashMap<u64, u64>,
    shared_labels: HashSet<Sym>,
    merged: Remark,
    shared: Remark,
}

impl<'a> Import<'a> {
    pub fn new(blanks: Blanks, sink: &'a mut dyn Sink) -> Self {
        let suffix = (blanks == Blanks::Fresh).then(|| format!("-{:016x}", fastrand::u64(..)));
        let (hasher, numbers, shared_labels, merged, shared) = Default::default();
        Self { sink, suffix, hasher, numbers, shared_labels, merged, shared }
    }

    fn value(&mut self, line: u64, term: Term) -> Result<Value, Fault> {
        match (&term, &self.suffix) {
            (Term::BlankNode(node), Some(suffix)) => {
                Ok(Sym::new(&format!("{node}{suffix}")).into())
            }
            (Term::BlankNode(node), None) => {
                let label = Sym::new(&node.to_string());
                if self.sink.had(&label.into()) && self.shared_labels.insert(label) {
                    self.shared.add(line, || {
                        let (label, remedy) =
                            (brief(&label.into()), "--fresh-blanks keeps them apart");
                        format!(
                            "the database has the blank node {label} too, so they are one; {remedy}"
                        )
                    });
                }
                Ok(label.into())
            }
            _ => terms::value_of(term).map_err(|fault| refusal(line, fault.message())),
        }
    }

    pub fn triple(&mut self, line: u64, triple: Triple) -> Result<(), Fault> {
        let spelling = self.hasher.hash_one(&triple.object);
        let [subject, predicate, object] =
            [triple.subject.into(), triple.predicate.into(), triple.object]
                .map(|it| self.value(line, it));
        let fact: [Value; 3] = [subject?, predicate?, object?];
        if fact[2].is_real()
            && *self.numbers.entry(self.hasher.hash_one(&fact)).or_insert(spelling) != spelling
        {
            self.merged.add(line, || {
                let number = brief(&fact[2]);
                format!("{number} equals an earlier number of its subject and predicate, so they are one fact")
            });
        }
        self.sink.fact(fact).map_err(|fault| fault.within(format_args!("line {line}")))
    }

    pub fn finish(self) {
        self.sink.remarks([self.shared, self.merged]);
    }
}
