//! Learning from how transactions end.
//!
//! The net names the key on which a window happened to close, and locking that may not help. The
//! key to blame is one that the loser both read and wrote, and that another wrote in between.
//!
//! If the loser came to that key in a scan, the blame goes to the key at which the scan starts.
//! Workers that take jobs from the head of a queue lose a different row each time, but they all
//! start at the same place, and a lock on that makes them take turns.

use super::hot_keys::Hot;
use super::locking::{start_of, writes_in};
use super::{Adaptive, KEYS_TURNED_HOT, State, is_serializable};
use crate::api::{Error, KeyClass};
use crate::base::KeyRange;
use crate::protocol::common::classes::declared_class;
use crate::protocol::common::safety_net::EXCLUSION_WINDOW;
use crate::txn::{Cx, LONG_KEYS, Rec};

impl State {
    /// Whether it has read the key by name, and another has written it since.
    fn has_missed(&self, key: &[u8]) -> bool {
        self.trail.footprint.overwritten().any(|(missed, _)| missed == key)
    }

    /// The scan, among its first, in which it came to the key.
    fn scan_of(&self, key: &[u8]) -> Option<&KeyRange> {
        let scan = self.unasked.scans.iter().find(|range| range.contains(key));
        scan.filter(|_| self.trail.footprint.has_scanned(key))
    }
}

impl Adaptive {
    /// Fails if the transaction, which writes the key, has lost an update of it. The net is then
    /// sure to refuse it.
    pub(super) fn check_update(
        &self,
        cx: &mut Cx<Self>,
        state: &State,
        record: &Rec<Self>,
    ) -> Result<(), Error> {
        let Some(view) = state.view.filter(|_| is_serializable(&cx.txn.handle)) else {
            return Ok(());
        };
        let (key, committed) = (record.key(), record.versions().newest_time());
        if committed <= view {
            return Ok(());
        }
        // A long transaction takes no lock on a hot key, and its reads take too long to search.
        let is_short = state.reads as usize <= LONG_KEYS;
        match state.scan_of(key) {
            Some(scan) => self.count_loss(cx, start_of(scan)),
            None if is_short && state.has_missed(key) => self.count_loss(cx, key),
            None => return Ok(()),
        }
        let why = "this transaction read it and then wrote it, and the other wrote it in between";
        Err(Error::aborted(EXCLUSION_WINDOW, key, cx.core.common.labels.of(committed), why))
    }

    /// The same for the keys that it has written so far.
    pub(super) fn check_updates(&self, cx: &mut Cx<Self>, state: &State) -> Result<(), Error> {
        if state.can_move(cx) {
            return Ok(());
        }
        let written = Vec::from_iter(cx.txn.writes.keys().take(LONG_KEYS).cloned());
        written.iter().try_for_each(|record| self.check_update(cx, state, record))
    }

    pub(super) fn count_loss(&self, cx: &mut Cx<Self>, key: &[u8]) {
        if matches!(declared_class(cx, key), None | Some(KeyClass::Optimistic))
            && self.heat.count_loss(key, cx.local.now)
        {
            cx.count(KEYS_TURNED_HOT, 1);
        }
    }

    /// Tells each hot key that the transaction has read what became of it. Its locks are still held.
    pub(super) fn take_samples(&self, cx: &Cx<Self>, state: &mut State, committed: bool) {
        for Hot { record, is_locked, has_waited } in
            state.unasked.hot.drain(..).filter(|_| committed)
        {
            let has_queue =
                has_waited || is_locked && record.with(|key| key.marks.lock.queue_length() > 1);
            let writes_in_scan = |scan| start_of(scan) == record.key() && writes_in(cx, scan);
            let wrote = cx.txn.writes.contains_key(record.key())
                || state.unasked.scans.iter().any(writes_in_scan);
            self.heat.count_commit(record.key(), cx.local.now, wrote, has_queue);
        }
    }
}
