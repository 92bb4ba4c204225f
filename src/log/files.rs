//! Which files the log has, and when a checkpoint should replace them.

use std::collections::VecDeque;

use super::recovery::Recovered;
use super::{checkpoint, segment};
use crate::api::Config;
use crate::base::Lsn;

/// Files of this many times the size of the data are worth a checkpoint, however short the log.
const BLOAT: u64 = 4;

/// The size beyond which files far outweigh their data. While commits keep coming, it includes what
/// the log is allowed in any case.
pub(crate) fn most_file_bytes(data_bytes: u64, checkpoint_log_bytes: u64, is_quiet: bool) -> u64 {
    let usual = checkpoint_log_bytes;
    let slack = if is_quiet { usual / 16 } else { usual.saturating_mul(2) };
    slack.saturating_add(BLOAT * data_bytes)
}

/// What is on disk.
#[derive(Default)]
pub(super) struct Files {
    /// The base and size of each segment that a restart needs, oldest first.
    pub segments: VecDeque<(Lsn, u64)>,
    /// The same for the segments before those, which are kept only for watches.
    history: VecDeque<(Lsn, u64)>,
    /// See [`Config::watch_history_bytes`].
    history_bytes: u64,
    /// Zero while there is no checkpoint.
    checkpoint_bytes: u64,
    /// See [`Config::checkpoint_log_bytes`].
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
    pub(super) fn new(recovered: Recovered, config: &Config) -> Self {
        let Recovered { segments, history, checkpoint_bytes, .. } = recovered;
        Self {
            segments,
            history,
            history_bytes: config.watch_history_bytes,
            checkpoint_bytes,
            checkpoint_log_bytes: config.checkpoint_log_bytes,
            ..Self::default()
        }
    }

    fn bases(&self) -> impl DoubleEndedIterator<Item = Lsn> {
        self.history.iter().chain(&self.segments).map(|(base, _)| *base)
    }

    pub(super) fn oldest(&self) -> Lsn {
        self.bases().next().unwrap_or_default()
    }

    /// The segment that has, or will have, the record that follows `after`.
    pub(super) fn segment_after(&self, after: Lsn) -> Option<Lsn> {
        self.bases().rfind(|base| *base <= after)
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

    /// Compares the files with the data.
    pub(super) fn weigh(&mut self, data_bytes: u64, appended: Lsn) {
        let is_quiet = std::mem::replace(&mut self.weighed_at, appended) == appended;
        let most_bytes = most_file_bytes(data_bytes, self.checkpoint_log_bytes, is_quiet);
        self.is_bloated = self.checkpointed_at != Some(appended)
            && self.checkpoint_bytes + self.log_bytes() > most_bytes;
    }

    /// Notes a durable checkpoint of everything up to `base`.
    pub(super) fn checkpointed(&mut self, base: Lsn, bytes: u64) {
        (self.checkpoint_bytes, self.checkpointed_at, self.is_bloated) = (bytes, Some(base), false);
        self.checkpoints += 1;
        let replaced = self.segments.partition_point(|(first, _)| *first <= base) - 1;
        self.history.extend(self.segments.drain(..replaced));
    }

    /// Gives up the oldest segment, if neither a restart nor the history needs it.
    pub(super) fn take_needless(&mut self) -> Option<Lsn> {
        let later =
            self.history.iter().skip(1).map(|(_, bytes)| bytes).sum::<u64>() + self.log_bytes();
        self.history.pop_front_if(|_| later >= self.history_bytes).map(|(base, _)| base)
    }
}
