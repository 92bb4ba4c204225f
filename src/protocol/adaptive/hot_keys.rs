//! Which of the [hot](super::heat) keys a transaction locks, and when.
//!
//! A call that wants several of them waits, holding nothing, until all are free. If it held one
//! while it queued for the next, a single slow holder would bring every hot key to a stop:
//!
//! ```text
//! A holds x, and thinks
//! B wants w and x       if B took w while it waits for x,
//! C wants v and w       C would have to wait for A too, and so would all who want v
//! ```
//!
//! Outside a queue nothing keeps its turn, so after a while it queues all the same.

use std::time::Duration;

use super::heat::Reading;
use super::{Adaptive, HOT_LOCKS, State, is_read_committed};
use crate::base::Blob;
use crate::txn::{Cx, LONG_KEYS, Rec, Step, Stop};

const MOST_LOOKS: usize = if cfg!(test) { 2 } else { 64 };
const LONGEST_LOOKING: Duration = Duration::from_millis(100);

/// A key that was hot when a transaction came to it.
pub(super) struct Hot {
    pub record: Rec<Adaptive>,
    pub is_locked: bool,
    /// The transaction has waited for it outside its queue.
    pub has_waited: bool,
}

impl Adaptive {
    /// A long transaction would hold a hot key for too long. One whose snapshot is stuck would get
    /// an old version at the end of the queue. At read committed no update counts as lost.
    pub(super) fn heeds_heat(&self, cx: &Cx<Self>, state: &State, more_keys: usize) -> bool {
        self.heat.is_any_hot(cx.local.now)
            && state.reads as usize + more_keys <= LONG_KEYS
            && state.can_move(cx)
            && !is_read_committed(cx)
    }

    /// False if it would lock none of `keys` for its heat, as is usual even while some keys are hot.
    pub(super) fn may_meet_heat(&self, cx: &Cx<Self>, state: &State, keys: &[Blob]) -> bool {
        !state.unasked.hot.is_empty()
            || keys.iter().any(|key| self.heat.may_be_hot(key, cx.local.now))
    }

    /// Waits until no other transaction wants any of the hot keys among `keys`, if there are several.
    pub(super) fn await_free_keys(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        keys: &[Blob],
    ) -> Step<(), Self> {
        let (looks, since) = state.unasked.looks.unwrap_or((0, cx.local.now));
        let has_looked_enough = looks >= MOST_LOOKS || cx.local.now.since(since) >= LONGEST_LOOKING;
        if keys.len() < 2 || state.trail.footprint.locks.len() > 0 || has_looked_enough {
            return Ok(());
        }
        if looks == 0 {
            keys.iter().for_each(|key| drop(self.hot_record(cx, state, key, keys.len())));
        }
        let locked = || state.unasked.hot.iter().filter(|hot| hot.is_locked);
        let last_of = |hot: &Hot| hot.record.with(|key| key.marks.lock.last().cloned());
        let busy = locked().find_map(|hot| Some((hot.record.clone(), last_of(hot)?)));
        let Some((record, last)) = busy.filter(|_| locked().count() > 1) else { return Ok(()) };
        state.unasked.looks = Some((looks + 1, since));
        state.unasked.hot.iter_mut().for_each(|hot| hot.has_waited |= hot.record == record);
        Err(Stop::wait_for(&last, record.key()))
    }

    /// The key's record if it is to be locked for its heat. A transaction keeps its first answer,
    /// so that it stays in a queue that it has joined.
    pub(super) fn hot_record(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        key: &[u8],
        among: usize,
    ) -> Option<Rec<Self>> {
        if let Some(hot) = state.unasked.hot.iter().find(|hot| hot.record.key() == key) {
            return hot.is_locked.then(|| hot.record.clone());
        }
        let reading = self.heeds_heat(cx, state, among).then(|| self.heat.read(key, cx.local.now));
        let is_locked = reading.filter(|reading| *reading != Reading::Cold)? == Reading::Locked;
        let record = cx.record(key);
        state.unasked.hot.push(Hot { record: record.clone(), is_locked, has_waited: false });
        cx.count(HOT_LOCKS, is_locked.into());
        is_locked.then_some(record)
    }
}
