//! The locks that a reader takes without being asked to.
//!
//! A short transaction locks the keys that are [hot](super::hot_keys). One that has lost often
//! enough to be [aged](crate::txn::Age::is_aged) locks every key that it reads, and writers wait for
//! the ranges that it scans. Nothing that it reads can then change, so the net has no edge to hold
//! against it. It can lose only a deadlock, and only to a transaction that is older still.
//!
//! All these locks are exclusive: two readers that go on to write would deadlock over a shared one.
//!
//! A client that has asked for no lock must not stall others by going quiet. If it does, it is
//! aborted. The time that it gets doubles with each loss, so that a slow client finishes too, but
//! stays below what the others are prepared to wait.

use std::time::Duration;

use humantime::format_duration;

use super::hot_keys::Hot;
use super::{AGED_ATTEMPTS, Adaptive, State, is_read_committed};
use crate::api::{Error, KeyClass};
use crate::base::{Blob, KeyRange, Moment};
use crate::protocol::common::antidependency::Shared;
use crate::protocol::common::classes::declared_class;
use crate::protocol::common::lock::Mode;
use crate::txn::{Cx, Handle, LONG_KEYS, Rec, Step};

pub(super) const IDLE_HOLDER: &str = "idle-holder";
/// How long a first attempt may be idle while others wait for it.
const FIRST_PATIENCE: Duration = Duration::from_millis(200);

/// How many of a transaction's scans can be blamed for its loss, and locked for their heat.
const FOLLOWED_SCANS: usize = 16;

/// What a transaction has locked, or might have, without its client's asking.
#[derive(Default)]
pub(super) struct Unasked {
    /// The keys that were hot when it came to them.
    pub hot: Vec<Hot>,
    /// How often it has found one of several hot keys taken, and waited outside its queue, and
    /// when it first did.
    pub looks: Option<(usize, Moment)>,
    /// The ranges of its first scans.
    pub scans: Vec<KeyRange>,
    /// Set with its first such lock.
    patience: Option<Duration>,
    /// It is counted among the aged transactions that have scanned.
    pub is_aged_scanner: bool,
}

/// Whether the transaction keeps all that it reads from changing.
pub(super) fn protects_reads(cx: &Cx<Adaptive>) -> bool {
    cx.txn.handle.age.is_aged() && !cx.txn.only_reads && !is_read_committed(cx)
}

impl State {
    /// Queues for the key's lock, and then waits out a commit that was past it already.
    pub(super) fn lock(&mut self, cx: &Cx<Adaptive>, record: &Rec<Adaptive>) -> Step<(), Adaptive> {
        self.trail.footprint.locks.acquire(&cx.txn.handle, record, Mode::Exclusive)?;
        record.settle()
    }

    fn lock_unasked(&mut self, cx: &Cx<Adaptive>, record: &Rec<Adaptive>) -> Step<(), Adaptive> {
        let earned = FIRST_PATIENCE * (1 << cx.txn.handle.age.losses);
        self.unasked.patience = Some(earned.min(cx.core.common.limits.wait / 2));
        self.lock(cx, record)
    }

    pub(super) fn lock_for_age(
        &mut self,
        cx: &Cx<Adaptive>,
        record: &Rec<Adaptive>,
    ) -> Step<(), Adaptive> {
        cx.count(AGED_ATTEMPTS, self.unasked.patience.is_none().into());
        self.lock_unasked(cx, record)
    }

    /// Writers wait for the range of an aged scan, but other scans do not, and two that go on to
    /// write in it would deadlock. Locking the first rows makes them take turns.
    pub(super) fn protect_row(
        &mut self,
        cx: &Cx<Adaptive>,
        record: &Rec<Adaptive>,
    ) -> Step<(), Adaptive> {
        let locks = self.trail.footprint.locks.records();
        if protects_reads(cx) && (locks.len() < LONG_KEYS || locks.last() == Some(record)) {
            self.lock_for_age(cx, record)?;
        }
        Ok(())
    }

    pub(super) fn idle_patience(&self) -> Option<Duration> {
        self.unasked.patience.filter(|_| !self.has_claimed)
    }

    pub(super) fn check_idle(&self, txn: &Handle<Shared>) -> Result<(), Error> {
        let is_unasked = |key: &Blob| {
            txn.age.is_aged() || self.unasked.hot.iter().any(|hot| *hot.record.key() == **key)
        };
        let wanted = txn.awaited_keys().into_iter().find(is_unasked);
        let Some((key, patience)) = wanted.zip(self.idle_patience()) else { return Ok(()) };
        let cause =
            if txn.age.is_aged() { "it had lost earlier attempts" } else { "the key is hot" };
        let why = format!(
            "this transaction held the key's lock because {cause}, and made no call for {} while \
             others waited; a retry with its token gets longer, up to half of wait-timeout",
            format_duration(patience)
        );
        Err(Error::aborted(IDLE_HOLDER, &key, None, why))
    }
}

impl Adaptive {
    pub(super) fn lock_if_worthwhile(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        key: &[u8],
        among: usize,
    ) -> Step<(), Self> {
        match declared_class(cx, key) {
            _ if protects_reads(cx) => {
                let record = cx.record(key);
                state.lock_for_age(cx, &record)?;
            }
            Some(KeyClass::Pessimistic) => {
                let record = cx.record(key);
                state.lock(cx, &record)?;
            }
            _ => match self.hot_record(cx, state, key, among) {
                Some(record) => state.lock_unasked(cx, &record)?,
                None => return Ok(()),
            },
        }
        state.catch_up(cx);
        Ok(())
    }

    /// Locks the key at which a scan starts, if that is hot or the transaction is aged. Scans of a
    /// range then take turns, even if it has no rows.
    pub(super) fn lock_start_of_scan(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        range: &KeyRange,
    ) -> Step<(), Self> {
        if cx.txn.only_reads {
            return Ok(());
        }
        if protects_reads(cx) {
            let start = cx.record(start_of(range));
            state.lock_for_age(cx, &start)?;
            self.aged_scans.join(&mut state.unasked.is_aged_scanner);
        } else if state.unasked.scans.len() < FOLLOWED_SCANS {
            if let Some(start) = self.hot_record(cx, state, start_of(range), 1) {
                state.lock_unasked(cx, &start)?;
                state.catch_up(cx);
            }
            // A scan does not read the rows that the transaction has written, so cannot lose them.
            if !writes_in(cx, range) {
                state.unasked.scans.push(range.clone());
            }
        }
        Ok(())
    }
}

pub(super) fn writes_in(cx: &Cx<Adaptive>, range: &KeyRange) -> bool {
    cx.txn.writes.first_from(&range.start).is_some_and(|first| range.contains(first.key()))
}

/// The first key that the range could have.
pub(super) fn start_of(range: &KeyRange) -> &[u8] {
    if range.start.is_empty() { &[0] } else { &range.start }
}
