//! The facts as `spareval` reads them, and its use of time and memory.
//!
//! It has no limits of its own, and joins and sorts without coming back to the dataset. But it
//! cannot make a row without cloning terms. So the terms count themselves, and one that finds the
//! budget spent unwinds to [`within_budget`].

use std::cell::Cell;
use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use kc3_exchange::rdf;
use kc3_facts::View;
use kc3_facts::select::Budget;
use kc3_lang::{Fault, Sym, Value, codec};
use oxrdf::Term;
use spareval::{ExpressionTerm, InternalQuad, QueryableDataset};

/// A term in a row, with its share of the row and of the table that holds that.
const BYTES_PER_TERM: usize = 80;
/// The budget hears of so many bytes at once.
const BYTES_PER_REPORT: usize = 64 << 10;

/// Ends the evaluation, which is under [`within_budget`], if there is a fault.
pub(crate) fn insist(outcome: Result<(), Fault>) {
    if let Err(fault) = outcome {
        resume_unwind(Box::new(fault));
    }
}

pub(crate) fn within_budget<T>(work: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|payload| match payload.downcast() {
        Ok(fault) => Err(*fault),
        Err(panic) => resume_unwind(panic),
    })
}

pub(crate) struct Meter<'a> {
    budget: &'a Budget,
    live: Cell<usize>,
    reported: Cell<usize>,
    made_since_report: Cell<usize>,
}

impl<'a> Meter<'a> {
    pub fn new(budget: &'a Budget) -> Meter<'a> {
        let (live, reported, made_since_report) = Default::default();
        Meter { budget, live, reported, made_since_report }
    }

    #[inline]
    fn node(&'a self, value: Value, bytes: usize) -> Node<'a> {
        self.live.update(|live| live + bytes);
        self.made_since_report.update(|made| made + bytes);
        if self.made_since_report.get() >= BYTES_PER_REPORT {
            self.report();
        }
        Node { value, bytes, meter: self }
    }

    #[cold]
    fn report(&self) {
        self.budget.release(self.reported.replace(self.live.get()));
        insist(self.budget.hold(self.live.get()));
        insist(self.budget.spend(self.made_since_report.take() / BYTES_PER_TERM));
    }
}

impl Drop for Meter<'_> {
    fn drop(&mut self) {
        self.budget.release(self.reported.get());
    }
}

pub(crate) struct Node<'a> {
    value: Value,
    bytes: usize,
    meter: &'a Meter<'a>,
}

impl Clone for Node<'_> {
    #[inline]
    fn clone(&self) -> Self {
        self.meter.node(self.value.clone(), self.bytes)
    }
}

impl Drop for Node<'_> {
    #[inline]
    fn drop(&mut self) {
        self.meter.live.update(|live| live - self.bytes);
    }
}

impl PartialEq for Node<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.value.identical(&other.value)
    }
}

impl Eq for Node<'_> {}

impl Hash for Node<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.value.hash(state);
    }
}

pub(crate) struct Dataset<'a> {
    pub view: &'a View,
    pub meter: &'a Meter<'a>,
}

impl<'a> QueryableDataset<'a> for Dataset<'a> {
    type InternalTerm = Node<'a>;
    type Error = Fault;

    fn internal_quads_for_pattern(
        &self,
        subject: Option<&Node<'a>>,
        predicate: Option<&Node<'a>>,
        object: Option<&Node<'a>>,
        graph: Option<Option<&Node<'a>>>,
    ) -> impl Iterator<Item = Result<InternalQuad<Node<'a>>, Fault>> + use<'a> {
        let (meter, wanted) =
            (self.meter, [subject, predicate, object].map(Option::<&Node>::cloned));
        let pattern = wanted.each_ref().map(|node| node.as_ref().map(|node| &node.value));
        let facts = matches!(graph, Some(None)).then(|| self.view.matches(pattern));
        facts.into_iter().flatten().filter_map(move |fact| {
            let nodes = fact.to_terms().map(|value| meter.node(value, BYTES_PER_TERM));
            // The store matches numbers by value, and RDF by their terms.
            let fits = wanted.iter().zip(&nodes).all(|(a, b)| a.as_ref().is_none_or(|a| a == b));
            let [subject, predicate, object] = nodes;
            fits.then(|| Ok(InternalQuad { subject, predicate, object, graph_name: None }))
        })
    }

    fn internalize_term(&self, term: Term) -> Result<Node<'a>, Fault> {
        let name = match &term {
            Term::NamedNode(node) => node.as_str(),
            Term::BlankNode(node) => node.as_str(),
            Term::Literal(literal) => literal.datatype().as_str(),
        };
        // A symbol is never freed.
        if !term.is_literal() && Sym::find(name.as_bytes()).is_none() {
            self.meter.budget.hold(name.len() + BYTES_PER_TERM)?;
        }
        let value = rdf::value_of(term)?;
        let bytes = BYTES_PER_TERM + codec::weight(&value) as usize;
        Ok(self.meter.node(value, bytes))
    }

    fn externalize_term(&self, node: Node<'a>) -> Result<Term, Fault> {
        rdf::object(&node.value)
    }

    fn externalize_expression_term(&self, node: Node<'a>) -> Result<ExpressionTerm, Fault> {
        Ok(match node.value.as_int() {
            Some(integer) => ExpressionTerm::IntegerLiteral(integer.into()),
            None => self.externalize_term(node)?.into(),
        })
    }
}
