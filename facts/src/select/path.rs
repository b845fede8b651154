//! Following one predicate, breadth first.

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use kc3_lang::Value;

use super::batch::{Batch, Flow, VOID, hash_of, same};
use super::budget::{Budget, Share};
use super::query::Operand;
use super::scan::Scan;
use crate::base::limits::BATCH_ROWS;
use crate::index::View;

/// In the list of nodes and in their table, with room to grow.
const BYTES_PER_NODE: usize = 64;

pub(super) struct Path<'a> {
    pub terms: &'a [Operand; 3],
    /// Whether it is followed from its last term to its first.
    pub is_backward: bool,
    /// Finds every start, if neither end is known.
    pub starts: Option<Scan<'a>>,
    /// Whether the far end is known, and so only has to be reached.
    pub has_goal: bool,
    /// Leads from the first cell of a row, by the predicate in the second, to the third.
    pub hop: Scan<'a>,
    is_exact: bool,
}

/// Values in the order in which they were first met.
struct Nodes<'a> {
    list: Vec<&'a Value>,
    table: HashTable<(u64, &'a Value)>,
    is_exact: bool,
    share: Share<'a>,
}

impl<'a> Nodes<'a> {
    fn new(is_exact: bool, budget: &'a Budget) -> Nodes<'a> {
        Nodes { list: Vec::new(), table: HashTable::new(), is_exact, share: Share::new(budget) }
    }

    #[inline]
    fn add(&mut self, node: &'a Value) -> Flow {
        self.add_hashed(node, hash_of([node]))
    }

    /// In two passes, so that the waits for memory within each overlap.
    fn add_all(&mut self, nodes: &mut Vec<&'a Value>) -> Flow {
        let hashes: Vec<u64> = nodes.iter().map(|node| hash_of([*node])).collect();
        nodes.drain(..).zip(hashes).try_for_each(|(node, hash)| self.add_hashed(node, hash))
    }

    #[inline]
    fn add_hashed(&mut self, node: &'a Value, hash: u64) -> Flow {
        let is_node = |it: &(u64, &Value)| it.0 == hash && same(it.1, node, self.is_exact);
        if let Entry::Vacant(place) = self.table.entry(hash, is_node, |it| it.0) {
            place.insert((hash, node));
            self.list.push(node);
            self.share.reach(self.list.capacity() * BYTES_PER_NODE)?;
        }
        Ok(())
    }

    fn has(&self, node: &Value) -> bool {
        self.table.find(hash_of([node]), |it| same(it.1, node, self.is_exact)).is_some()
    }
}

/// A search from one node, which goes on where it stopped if the next row starts there too.
pub(super) struct Search<'a> {
    start: &'a Value,
    predicate: &'a Value,
    reached: Nodes<'a>,
    /// How many have been left, counting the start.
    followed: usize,
}

impl<'a> Path<'a> {
    pub fn new(terms: &'a [Operand; 3], known: [bool; 3], is_exact: bool) -> Path<'a> {
        let is_constant = |at: usize| terms[at].constant().is_some();
        let is_backward = known[2] && (!known[0] || is_constant(2) && !is_constant(0));
        let predicate = if is_constant(1) { terms[1].clone() } else { Operand::Variable(1) };
        let scan = |[from, to]: [usize; 2], known| {
            let terms = [Operand::Variable(from), predicate.clone(), Operand::Variable(to)];
            Scan::natural(terms, known, is_exact)
        };
        let is_free = !known[0] && !known[2];
        Path {
            terms,
            is_backward,
            starts: is_free.then(|| scan([0, 2], [false, true, false])),
            has_goal: known[0] && known[2] || is_free && terms[0].variable() == terms[2].variable(),
            hop: scan(if is_backward { [2, 0] } else { [0, 2] }, [!is_backward, true, is_backward]),
            is_exact,
        }
    }

    /// The end that it starts from, and the other.
    pub fn ends(&self) -> [&'a Operand; 2] {
        let [from, _, to] = self.terms;
        if self.is_backward { [to, from] } else { [from, to] }
    }

    /// Gives `found` the start and the end of each path for one row.
    pub fn run(
        &self,
        (view, budget): (&'a View, &'a Budget),
        row: &[&'a Value],
        search: &mut Option<Search<'a>>,
        mut found: impl FnMut(&'a Value, &'a Value) -> Flow,
    ) -> Flow {
        let ([start, end], predicate) = (self.ends(), self.terms[1].of(row));
        let Some(scan) = &self.starts else {
            let goal = self.has_goal.then(|| end.of(row));
            return self.follow(
                (view, budget),
                [start.of(row), predicate],
                goal,
                search,
                &mut found,
            );
        };
        let (mut starts, mut seed) = (Nodes::new(self.is_exact, budget), Batch::new(3, 1));
        seed.push(&[&VOID, predicate, &VOID], 0);
        scan.run(view, budget, &seed, |_, fact| {
            let start = fact.subject();
            let known = starts.list.len();
            starts.add(start)?;
            if starts.list.len() == known {
                return Ok(());
            }
            let goal = self.has_goal.then_some(start);
            self.follow((view, budget), [start, predicate], goal, search, &mut found)
        })
    }

    fn follow(
        &self,
        (view, budget): (&'a View, &'a Budget),
        [start, predicate]: [&'a Value; 2],
        goal: Option<&'a Value>,
        search: &mut Option<Search<'a>>,
        found: &mut impl FnMut(&'a Value, &'a Value) -> Flow,
    ) -> Flow {
        search.take_if(|it| !it.start.identical(start) || !it.predicate.identical(predicate));
        let Search { reached, followed, .. } = search.get_or_insert_with(|| Search {
            start,
            predicate,
            reached: Nodes::new(self.is_exact, budget),
            followed: 0,
        });
        let (mut told, far) = (0, if self.is_backward { 0 } else { 2 });
        loop {
            match goal {
                Some(goal) if reached.has(goal) => return found(start, goal),
                Some(_) => {}
                None => reached.list[told..].iter().try_for_each(|end| found(start, end))?,
            }
            told = reached.list.len();
            let due = *followed..(told + 1).min(*followed + BATCH_ROWS);
            if due.is_empty() {
                return Ok(());
            }
            let mut frontier = Batch::new(3, due.len());
            for at in due {
                let node = at.checked_sub(1).map_or(start, |at| reached.list[at]);
                frontier.push(&[node, predicate, &VOID], 0);
            }
            let mut ends: Vec<&Value> = Vec::new();
            self.hop.run(view, budget, &frontier, |_, fact| {
                ends.push(fact.term(far));
                if ends.len() < BATCH_ROWS { Ok(()) } else { reached.add_all(&mut ends) }
            })?;
            reached.add_all(&mut ends)?;
            *followed += frontier.len();
        }
    }
}
