//! N-Triples.

mod terms;

use std::hash::BuildHasher;

use foldhash::quality::RandomState;
use foldhash::{HashMap, HashSet};
use kc3_lang::print::brief;
use kc3_lang::{Fault, Sym, Value};
use oxrdf::Term;

use crate::input::Input;
use crate::message::{Remark, refusal};
use crate::sink::{Facts, Output, Sink};

/// What becomes of the labels of blank nodes.
#[derive(Clone, Copy, PartialEq)]
pub enum Blanks {
    Kept,
    /// Each gets a suffix that no other import has.
    Fresh,
}

pub fn read_ntriples(input: &Input, blanks: Blanks, sink: &mut dyn Sink) -> Result<(), Fault> {
    let hasher = RandomState::default();
    let suffix = (blanks == Blanks::Fresh).then(|| format!("-{:016x}", fastrand::u64(..)));
    // The hash of each fact about a number, with that of the number as it was first written.
    let mut numbers: HashMap<u64, u64> = HashMap::default();
    let mut shared_labels: HashSet<Sym> = HashSet::default();
    let (mut merged, mut shared) = (Remark::default(), Remark::default());
    input.each_line(|line, text| {
        for triple in oxttl::NTriplesParser::new().for_slice(text.as_bytes()) {
            let triple = triple.map_err(|error| {
                let (cause, column) = (error.message(), error.location().start.column + 1);
                refusal(line, format!("{} at column {column}", &cause[..cause.floor_char_boundary(200)]))
            })?;
            let spelling = hasher.hash_one(&triple.object);
            let mut value = |term: Term| match (&term, &suffix) {
                (Term::BlankNode(node), Some(suffix)) => Ok(Sym::new(&format!("{node}{suffix}")).into()),
                (Term::BlankNode(node), None) => {
                    let label = Sym::new(&node.to_string());
                    if sink.had(&label.into()) && shared_labels.insert(label) {
                        shared.add(line, || {
                            let (label, remedy) = (brief(&label.into()), "--fresh-blanks keeps them apart");
                            format!("the database has the blank node {label} too, so they are one; {remedy}")
                        });
                    }
                    Ok(label.into())
                }
                _ => terms::value_of(term).map_err(|fault| refusal(line, fault.message())),
            };
            let fact: [Value; 3] =
                [value(triple.subject.into())?, value(triple.predicate.into())?, value(triple.object)?];
            if fact[2].is_real() && *numbers.entry(hasher.hash_one(&fact)).or_insert(spelling) != spelling {
                merged.add(line, || {
                    format!("{} equals an earlier number of its subject and predicate, so they are one fact", brief(&fact[2]))
                });
            }
            sink.fact(fact).map_err(|fault| fault.within(format_args!("line {line}")))?;
        }
        Ok(())
    })?;
    sink.remarks([shared, merged]);
    Ok(())
}

/// Writes triples that [`read_ntriples`] reads back to equal facts.
pub fn write_ntriples(facts: Facts<'_>, out: Output<'_>) -> Result<(), Fault> {
    for [subject, predicate, object] in facts {
        let (subject, predicate) = (terms::node(&subject)?, terms::named(&predicate)?);
        writeln!(out, "{subject} {predicate} {} .", terms::object(&object)?)?;
    }
    Ok(())
}
