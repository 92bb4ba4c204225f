//! The shortest cycle of each kind.
//!
//! The kinds differ in their anti-dependencies: none, one, several that never follow each other
//! (which snapshot isolation forbids), or two in a row (which it allows).

use std::collections::{HashMap, VecDeque};

use petgraph::algo::kosaraju_scc;
use petgraph::graph::DiGraph;

use super::anomaly::{Anomaly, Kind};
use super::graph::{Dependency, Edge, Graph};

type Test = fn(&Edge) -> bool;

/// Describes cycles by their first edge, their last, and those in between.
struct Pattern {
    first: Test,
    middle: Test,
    last: Test,
    /// No anti-dependency may follow another.
    alternates: bool,
    /// Leaves out edges that none of the three tests passes.
    usable: Test,
}

const ANY: Test = |_| true;
const ANTI: Test = Edge::is_anti;
const FLOW: Test = |edge| !edge.is_anti();
const WRITE: Test = |edge| edge.dependency == Dependency::WriteWrite;
const READ: Test = |edge| edge.dependency == Dependency::WriteRead;
const ITEM_ANTI: Test = |edge| edge.dependency == Dependency::ReadWrite;
const PREDICATE: Test = |edge| edge.dependency == Dependency::Predicate;
const ITEM: Test = |edge| edge.dependency != Dependency::Predicate;

const PATTERNS: [Pattern; 9] = [
    Pattern { first: WRITE, middle: WRITE, last: WRITE, alternates: true, usable: WRITE },
    Pattern { first: READ, middle: FLOW, last: FLOW, alternates: true, usable: FLOW },
    Pattern { first: ITEM_ANTI, middle: FLOW, last: FLOW, alternates: true, usable: ITEM },
    Pattern { first: PREDICATE, middle: FLOW, last: FLOW, alternates: true, usable: ANY },
    Pattern { first: ITEM_ANTI, middle: ITEM, last: FLOW, alternates: true, usable: ITEM },
    Pattern { first: PREDICATE, middle: ANY, last: FLOW, alternates: true, usable: ANY },
    Pattern { first: ITEM_ANTI, middle: ITEM, last: ITEM_ANTI, alternates: false, usable: ITEM },
    Pattern { first: PREDICATE, middle: ANY, last: ANY, alternates: false, usable: ANY },
    Pattern { first: PREDICATE, middle: ANY, last: ANTI, alternates: false, usable: ANY },
];

/// A transaction, and whether the edge into it rules out an anti-dependency next.
type Node = (usize, bool);

pub(super) fn shortest(graph: &Graph) -> impl Iterator<Item = Anomaly> {
    PATTERNS.iter().filter_map(|pattern| pattern.shortest(graph)).map(|cycle| Anomaly {
        kind: classify(&cycle),
        evidence: cycle.iter().map(Edge::describe).collect(),
    })
}

fn classify(cycle: &[Edge]) -> Kind {
    let mut neighbours = cycle.iter().zip(cycle.iter().cycle().skip(1));
    let adjacent = neighbours.any(|(edge, next)| edge.is_anti() && next.is_anti());
    match (cycle.iter().filter(|edge| edge.is_anti()).count(), cycle.iter().all(ITEM)) {
        (0, _) if cycle.iter().all(WRITE) => Kind::G0,
        (0, _) => Kind::G1c,
        (1, true) => Kind::GSingle,
        (1, false) => Kind::GSinglePredicate,
        (_, true) if adjacent => Kind::G2Item,
        (_, false) if adjacent => Kind::G2,
        (_, true) => Kind::GNonadjacent,
        (_, false) => Kind::GNonadjacentPredicate,
    }
}

impl Pattern {
    fn target(&self, edge: &Edge) -> Node {
        (edge.to, self.alternates && edge.is_anti())
    }

    fn edges<'g>(
        &self,
        graph: &'g Graph,
        (txn, after_anti): Node,
    ) -> impl Iterator<Item = &'g Edge> {
        graph[txn].iter().filter(move |edge| (self.usable)(edge) && !(after_anti && edge.is_anti()))
    }

    /// The strongly connected component of each node, by [`index`]. No cycle leaves one.
    fn components(&self, graph: &Graph) -> Vec<usize> {
        let nodes = (0..graph.len()).flat_map(|txn| [(txn, false), (txn, true)]);
        let arcs = nodes.flat_map(|node| {
            self.edges(graph, node).map(move |edge| (index(node), index(self.target(edge))))
        });
        let mut components = vec![usize::MAX; 2 * graph.len()];
        for (component, members) in
            kosaraju_scc(&DiGraph::<(), (), usize>::from_edges(arcs)).iter().enumerate()
        {
            members.iter().for_each(|member| components[member.index()] = component);
        }
        components
    }

    fn shortest(&self, graph: &Graph) -> Option<Vec<Edge>> {
        let components = self.components(graph);
        let mut best: Option<Vec<Edge>> = None;
        for first in graph.iter().flatten().filter(|edge| (self.first)(edge)) {
            let longest = best.as_ref().map_or(usize::MAX, |best| best.len() - 1);
            best = self.close(graph, &components, first, longest).or(best);
        }
        best
    }

    /// Searches breadth first for a way back to the start of `first`, of at most `longest` edges.
    fn close(
        &self,
        graph: &Graph,
        components: &[usize],
        first: &Edge,
        longest: usize,
    ) -> Option<Vec<Edge>> {
        let home = components[index((first.from, false))];
        let mut reached = HashMap::from([(self.target(first), (*first, None))]);
        let mut queue = VecDeque::from([(self.target(first), 1)]);
        while let Some((node, length)) = queue
            .pop_front()
            .filter(|(node, length)| *length < longest && components[index(*node)] == home)
        {
            for edge in self.edges(graph, node) {
                let next = self.target(edge);
                if edge.to == first.from && (self.last)(edge) {
                    let way = std::iter::successors(reached.get(&node), |(_, from)| {
                        reached.get(from.as_ref()?)
                    });
                    let mut cycle: Vec<Edge> =
                        [*edge].into_iter().chain(way.map(|(edge, _)| *edge)).collect();
                    cycle.reverse();
                    return Some(cycle);
                }
                let is_new = edge.to != first.from && !reached.contains_key(&next);
                if is_new && (self.middle)(edge) && components[index(next)] == home {
                    reached.insert(next, (*edge, Some(node)));
                    queue.push_back((next, length + 1));
                }
            }
        }
        None
    }
}

fn index((txn, after_anti): Node) -> usize {
    2 * txn + usize::from(after_anti)
}
