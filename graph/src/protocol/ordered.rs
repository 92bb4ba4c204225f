//! Order arbitration (Waudby, section 5.4), which comes on top of [collision detection](super::reciprocal).
//!
//! A writer's *predecessors* are those whose provisional updates it has found on its edges. After its last
//! update, a writer of several edges goes to the *arbiter*. If it is on the *hit list*, it aborts.
//! Otherwise it may commit, and its predecessors are put on the list. So writers commit in the order in
//! which they came to each edge, and no two can each win an edge from the other.
//!
//! The arbiter is one key, and its queue is that of the key's transactions. It therefore survives whatever
//! its shard survives. A hit is dropped only once its writer can no longer come to a commit.
//!
//! The thesis lets a writer without predecessors commit unasked. That is not safe, so here it asks too:
//!
//! ```text
//! edge e    b ── a          a follows b, commits and hits b
//! edge f         a ──── b   b finds no provisional update, and must still learn of the hit
//! ```

use bytes::Bytes;
use prost::Message;

use crate::pointer::{WriterId, decode};
use crate::{Change, Error, Graph, Store};

#[derive(Clone, PartialEq, Message)]
struct HitList {
    #[prost(message, repeated, tag = "1")]
    writers: Vec<WriterId>,
}

impl<S: Store> Graph<'_, S> {
    /// Returns `None` if the writer is hit. Otherwise it returns the hits that the writer is to
    /// [review](Self::review_hits): its own, and a few more of those that seem to be left over.
    pub(crate) async fn arbitrate(
        &self,
        writer: &WriterId,
        predecessors: &[WriterId],
    ) -> Result<Option<Vec<WriterId>>, Error> {
        #[cfg(test)]
        if self.takes_shortcut && predecessors.is_empty() {
            return Ok(Some(Vec::new()));
        }
        let now = self.store.now_ms();
        self.with_hit_list(|hit| {
            if hit.contains(writer) {
                return None;
            }
            let old = hit.iter().filter(|it| it.seems_dead(now)).take(predecessors.len() + 1);
            let mut to_review = Vec::from_iter(old.cloned());
            for predecessor in predecessors {
                if !hit.contains(predecessor) {
                    hit.push(predecessor.clone());
                    to_review.push(predecessor.clone());
                }
            }
            Some(to_review)
        })
        .await
    }

    /// Drops the hits on those of these writers that are past caring. One whose shard is down stays.
    pub(crate) async fn review_hits(&self, writers: &[WriterId]) -> Result<(), Error> {
        let (mut decided, mut failure) = (Vec::new(), Ok(()));
        for writer in writers {
            match self.is_decided(writer).await {
                Ok(is_decided) => decided.extend(is_decided.then(|| writer.clone())),
                Err(error) => failure = Err(error),
            }
        }
        if !decided.is_empty() {
            self.drop_hits(&decided).await?;
        }
        failure
    }

    async fn is_decided(&self, writer: &WriterId) -> Result<bool, Error> {
        if writer.seems_dead(self.store.now_ms()) {
            return self.settle(writer, None).await.map(|()| true);
        }
        Ok(self.outcome(writer).await?.is_none_or(|outcome| outcome.is_committed))
    }

    /// For writers that have committed or never will.
    pub(crate) async fn drop_hits(&self, writers: &[WriterId]) -> Result<(), Error> {
        self.with_hit_list(|hit| hit.retain(|it| !writers.contains(it))).await
    }

    /// All who are on the list.
    pub(crate) async fn hits(&self) -> Result<Vec<WriterId>, Error> {
        self.with_hit_list(|hit| hit.clone()).await
    }

    async fn with_hit_list<T>(
        &self,
        mut act: impl FnMut(&mut Vec<WriterId>) -> T,
    ) -> Result<T, Error> {
        let key = [self.keys.hit_list()];
        let decide = |rows: &[Option<Bytes>]| {
            let before: HitList = decode(&key[0], rows[0].as_ref())?.unwrap_or_default();
            let mut list = before.clone();
            let result = act(&mut list.writers);
            let change = (list != before).then(|| match list.writers.is_empty() {
                true => Change::Delete(key[0].clone()),
                false => Change::Put(key[0].clone(), list.encode_to_vec().into()),
            });
            Ok((Vec::from_iter(change), result))
        };
        self.store.update(&key, decide).await
    }
}
