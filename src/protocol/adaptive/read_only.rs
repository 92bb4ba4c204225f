//! Transactions that are known only to read. They lose no conflict, and never wait for a client.
//!
//! The net's `sstamp` never falls along a dependency, so the committed transactions in the order of
//! their `sstamp`s are a serial order. A reader takes the present as its *place* in that order, and
//! reads each key's newest version with an `sstamp` up to there. That may be a version which was
//! committed after the reader began:
//!
//! ```text
//! W: read x ······························ write y, commit at 7 with sstamp 5
//! V:          write x, commit at 5
//! R:                               place 6, read x: sees V ········· read y: sees W
//! ```
//!
//! A plain snapshot would miss W, although W comes before V. Had R read y before W's commit, W could
//! no longer go before it. So R stamps what it reads with its place, as if it had committed there,
//! and the net aborts W. A writer of keys that R has not read is never affected, which is where this
//! differs from the paper's [safe snapshot](crate::protocol::common::safe_snapshot).
//!
//! For scans that holds as far as the tracking of [ranges](crate::protocol::common::ranges) is
//! exact. It covers a little more while a page is being read, and when it must save memory.

use super::{Adaptive, State};
use crate::base::Blob;
use crate::store::{Note, Timestamp, Version};
use crate::txn::{Cx, Rec, Step, Stop};

/// It is published, since a range gets its stamp only when the transaction ends.
pub(super) fn place(cx: &mut Cx<Adaptive>, state: &mut State) -> Timestamp {
    if state.view.is_none() {
        let place = state.view(cx);
        cx.txn.handle.shared.publish(place, Timestamp::MAX);
    }
    state.view(cx)
}

pub(super) fn read(
    cx: &mut Cx<Adaptive>,
    state: &mut State,
    key: &[u8],
) -> Step<Option<Blob>, Adaptive> {
    let (place, record) = (place(cx, state), cx.record(key));
    record.with(|latched| {
        if let Some(committer) = latched.committer {
            return Err(Stop::wait_for_commit(committer, key));
        }
        latched.stamps.pstamp = latched.stamps.pstamp.max(place);
        Ok(value_at(cx, &record, place))
    })
}

pub(super) fn read_row(
    cx: &mut Cx<Adaptive>,
    state: &mut State,
    record: &Rec<Adaptive>,
) -> Step<Option<Blob>, Adaptive> {
    let place = place(cx, state);
    record.settle().map(|()| value_at(cx, record, place))
}

fn value_at(cx: &mut Cx<Adaptive>, record: &Rec<Adaptive>, place: Timestamp) -> Option<Blob> {
    let mut is_before = |version: &Version, note: Note| note.unwrap_or(version.committed) <= place;
    let value = record.versions().find(&mut is_before).value;
    cx.rest_on(record);
    value
}
