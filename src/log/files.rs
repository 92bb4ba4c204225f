//! Which files the log has, and when a checkpoint should replace them.

use std::collections::VecDeque;

use super::recovery::Recovered;
use super::{checkpoint, segment};
use crate::base::Lsn;

/// Files of this many times the size of the data are worth a checkpoint, however short the log.
const BLOAT: u64 = 4;

/// What is on disk.
#[derive(Default)]
pub(super) struct Files {
    /// The base and size of each segment, oldest first.
    pub segments: VecDeque<(Lsn, u64)>,
    /// Zero while there is no checkpoint.
    checkpoint_bytes: u64,
    /// See [`Config::checkpoint_log_bytes`](crate::Config::checkpoint_log_bytes).
    checkpoint_log_bytes: u64,
    pub checkpoints: u64,
    pub flushes: u64,
    pub checkpoints_stopped: bool,
    /// The files far outweighed the data when they were last weighed.
    is_bloated: bool,
    /// The last record at that time.
    weighed_at: Lsn,
    /// The base of the last checkpoint of this run.
    checkpointed_at: Option<Lsn>,
}

impl Files {
    pub(super) fn new(recovered: Recovered, checkpoint_log_bytes: u64) -> Self {
        let Recovered { segments, checkpoint_bytes, .. } = recovered;
        Self { segments, checkpoint_bytes, checkpoint_log_bytes, ..Self::default() }
    }

    pub(super) fn log_bytes(&self) -> u64 {
        self.segments.iter().map(|(_, bytes)| bytes).sum()
    }

    /// The files that a restart needs.
    pub(super) fn names(&self) -> impl Iterator<Item = String> {
        let checkpoint = (self.checkpoint_bytes > 0).then(|| checkpoint::NAME.into());
        self.segments.iter().map(|(base, _)| segment::name(*base)).chain(checkpoint)
    }

    /// Waiting until the log outweighs the last checkpoint keeps the bytes written for
    /// checkpoints in proportion to those written for the log.
    pub(super) fn wants_checkpoint(&self) -> bool {
        self.is_bloated
            || self.segments.len() > 1
                && self.log_bytes() >= self.checkpoint_log_bytes.max(self.checkpoint_bytes)
    }

    /// Compares the files with the data. While commits keep coming, the files must also exceed
    /// what the log is allowed in any case.
    pub(super) fn weigh(&mut self, data_bytes: u64, appended: Lsn) {
        let is_quiet = std::mem::replace(&mut self.weighed_at, appended) == appended;
        let usual = self.checkpoint_log_bytes;
        let slack = if is_quiet { usual / 16 } else { usual.saturating_mul(2) };
        self.is_bloated = self.checkpointed_at != Some(appended)
            && self.checkpoint_bytes + self.log_bytes() > slack.saturating_add(BLOAT * data_bytes);
    }

    /// Notes a durable checkpoint of everything up to `base`, and returns the needless segments.
    pub(super) fn checkpointed(&mut self, base: Lsn, bytes: u64) -> Vec<Lsn> {
        (self.checkpoint_bytes, self.checkpointed_at, self.is_bloated) = (bytes, Some(base), false);
        self.checkpoints += 1;
        let needless = self.segments.partition_point(|(first, _)| *first <= base) - 1;
        self.segments.drain(..needless).map(|(base, _)| base).collect()
    }
}
