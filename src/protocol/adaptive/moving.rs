//! The snapshot that moves forward.
//!
//! All the reads of an attempt show one state, so a program never meets a broken invariant. But an
//! old snapshot misses commits, and each miss is an edge that may close a cycle. So before a read
//! the snapshot moves up to the present, if nothing that was read so far has changed. The earlier
//! reads are then true of the new snapshot as well.
//!
//! ```text
//! T: read a ·········· read b: sees U ··········· read c: does not see V
//! U:        write b
//! V:                                  write a, c
//! ```
//!
//! To know that nothing has changed takes no look at the keys. A commit *overtakes* the readers of
//! each key that it stages, and it takes its timestamp only afterwards. So a reader that takes the
//! time and then finds that it is not overtaken has missed no commit up to that time. If the
//! overtaking commit then fails, the reader has only lost the chance to move.

use super::{Adaptive, Marks, State, is_serializable};
use crate::api::Error;
use crate::protocol::common::snapshot::check_unchanged_since;
use crate::store::Timestamp;
use crate::txn::{Cx, Rec, Step};

/// The net does the same for scans and read-mostly bits, when it gives them notice.
pub(super) fn overtake_readers(cx: &Cx<Adaptive>, marks: &Marks) {
    let others = marks.readers().iter().filter(|reader| !reader.is(&cx.txn.handle));
    others.for_each(|reader| reader.shared.overtake());
}

impl State {
    /// The transaction's snapshot. The first call takes it.
    pub(super) fn view(&mut self, cx: &mut Cx<Adaptive>) -> Timestamp {
        *self.view.get_or_insert_with(|| cx.snapshot())
    }

    pub(super) fn can_move(&self, cx: &Cx<Adaptive>) -> bool {
        !cx.txn.handle.shared.is_overtaken() && self.trail.footprint.successors.lowest.is_none()
    }

    /// Moves the snapshot up to the present, if it has been taken and can move.
    pub(super) fn catch_up(&mut self, cx: &Cx<Adaptive>) {
        let present = cx.core.common.timeline.latest();
        if self.view.is_some() && self.can_move(cx) {
            self.view = Some(present);
        }
    }

    /// The time to read `record` as of. A transaction that asked for snapshot isolation expects its
    /// snapshot to stand still, so that moves only when it gets a lock or is aged.
    pub(super) fn read_time(
        &mut self,
        cx: &mut Cx<Adaptive>,
        record: &Rec<Adaptive>,
    ) -> Step<Timestamp, Adaptive> {
        record.settle()?;
        if is_serializable(&cx.txn.handle) || cx.txn.handle.age.is_aged() {
            self.catch_up(cx);
        }
        Ok(self.view(cx))
    }

    /// For snapshot isolation: refuses to overwrite a version that is newer than the snapshot.
    pub(super) fn check_unchanged(
        &self,
        cx: &Cx<Adaptive>,
        record: &Rec<Adaptive>,
    ) -> Result<(), Error> {
        check_unchanged_since(cx, record, self.view)
    }
}
