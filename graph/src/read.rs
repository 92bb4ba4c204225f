//! Reading edges. A reader sees committed values only, and waits for no writer.

use bytes::Bytes;

use crate::edge::{check_label, check_vertex};
use crate::keys::{self, Meaning};
use crate::pointer::Pointer;
use crate::{Edge, End, Error, Graph, Store};

const USUAL_ROWS: usize = 1000;
const MOST_ROWS: usize = 10_000;

/// Which edges to list.
#[derive(Clone, Debug)]
pub struct Listing {
    /// `None` for those of all vertices.
    pub vertex: Option<Bytes>,
    /// The end that is at the vertex.
    pub end: End,
    /// `None` for all labels.
    pub label: Option<Bytes>,
    /// The most edges on a page, or 0 for the usual number.
    pub limit: usize,
    /// That of the page before, or empty.
    pub cursor: Bytes,
}

/// Edges in the order of the vertex, the label and the other vertex.
#[derive(Debug)]
pub struct Page {
    /// Each with its value. There may be few or none, although more follow.
    pub edges: Vec<(Edge, Bytes)>,
    /// Empty after the last page.
    pub cursor: Bytes,
}

impl<S: Store> Graph<'_, S> {
    /// The edge's value, as one of its ends has it.
    pub async fn get(&self, edge: &Edge, end: End) -> Result<Option<Bytes>, Error> {
        edge.check()?;
        self.committed_value(edge, end, self.pointer(edge, end).await?).await
    }

    /// One page of edges.
    pub async fn list(&self, listing: &Listing) -> Result<Page, Error> {
        let Listing { vertex, end, label, limit, cursor } = listing;
        check_label(label.as_deref().unwrap_or_default())?;
        vertex.as_deref().map(check_vertex).transpose()?;
        let prefix = match vertex {
            None => self.keys.vertices().into(),
            Some(vertex) => self.keys.pointers(vertex, *end, label.as_deref()),
        };
        let limit = if *limit == 0 { USUAL_ROWS } else { MOST_ROWS.min(*limit) };
        let (rows, cursor) = self.rows(&prefix, cursor, limit).await?;
        let mut edges = Vec::new();
        for (meaning, key, row) in rows {
            if let Meaning::Pointer(edge, at) = meaning
                && at == *end
                && label.as_ref().is_none_or(|label| *label == edge.label)
            {
                let value = self.committed_value(&edge, at, Pointer::of(&key, Some(&row))?).await?;
                edges.extend(value.map(|value| (edge, value)));
            }
        }
        Ok(Page { edges, cursor })
    }

    /// A page of the rows under `prefix`, and the next cursor. A cursor is the rest of a key, so none
    /// can lead outside the prefix.
    pub(crate) async fn rows(
        &self,
        prefix: &[u8],
        cursor: &[u8],
        limit: usize,
    ) -> Result<(Vec<(Meaning, Bytes, Bytes)>, Bytes), Error> {
        let start = [prefix, cursor].concat().into();
        let (rows, more) = self.store.scan(start, keys::after(prefix), limit).await?;
        let last = rows.last().filter(|_| more);
        let cursor = last.map(|(key, _)| keys::next(&key[prefix.len()..])).unwrap_or_default();
        let understood = rows.into_iter().map(|(key, row)| match self.keys.meaning(&key) {
            Some(meaning) => Ok((meaning, key, row)),
            None => Err(Error::Damaged(key)),
        });
        Ok((understood.collect::<Result<_, _>>()?, cursor))
    }

    /// A writer may have committed and not have come back to this pointer yet, or ever. So its outcome
    /// is looked up.
    pub(crate) async fn committed_value(
        &self,
        edge: &Edge,
        end: End,
        mut pointer: Pointer,
    ) -> Result<Option<Bytes>, Error> {
        let (mut committed, mut is_outdated) = (Vec::new(), false);
        for writer in pointer.provisional.iter().map(|update| &update.writer) {
            if writer.seems_dead(self.store.now_ms()) {
                // That may need a shard which the answer does not.
                _ = self.settle(writer, Some(edge)).await;
            }
            match self.outcome(writer).await? {
                Some(outcome) => committed.extend(outcome.is_committed.then_some(writer.number)),
                // It has aborted, or has finished since the pointer was read.
                None => is_outdated = true,
            }
        }
        if is_outdated {
            pointer = self.pointer(edge, end).await?;
        }
        committed.into_iter().for_each(|writer| pointer.conclude(writer, true));
        Ok(pointer.value)
    }
}
