//! Finding half-corrupted edges, and repairing them, while writes go on.

use bytes::Bytes;

use crate::keys::Meaning;
use crate::outcome::Outcome;
use crate::pointer::{Pointer, WriterId, decode};
use crate::{Edge, End, Error, Graph, Store};

const PAGE_ROWS: usize = 256;
/// A value in a finding is cut to this, so that a page of them fits any client.
const SHOWN_BYTES: usize = 1024;

/// An edge whose two pointers disagree. A long value is cut short.
#[derive(Debug, PartialEq, Eq)]
pub struct HalfCorrupted {
    /// The edge.
    pub edge: Edge,
    /// What the source has, or `None` if it has no such edge.
    pub at_source: Option<Bytes>,
    /// The same for the target.
    pub at_target: Option<Bytes>,
}

/// What one page of a check has found.
#[derive(Debug, Default)]
pub struct Findings {
    /// How many edges it has looked at.
    pub edges: u64,
    /// How many of those were being written, and could not be judged.
    pub busy: u64,
    /// How many writes it has finished or erased, whose writers seemed dead.
    pub settled: u64,
    /// The faults, as they were before any repair.
    pub half_corrupted: Vec<HalfCorrupted>,
    /// Empty after the last page.
    pub cursor: Bytes,
}

impl<S: Store> Graph<'_, S> {
    /// Checks the page after `cursor`. With `trusted`, it copies that end of each half-corrupted edge
    /// to the other.
    pub async fn check(&self, cursor: &[u8], trusted: Option<End>) -> Result<Findings, Error> {
        let (rows, cursor) = self.rows(&self.keys.vertices(), cursor, PAGE_ROWS).await?;
        let (mut findings, mut pointers) = (Findings { cursor, ..Findings::default() }, Vec::new());
        for (meaning, key, row) in rows {
            match meaning {
                Meaning::Pointer(edge, end) => {
                    pointers.push((edge, end, Pointer::of(&key, Some(&row))?))
                }
                Meaning::Outcome { vertex, writer: number } => {
                    let began_ms =
                        decode::<Outcome>(&key, Some(&row))?.unwrap_or_default().began_ms;
                    let writer = WriterId { number, vertex, began_ms };
                    if writer.seems_dead(self.store.now_ms()) {
                        self.settle(&writer, None).await?;
                        findings.settled += 1;
                    }
                }
                Meaning::Stamp => {}
            }
        }
        let keys = Vec::from_iter(pointers.iter().map(|it| self.keys.pointer(&it.0, it.1.other())));
        let rows = self.store.read(&keys).await?;
        for ((edge, end, near), (key, row)) in pointers.into_iter().zip(keys.iter().zip(rows)) {
            let far = Pointer::of(key, row.as_ref())?;
            let is_sound = near.is_quiet() && far.is_quiet() && near.value == far.value;
            // These reads also settle the writers that seem dead.
            let here = self.committed_value(&edge, end, near).await?;
            let there = self.committed_value(&edge, end.other(), far).await?;
            // Each edge is judged once: from its source, if that has it.
            if here.is_some() && (end == End::Source || there.is_none()) {
                findings.edges += 1;
                if !is_sound {
                    self.examine(edge, trusted, &mut findings).await?;
                }
            }
        }
        if findings.cursor.is_empty() {
            self.review_hits(&self.hits().await?).await?;
        }
        Ok(findings)
    }

    /// Looks at both ends in one transaction, since a write may have come between two reads.
    async fn examine(
        &self,
        edge: Edge,
        trusted: Option<End>,
        findings: &mut Findings,
    ) -> Result<(), Error> {
        let keys = End::BOTH.map(|end| self.keys.pointer(&edge, end));
        let compare = |rows: &[Option<Bytes>]| {
            let [source, target] = [0, 1].map(|at| Pointer::of(&keys[at], rows[at].as_ref()));
            let ends = [source?, target?];
            if !ends.iter().all(Pointer::is_quiet) {
                return Ok((Vec::new(), None));
            }
            let repair = trusted.filter(|_| ends[0].value != ends[1].value).map(|trusted| {
                let (right, wrong) = if trusted == End::Source { (0, 1) } else { (1, 0) };
                let value = ends[right].value.clone();
                Pointer { value, ..ends[wrong].clone() }.to_change(keys[wrong].clone())
            });
            Ok((Vec::from_iter(repair), Some(ends.map(|end| end.value))))
        };
        let shown = |value: Option<Bytes>| value.map(|it| it.slice(..it.len().min(SHOWN_BYTES)));
        match self.store.update(&keys, compare).await? {
            None => findings.busy += 1,
            Some([source, target]) if source != target => {
                let (at_source, at_target) = (shown(source), shown(target));
                findings.half_corrupted.push(HalfCorrupted { edge, at_source, at_target });
            }
            Some(_) => {}
        }
        Ok(())
    }
}
