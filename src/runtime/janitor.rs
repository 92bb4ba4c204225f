//! The chores that no call sets off, and that an idle engine therefore needs a timer for.
//!
//! A round looks at a few counters and at the names of the files. It is all that an idle engine
//! does.

use std::time::Duration;

use super::inbox::Message;
use super::machine::Shared;
use crate::base::sync::Relaxed;
use crate::log::Log;
use crate::txn::Usage;

/// Short enough for the loss of the data folder to be noticed within a second.
pub(super) const PAUSE: Duration = Duration::from_millis(500);
/// Less than this is not worth the allocator's time.
const RELEASED_BYTES: isize = if cfg!(test) { 4096 } else { 8 << 20 };

pub(crate) struct Janitor {
    shared: Shared,
    release_memory: Option<fn()>,
    /// The memory in use at the last round, and the most since any was released.
    used_bytes: isize,
    peak_bytes: isize,
}

impl Janitor {
    pub(super) fn new(shared: Shared, release_memory: Option<fn()>) -> Self {
        Self { shared, release_memory, used_bytes: 0, peak_bytes: 0 }
    }

    /// Returns whether a checkpoint is due. The checkpointer has then been woken.
    pub(crate) fn round(&mut self) -> bool {
        let Shared { common, core, log, .. } = &self.shared;
        common.receipts.sweep(common.clock.now(), common.log.as_deref());
        core.shrink();
        let usage = common.memory.usage(&mut Usage::default());
        let receipts = common.receipts.bytes.load(Relaxed);
        let is_due = log.as_ref().filter(|log| log.failure().is_none()).is_some_and(|log| {
            log.request_inspection();
            let rules: usize = common.rules.get().current.rules().map(|r| r.prefix.len()).sum();
            log.weigh((usage.data + receipts).max(0) as u64 + rules as u64)
        });
        // Data may have come and gone between two rounds.
        self.peak_bytes = self.peak_bytes.max(common.memory.take_most_stored());
        self.watch_memory(usage.stored + usage.transactions + receipts);
        is_due
    }

    /// Has memory released once its use has fallen by a quarter, and has stopped falling fast.
    fn watch_memory(&mut self, used_bytes: isize) {
        let fall = std::mem::replace(&mut self.used_bytes, used_bytes) - used_bytes;
        self.peak_bytes = self.peak_bytes.max(used_bytes);
        let freed = self.peak_bytes - used_bytes;
        if let Some(release) = self.release_memory
            && freed >= RELEASED_BYTES.max(self.peak_bytes / 4)
            && fall < RELEASED_BYTES / 8
        {
            self.peak_bytes = used_bytes;
            self.shared.hub.broadcast(|| Message::Run(release));
        }
    }
}
