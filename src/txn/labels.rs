//! The labels of recent commits, so that a conflict with a version can name its writer.

use parking_lot::Mutex;

use crate::base::sync::Arc;
use crate::store::Timestamp;

const REMEMBERED: usize = 4096;

type Slot = Mutex<Option<(Timestamp, Arc<str>)>>;

pub(crate) struct Labels(Box<[Slot]>);

impl Labels {
    pub(crate) fn new() -> Self {
        // Tests make an engine per schedule, and commit far fewer transactions in it.
        let slots = if cfg!(test) { 32 } else { REMEMBERED };
        Self((0..slots).map(|_| Slot::default()).collect())
    }

    fn slot(&self, committed: Timestamp) -> &Slot {
        &self.0[(committed.0 % self.0.len() as u64) as usize]
    }

    pub(super) fn remember(&self, committed: Timestamp, label: &Arc<str>) {
        *self.slot(committed).lock() = Some((committed, label.clone()));
    }

    pub(crate) fn of(&self, committed: Timestamp) -> Option<Arc<str>> {
        let slot = self.slot(committed).lock();
        slot.as_ref().filter(|(time, _)| *time == committed).map(|(_, label)| label.clone())
    }
}
