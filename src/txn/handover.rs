//! The two ends of one step of a move: giving rows away, and taking them in.
//!
//! The step needs no lock and causes no conflict. Its [fence](crate::shard::Placement) keeps every
//! commit out of its keys, and whoever has touched one of them is aborted at its own commit.

use std::ops::ControlFlow;

use super::route::FENCE_PAUSE;
use super::{Cx, Progress, Protocol, Rec, Step, Stop};
use crate::api::{Entry, Error};
use crate::base::{Blob, KeyRange};
use crate::rules::Table;
use crate::shard::{Handover, ShardId};
use crate::store::{Timestamp, data_bytes};

/// A step takes no further row once it has this much.
const STEP_ROWS: usize = if cfg!(test) { 2 } else { 2048 };
const STEP_BYTES: usize = 1 << 20;

impl<P: Protocol> Cx<'_, P> {
    /// On the first shard. Steps and changes of rules take turns, since both need the proposal.
    /// Returns the encoded rules.
    pub(crate) fn begin_step(&mut self, to: ShardId) -> Step<Blob, P> {
        let rules = Blob::new(&self.propose_for_step(None)?.encode());
        self.shard().placement.claim_target(to)?;
        self.span().has_target = true;
        Ok(rules)
    }

    fn propose_for_step(&mut self, table: Option<Table>) -> Step<&Table, P> {
        self.span().is_mover = true;
        if self.txn.proposal.is_none() {
            self.txn.proposal = self.core.common.rules.propose(|current| {
                table.into_iter().for_each(|table| *current = table);
                Ok(())
            })?;
        }
        self.rules();
        self.txn.proposal.as_deref().ok_or(Stop::Sleep(FENCE_PAUSE))
    }

    fn put_up_fence(&mut self, around: &KeyRange) -> Step<(), P> {
        self.span().is_mover = true;
        if !self.span().has_fence && !self.shard().placement.put_up_fence(around) {
            return Err(Stop::Sleep(FENCE_PAUSE));
        }
        self.span().has_fence = true;
        Ok(())
    }

    /// Deletes the rows of a leading part of `range`, and returns that part with them.
    pub(crate) fn give(
        &mut self,
        range: &KeyRange,
        progress: &mut Progress,
    ) -> Step<(KeyRange, Vec<Entry>), P> {
        if !self.span().has_fence {
            let records = self.core.store.ordered.records(range, false, STEP_ROWS + 1);
            let next = records.get(STEP_ROWS);
            let fence = next.map_or(range.clone(), |next| range.before(next.key(), false));
            self.put_up_fence(&fence)?;
            progress.rest = Some(fence);
        }
        // A part that has voted is past the fence, and its timestamp must come before the step's.
        self.await_votes()?;
        let Progress { rest, entries, .. } = progress;
        self.each_record(rest, |cx, record| {
            if cx.txn.write_bytes >= STEP_BYTES {
                return Ok(ControlFlow::Break(()));
            }
            if let Some(value) = cx.value(record, Timestamp::MAX)? {
                cx.txn.write_bytes += record.key().len() + value.len();
                cx.txn.writes.insert(record.clone(), None);
                entries.push(Entry { key: record.key().into(), value });
            }
            Ok(ControlFlow::Continue(()))
        })?;
        self.shard();
        let fence = self.local.view.fence.clone().expect("the step's own fence is up");
        let slice = rest.as_ref().map_or(fence.clone(), |rest| fence.before(&rest.start, false));
        Ok((slice, std::mem::take(entries)))
    }

    /// Stores the rows of `slice`, and the cluster's rules.
    pub(crate) fn take(
        &mut self,
        (slice, rows): (&KeyRange, &[Entry]),
        rules: &[u8],
        progress: &mut Progress,
    ) -> Step<(), P> {
        if !self.span().has_fence {
            let malformed = || Error::invalid("the rules that came with a move are malformed");
            self.propose_for_step(Some(Table::decode(rules).ok_or_else(malformed)?))?;
            self.put_up_fence(slice)?;
        }
        for Entry { key, value } in &rows[progress.applied..] {
            self.spend()?;
            let record: Rec<P> = self.listed_record(key);
            value.expires().inspect(|_| self.core.store.expiries.note_use());
            self.txn.write_bytes += key.len() + value.len();
            self.txn.charge.growth += data_bytes(key, Some(value));
            self.txn.writes.insert(record, Some(value.clone()));
            progress.applied += 1;
        }
        Ok(())
    }

    pub(crate) fn record_step(&mut self, handover: &Handover) {
        self.span().handover = Some(handover.clone().into());
    }
}
