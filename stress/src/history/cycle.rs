//! The graph of dependencies, and a short cycle in it.

use super::{Checker, Key, Kind, Outcome, reads};
use petgraph::graph::{DiGraph, EdgeIndex, NodeIndex};
use petgraph::visit::EdgeRef;
use std::collections::{HashMap, HashSet, VecDeque};

/// Why one transaction must come before another.
#[derive(Clone, Copy, PartialEq)]
enum Dependency {
    WriteWrite(Key),
    WriteRead(Key),
    ReadWrite(Key),
    Time,
}

type Graph = DiGraph<(), Dependency>;

impl Checker<'_> {
    pub(super) fn check_cycles(&mut self, strict: bool) {
        let mut graph = self.dependencies();
        if !self.report_cycle(&graph) && strict {
            self.add_time(&mut graph);
            self.report_cycle(&graph);
        }
    }

    fn dependencies(&self) -> Graph {
        let mut graph = Graph::new();
        self.history.iter().for_each(|_| _ = graph.add_node(()));
        let mut depend = |from: usize, to: usize, why: Dependency| {
            if from != to {
                graph.add_edge(NodeIndex::new(from), NodeIndex::new(to), why);
            }
        };
        let writer = |key: Key, item: &i64| self.writes[&(key, *item)].by;
        for (&key, (order, _)) in &self.orders {
            order.windows(2).for_each(|pair| {
                depend(writer(key, &pair[0]), writer(key, &pair[1]), Dependency::WriteWrite(key))
            });
        }
        for (reader, transaction) in self.history.iter().enumerate() {
            for (key, items) in reads(transaction) {
                if let Some((_, write)) = self.last_foreign(reader, key, items) {
                    depend(write.by, reader, Dependency::WriteRead(key));
                }
                if let Some(next) = self.orders[&key].0.get(items.len()) {
                    depend(reader, writer(key, next), Dependency::ReadWrite(key));
                }
            }
        }
        graph
    }

    /// A chain of moments keeps the edges linear in number: each transaction leads to the moment
    /// of its end, and the last moment before its start leads to it.
    fn add_time(&self, graph: &mut Graph) {
        let committed =
            self.history.iter().enumerate().filter(|(_, it)| it.outcome == Outcome::Committed);
        let mut ends: Vec<(u64, usize)> = committed.map(|(index, it)| (it.span.1, index)).collect();
        ends.sort_unstable();
        let moments: Vec<NodeIndex> = ends.iter().map(|_| graph.add_node(())).collect();
        moments.windows(2).for_each(|pair| _ = graph.add_edge(pair[0], pair[1], Dependency::Time));
        ends.iter().zip(&moments).for_each(|(&(_, index), &moment)| {
            _ = graph.add_edge(NodeIndex::new(index), moment, Dependency::Time)
        });
        for (index, transaction) in self.history.iter().enumerate() {
            if let Some(before) =
                ends.partition_point(|&(end, _)| end < transaction.span.0).checked_sub(1)
            {
                graph.add_edge(moments[before], NodeIndex::new(index), Dependency::Time);
            }
        }
    }

    fn report_cycle(&mut self, graph: &Graph) -> bool {
        const STARTS_TRIED: usize = 64;
        let components = petgraph::algo::kosaraju_scc(graph);
        let Some(component) =
            components.iter().filter(|nodes| nodes.len() > 1).min_by_key(|nodes| nodes.len())
        else {
            return false;
        };
        let members: HashSet<NodeIndex> = component.iter().copied().collect();
        let count = self.history.len();
        let is_transaction = |node: &NodeIndex| node.index() < count;
        let cycles = component
            .iter()
            .copied()
            .filter(is_transaction)
            .take(STARTS_TRIED)
            .filter_map(|start| shortest_cycle(graph, &members, start));
        let steps = |cycle: Vec<EdgeIndex>| -> Vec<(usize, Dependency)> {
            let sources = cycle
                .into_iter()
                .filter_map(|edge| Some((graph.edge_endpoints(edge)?.0, graph[edge])));
            sources
                .filter(|(node, _)| is_transaction(node))
                .map(|(node, why)| (node.index(), why))
                .collect()
        };
        let Some(cycle) = cycles.map(steps).min_by_key(Vec::len) else { return false };
        let having =
            |test: fn(&Dependency) -> bool| cycle.iter().filter(|(_, why)| test(why)).count();
        let kind = match having(|why| matches!(why, Dependency::ReadWrite(_))) {
            _ if having(|why| *why == Dependency::Time) > 0 => Kind::StaleRead,
            0 if having(|why| matches!(why, Dependency::WriteRead(_))) == 0 => Kind::WriteCycle,
            0 => Kind::InformationCycle,
            1 => Kind::ReadSkew,
            _ => Kind::WriteSkew,
        };
        let describe = |(at, &(from, why)): (usize, &(usize, Dependency))| {
            let to = cycle[(at + 1) % cycle.len()].0;
            match why {
                Dependency::WriteWrite(key) => {
                    format!("T{from} appended to key {key} before T{to}")
                }
                Dependency::WriteRead(key) => {
                    format!("T{from} appended to key {key} what T{to} read")
                }
                Dependency::ReadWrite(key) => {
                    format!("T{from} read key {key} before T{to} appended to it")
                }
                Dependency::Time => format!("T{from} ended before T{to} started"),
            }
        };
        let indexes: Vec<usize> = cycle.iter().map(|&(index, _)| index).collect();
        self.report(
            kind,
            || cycle.iter().enumerate().map(describe).collect::<Vec<_>>().join("; "),
            &indexes,
        );
        true
    }
}

fn shortest_cycle(
    graph: &Graph,
    members: &HashSet<NodeIndex>,
    start: NodeIndex,
) -> Option<Vec<EdgeIndex>> {
    let mut reached_by: HashMap<NodeIndex, (NodeIndex, EdgeIndex)> = HashMap::new();
    let mut queue = VecDeque::from([start]);
    while !reached_by.contains_key(&start) {
        let node = queue.pop_front()?;
        for edge in graph.edges(node).filter(|edge| members.contains(&edge.target())) {
            reached_by.entry(edge.target()).or_insert_with(|| {
                queue.push_back(edge.target());
                (node, edge.id())
            });
        }
    }
    let backwards = std::iter::successors(Some(reached_by[&start]), |&(node, _)| {
        (node != start).then(|| reached_by[&node])
    });
    let mut cycle: Vec<EdgeIndex> = backwards.map(|(_, edge)| edge).collect();
    cycle.reverse();
    Some(cycle)
}
