//! Judging a run by what its writers were told and what readers find. It knows no protocol.

use bytes::Bytes;

use super::{Fate, Run, Verb};
use crate::End;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    /// The two ends of an edge disagree.
    HalfCorrupted,
    /// No choice of the writers that may have committed explains each edge: a write is lost, is there in
    /// part, or is there although it aborted, or an update has brought back an edge that was deleted.
    NotAtomic,
    /// Each edge can be explained, but not all by one order.
    EdgeOrder,
}

fn orders(writers: &[usize]) -> Vec<Vec<usize>> {
    let starting_with = |first: &usize| {
        let rest = Vec::from_iter(writers.iter().copied().filter(|it| it != first));
        Vec::from_iter(orders(&rest).into_iter().map(|order| [vec![*first], order].concat()))
    };
    if writers.is_empty() {
        vec![Vec::new()]
    } else {
        writers.iter().flat_map(starting_with).collect()
    }
}

impl Run {
    /// What readers find at the two ends of each edge.
    pub(super) fn state(&self) -> Vec<[Option<Bytes>; 2]> {
        (0..self.case.edges()).map(|edge| End::BOTH.map(|end| self.read(edge, end))).collect()
    }

    /// A writer that has not been answered may have committed or not.
    pub(super) fn judge(&self) -> Option<Fault> {
        let (state, records) = (self.state(), self.world.borrow().writers.clone());
        if state.iter().any(|[source, target]| source != target) {
            return Some(Fault::HalfCorrupted);
        }
        let explains = |order: &Vec<usize>, edge: usize| {
            let mut value = self.case.initial();
            for writer in order {
                for touch in self.case.writers[*writer].iter().filter(|touch| touch.edge == edge) {
                    if touch.verb == Verb::Update && value.is_none() {
                        return false;
                    }
                    value = touch.value(*writer);
                }
            }
            value == state[edge][0]
        };
        // On one edge, a writer comes after those that were acknowledged before it began.
        let must_follow = |writer: usize, other: usize| {
            let [own, theirs] = [writer, other].map(|it| &self.case.writers[it]);
            records[writer].follows.contains(&other)
                && own.iter().any(|touch| theirs.iter().any(|it| it.edge == touch.edge))
        };
        let is_timely = |order: &Vec<usize>| {
            (0..order.len())
                .all(|at| !order[at..].iter().any(|later| must_follow(order[at], *later)))
        };
        let mut fault = Fault::NotAtomic;
        for chosen in 0..1 << records.len() {
            let is_chosen = |writer: &usize| chosen & 1 << writer != 0;
            let fits = |writer: usize| match records[writer].fate {
                Some(Fate::Acknowledged) => is_chosen(&writer),
                Some(Fate::Aborted(_) | Fate::Refused) => !is_chosen(&writer),
                Some(Fate::Unknown) | None => true,
            };
            if !(0..records.len()).all(fits) {
                continue;
            }
            let mut orders = orders(&Vec::from_iter((0..records.len()).filter(is_chosen)));
            orders.retain(is_timely);
            if orders.iter().any(|order| (0..state.len()).all(|edge| explains(order, edge))) {
                return None;
            }
            if (0..state.len()).all(|edge| orders.iter().any(|order| explains(order, edge))) {
                fault = Fault::EdgeOrder;
            }
        }
        Some(fault)
    }
}
