//! Reading the log while it is being written: from the [`Feed`], or else from the segments.

use std::collections::VecDeque;

use super::batch::Batch;
use super::feed::CACHED_BYTES;
use super::{Archive, Feed, too_late};
use crate::api::Error;
use crate::base::Lsn;
use crate::base::sync::Arc;

/// A batch is at least one frame, which may be large. So that followers in different frames do not
/// push each other's out for every response, this many are kept as long as they fit the bytes.
const LARGE_BATCHES: usize = 8;
const LARGE_BATCHES_BYTES: usize = 128 << 20;

/// The commits that can still be read.
#[derive(Clone)]
pub(crate) struct History {
    pub feed: Arc<Feed>,
    /// `None` when durability is off.
    pub log: Option<Arc<dyn Archive>>,
}

impl History {
    /// The last commit so far, durable or not.
    pub(crate) fn appended(&self) -> Lsn {
        self.log.as_ref().map_or_else(|| self.feed.last(), |log| log.appended())
    }

    /// Fails unless the commits that follow `after` are kept.
    pub(crate) fn check_kept(&self, after: Lsn) -> Result<(), Error> {
        let is_kept = match &self.log {
            Some(log) => log.keeps(after),
            None => self.feed.first() <= after,
        };
        is_kept.then_some(()).ok_or_else(too_late)
    }

    /// Fails once the log has stopped.
    pub(crate) fn check(&self) -> Result<(), Error> {
        self.log.as_ref().map_or(Ok(()), |log| log.check())
    }

    /// Says whether anyone follows the log. With none on disk, the feed goes on once it has begun,
    /// since a follower may come back.
    pub(crate) fn set_followed(&self, is_followed: bool) {
        if is_followed || self.log.is_some() {
            self.feed.set_followed(is_followed);
        }
    }
}

/// Finds batches in a [`History`].
#[derive(Default)]
pub(crate) struct Reader {
    /// The last batches read from disk, since followers tend to fall behind together.
    cache: VecDeque<Arc<Batch>>,
    /// The cache has been used since it was last tidied.
    is_in_use: bool,
}

impl Reader {
    /// The batch with the record that follows `after`, which must be durable. `None` means that a
    /// bounded amount of reading has not reached it, and that the next call goes on from there.
    pub(crate) fn after(
        &mut self,
        history: &History,
        after: Lsn,
    ) -> Result<Option<Arc<Batch>>, Error> {
        if let Some(batch) = history.feed.after(after) {
            return Ok(Some(batch));
        }
        self.is_in_use = true;
        if let Some(batch) = self.cache.iter().find(|batch| batch.continues(after)) {
            return Ok(Some(batch.clone()));
        }
        let log = history.log.as_ref().ok_or_else(too_late)?;
        // A checkpoint may delete the segment at any moment.
        let explain = |error| history.check_kept(after).err().unwrap_or(error);
        let batch = Arc::new(log.read(after).map_err(explain)?);
        if !batch.continues(after) {
            return Ok(None);
        }
        let mut bytes = batch.bytes() + self.cache.iter().map(|b| b.bytes()).sum::<usize>();
        while bytes
            > if self.cache.len() < LARGE_BATCHES { LARGE_BATCHES_BYTES } else { CACHED_BYTES }
            && let Some(oldest) = self.cache.pop_front()
        {
            bytes -= oldest.bytes();
        }
        self.cache.push_back(batch.clone());
        Ok(Some(batch))
    }

    pub(crate) fn has_cache(&self) -> bool {
        !self.cache.is_empty()
    }

    /// Frees the cache, unless it has been used since the last call.
    pub(crate) fn tidy(&mut self) {
        if !std::mem::take(&mut self.is_in_use) {
            self.cache.clear();
        }
    }
}
