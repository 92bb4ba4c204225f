//! Finishing or erasing a write in the same way at all its pointers, even if its writer has died.
//!
//! The thesis has no crashes. Here each writer has an *outcome*: a row beside its first pointer, which
//! it makes in the same transaction as its first provisional update. That row alone decides.
//!
//! ```text
//!            the writer's commit                 all its pointers are permanent
//!  open ─────────────────────────▶ committed ───────────────────────────────────▶ no row
//!    └───────────────────────────────────────────────────────────────────────────▶ no row
//!            anyone, at any time: the writer can then never commit
//! ```
//!
//! So a provisional update whose writer has no row is to be erased. Whoever meets the update of a writer
//! that seems dead settles all of that write. Clocks decide only how soon.

use bytes::Bytes;
use prost::Message;

use crate::keys::Meaning;
use crate::pointer::{WriterId, decode};
use crate::{Change, Edge, End, Error, Graph, Store};

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Outcome {
    #[prost(bool, tag = "1")]
    pub is_committed: bool,
    /// The keys of the pointers at the sources of the write's edges.
    #[prost(bytes = "bytes", repeated, tag = "2")]
    pub edges: Vec<Bytes>,
    #[prost(uint64, tag = "3")]
    pub began_ms: u64,
}

impl Outcome {
    pub(crate) fn to_change(&self, key: Bytes) -> Change {
        Change::Put(key, self.encode_to_vec().into())
    }
}

/// Both ends of each.
pub(crate) fn ends_of(edges: impl IntoIterator<Item = Edge>) -> Vec<(Edge, End)> {
    edges.into_iter().flat_map(|edge| End::BOTH.map(|end| (edge.clone(), end))).collect()
}

impl<S: Store> Graph<'_, S> {
    pub(crate) fn outcome_key(&self, writer: &WriterId) -> Bytes {
        self.keys.outcome(&writer.vertex, writer.number)
    }

    pub(crate) async fn outcome(&self, writer: &WriterId) -> Result<Option<Outcome>, Error> {
        let key = [self.outcome_key(writer)];
        decode(&key[0], self.store.read(&key).await?[0].as_ref())
    }

    /// Sees to it that the writer has committed or never will. Returns the row that it had.
    pub(crate) async fn decide(&self, writer: &WriterId) -> Result<Option<Outcome>, Error> {
        let key = [self.outcome_key(writer)];
        let abandon = |rows: &[Option<Bytes>]| {
            let outcome = decode::<Outcome>(&key[0], rows[0].as_ref())?;
            let open = outcome.iter().filter(|outcome| !outcome.is_committed);
            Ok((open.map(|_| Change::Delete(key[0].clone())).collect(), outcome))
        };
        self.store.update(&key, abandon).await
    }

    /// Makes the writer's updates at these pointers permanent, or erases them.
    pub(crate) async fn conclude(
        &self,
        writer: &WriterId,
        pointers: &[(Edge, End)],
        commits: bool,
    ) -> Result<(), Error> {
        for (edge, end) in pointers {
            self.step((edge, *end), None, |site| site.pointer.conclude(writer.number, commits))
                .await?;
        }
        Ok(())
    }

    /// For a writer that has committed, and whose pointers are all permanent.
    pub(crate) async fn forget(&self, writer: &WriterId) -> Result<(), Error> {
        self.store.write(vec![Change::Delete(self.outcome_key(writer))]).await
    }

    /// Finishes or erases all of somebody else's write, which was met on this edge, if on any.
    pub(crate) async fn settle(
        &self,
        writer: &WriterId,
        met_on: Option<&Edge>,
    ) -> Result<(), Error> {
        let Some(Outcome { is_committed, edges, .. }) = self.decide(writer).await? else {
            return self.conclude(writer, &ends_of(met_on.cloned()), false).await;
        };
        let edge = |key: &Bytes| match self.keys.meaning(key) {
            Some(Meaning::Pointer(edge, _)) => Ok(edge),
            _ => Err(Error::Damaged(self.outcome_key(writer))),
        };
        let edges = edges.iter().map(edge).collect::<Result<Vec<_>, _>>()?;
        self.conclude(writer, &ends_of(edges), is_committed).await?;
        if is_committed { self.forget(writer).await } else { Ok(()) }
    }
}
