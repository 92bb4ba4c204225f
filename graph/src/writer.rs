//! A write under one of the thesis's protocols. Each step is a transaction on one shard.
//!
//! ```text
//! for each edge: part 1 ─▶ hop ─▶ part 2  ─▶ arbiter ─▶ commit ─▶ make permanent ─▶ answer ─▶ tidy up
//!                                 └ the protocol may abort ┘      └ if this fails, others finish it ┘
//! ```

use bytes::Bytes;

use crate::graph::Site;
use crate::outcome::Outcome;
use crate::pointer::{Pointer, Provisional, WriterId};
use crate::protocol::delta;
use crate::protocol::reciprocal::{Observed, is_cancelled};
use crate::{Edge, End, Error, Graph, Protocol, Rule, Store};

/// What a write leaves to be [tidied up](Graph::tidy), which its caller need not wait for.
#[derive(Default)]
#[must_use]
pub struct Leftovers {
    /// It has committed, and nobody needs its outcome any more.
    finished: Option<WriterId>,
    /// It has aborted, and may be on the hit list.
    aborted: Option<WriterId>,
    hits: Vec<WriterId>,
    /// The writers that it has met and that seem dead.
    dead: Vec<(WriterId, Edge)>,
}

/// An edge with its new value, or with none if it is deleted.
pub(crate) type Update = (Edge, Option<Bytes>);

struct Writer<'a, S> {
    graph: &'a Graph<'a, S>,
    id: WriterId,
    updates: &'a [Update],
    required: &'a [Edge],
    /// The pointers at which it may have a provisional update. Its outcome is beside the first.
    visited: Vec<(Edge, End)>,
    predecessors: Vec<WriterId>,
    leftovers: &'a mut Leftovers,
}

impl<S: Store> Graph<'_, S> {
    /// No edge may be there twice, and there must be one. Those that are `required` must exist.
    pub(crate) async fn write_in_steps(
        &self,
        updates: &[Update],
        required: &[Edge],
        leftovers: &mut Leftovers,
    ) -> Result<(), Error> {
        let ends = Vec::from_iter(updates.iter().map(|(edge, _)| self.first_end(edge)));
        let vertex = updates[0].0.vertex(ends[0]).clone();
        let id = WriterId { number: self.store.random(), vertex, began_ms: self.store.now_ms() };
        let (visited, predecessors) = Default::default();
        let mut writer =
            Writer { graph: self, id, updates, required, visited, predecessors, leftovers };
        match writer.run(&ends).await {
            Ok(()) => {
                // The commit has made the first permanent.
                writer.make_permanent(1).await;
                Ok(())
            }
            Err(error) => writer.give_up(error).await,
        }
    }

    /// What fails here is left for a later write, a read or a check.
    pub async fn tidy(&self, Leftovers { finished, aborted, hits, dead }: Leftovers) {
        if let Some(writer) = finished {
            _ = self.forget(&writer).await;
        }
        if let Some(writer) = aborted {
            _ = self.drop_hits(&[writer]).await;
        }
        _ = self.review_hits(&hits).await;
        for (writer, edge) in dead {
            _ = self.settle(&writer, Some(&edge)).await;
        }
    }
}

impl<S: Store> Writer<'_, S> {
    /// Goes as far as the commit.
    async fn run(&mut self, first_ends: &[End]) -> Result<(), Error> {
        for (update, end) in self.updates.iter().zip(first_ends) {
            self.update(update, *end).await?;
        }
        let (edge, end) = &self.visited[0];
        let aborted = |rule| Error::Aborted { rule, edge: edge.clone() };
        if self.needs_arbiter() {
            let hits = self.graph.arbitrate(&self.id, &self.predecessors).await?;
            self.leftovers.hits = hits.ok_or_else(|| aborted(Rule::HitList))?;
        }
        let commit = |site: &mut Site| {
            site.outcome.as_mut()?.is_committed = true;
            site.pointer.conclude(self.id.number, true);
            Some(())
        };
        let committed = self.graph.step((edge, *end), Some(&self.id), commit).await?;
        committed.ok_or_else(|| aborted(Rule::Abandoned))
    }

    fn needs_arbiter(&self) -> bool {
        self.graph.definition.protocol == Protocol::Ordered && self.updates.len() > 1
    }

    /// Both parts of one edge's update.
    async fn update(&mut self, (edge, value): &Update, first: End) -> Result<(), Error> {
        let is_delta = matches!(self.graph.definition.protocol, Protocol::Delta(_));
        let (writer, is_alone) = (self.id.clone(), self.updates.len() == 1);
        let (number, value) = (writer.number, value.clone());
        let record = Provisional { writer, value, is_alone, ..Provisional::default() };
        let is_required = self.required.contains(edge);
        let aborted = |rule| Error::Aborted { rule, edge: edge.clone() };

        let part_1 = |site: &mut Site| {
            // Whoever comes before this update and survives has been to this end by now.
            if is_required && !site.pointer.exists().ok_or_else(|| aborted(Rule::Collision))? {
                return Err(Error::NoEdge(edge.clone()));
            }
            let observed = Observed::at(&site.pointer);
            let ticket = is_delta.then(|| delta::start(&mut site.pointer, number));
            let ssn = ticket.map_or(0, |ticket| ticket.ssn);
            site.pointer.provisional.push(Provisional { label: 1, ssn, ..record.clone() });
            Ok((observed, ticket))
        };
        let (observed, ticket) = self.visit(edge, first, part_1).await?;

        self.graph.hop().await;

        let part_2 = |site: &mut Site| {
            match ticket {
                Some(ticket) => delta::finish(site, ticket).map_err(aborted)?,
                None if is_cancelled(&observed, &Observed::at(&site.pointer)) => {
                    return Err(aborted(Rule::Collision));
                }
                None => {}
            }
            site.pointer.provisional.push(Provisional { label: 2, ..record.clone() });
            Ok(())
        };
        self.visit(edge, first.other(), part_2).await
    }

    /// Runs one part, and notes whom it has met.
    async fn visit<T>(
        &mut self,
        edge: &Edge,
        end: End,
        mut part: impl FnMut(&mut Site) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let outcome = self.visited.is_empty().then(|| self.open_outcome());
        self.visited.push((edge.clone(), end));
        let act = |site: &mut Site| {
            let found = site.pointer.clone();
            let result = match found.is_crowded() {
                true => Err(Error::Aborted { rule: Rule::Crowded, edge: edge.clone() }),
                false => part(site),
            };
            site.outcome = outcome.clone().filter(|_| result.is_ok());
            (found, result)
        };
        let home_of = outcome.as_ref().map(|_| &self.id);
        let (found, result) = self.graph.step((edge, end), home_of, act).await?;
        self.meet(edge, found);
        result.inspect_err(|_| _ = self.visited.pop())
    }

    fn open_outcome(&self) -> Outcome {
        let edges = self.updates.iter().map(|(edge, _)| self.graph.keys.pointer(edge, End::Source));
        Outcome { is_committed: false, edges: edges.collect(), began_ms: self.id.began_ms }
    }

    fn meet(&mut self, edge: &Edge, found: Pointer) {
        let now = self.graph.store.now_ms();
        for Provisional { writer, is_alone, .. } in found.provisional {
            let dead = &mut self.leftovers.dead;
            if writer.seems_dead(now) && !dead.iter().any(|it| it.0 == writer && it.1 == *edge) {
                dead.push((writer.clone(), edge.clone()));
            }
            // The writer of one edge never goes to the arbiter, and cannot be in two places of an order.
            if !is_alone && !self.predecessors.contains(&writer) {
                self.predecessors.push(writer);
            }
        }
    }

    async fn make_permanent(&mut self, from: usize) {
        if self.graph.conclude(&self.id, &self.visited[from..], true).await.is_ok() {
            self.leftovers.finished = Some(self.id.clone());
        }
    }

    /// A commit whose answer was lost may turn out to have happened.
    async fn give_up(&mut self, error: Error) -> Result<(), Error> {
        if self.visited.is_empty() {
            return Err(error);
        }
        match self.graph.decide(&self.id).await {
            Ok(Some(Outcome { is_committed: true, .. })) => {
                self.make_permanent(0).await;
                return Ok(());
            }
            Ok(_) => {
                _ = self.graph.conclude(&self.id, &self.visited, false).await;
                self.leftovers.aborted = self.needs_arbiter().then(|| self.id.clone());
            }
            Err(_) => {}
        }
        Err(error)
    }
}
