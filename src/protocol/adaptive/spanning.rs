//! Transactions that span shards.
//!
//! The net lets a transaction commit although something that it read has been overwritten. That is a
//! *back edge*: it goes before a transaction that committed earlier. Whether this closes a cycle, only
//! a net that sees all of its edges can tell. So a transaction that spans shards may have no back edge.
//!
//! Its `sstamp` is then its own timestamp, on which all its shards agree, and its exclusion window is
//! empty. Every other transaction has all its edges on one shard, whose net judges it as one net over
//! the whole cluster would.
//!
//! A part enters its commit and then looks whether it is [overtaken](super::moving). A writer
//! overtakes the readers of its keys and then looks whether one has voted. So either the part aborts,
//! or the writer waits for it and gets a later timestamp.

use super::{Adaptive, State};
use crate::api::Error;
use crate::txn::Cx;

pub(super) const BACK_EDGE: &str = "back-edge";

impl Adaptive {
    pub(super) fn check_no_back_edge(&self, cx: &mut Cx<Self>, state: &State) -> Result<(), Error> {
        if state.can_move(cx) {
            return Ok(());
        }
        self.check_updates(cx, state)?;
        let Some((key, committed)) = state.trail.footprint.overwritten().next() else {
            let why =
                "another transaction is overwriting what this one, which spans shards, has read";
            return Err(Error::aborted_without_key(BACK_EDGE, why));
        };
        let why = "the other transaction wrote it after this one, which spans shards, had read it";
        Err(Error::aborted(BACK_EDGE, key, cx.core.common.labels.of(committed), why))
    }
}
