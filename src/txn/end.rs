//! The end of a transaction: adding its versions if it has committed, and letting go of all that it
//! holds. Nothing here can fail or wait, but it yields.

use super::commit::{Stage, Verdict};
use super::{Cx, Phase, Protocol, Rec, Step, TxnId};
use crate::base::Blob;
use crate::store::{Version, data_bytes, key_bytes, version_bytes};

impl<P: Protocol> Cx<'_, P> {
    /// Aborts the transaction unless it has committed. Returns false if it must be called again.
    pub(crate) fn end(&mut self, state: &mut P::State) -> bool {
        while self.txn.stage != Stage::Ended {
            let Ok(next) = self.end_stage(state) else { return false };
            self.txn.stage = next;
        }
        true
    }

    fn end_stage(&mut self, state: &mut P::State) -> Step<Stage, P> {
        match self.txn.stage {
            Stage::Installing(verdict) => {
                self.install(verdict)?;
                self.txn.handle.set_phase(Phase::Committed);
                Ok(Stage::Finishing)
            }
            Stage::Finishing => {
                self.leave_queue();
                let committed = self.txn.handle.phase() == Phase::Committed;
                self.core.protocol.finish(self, state, committed).map(|()| Stage::Releasing)
            }
            Stage::Releasing => self.release(state).map(|()| Stage::Ended),
            _ => {
                self.txn.handle.set_phase(Phase::Aborted);
                (self.txn.next_write, self.txn.half_encoded) = (None, None);
                // At once, or whoever is making room would go on to abort others.
                self.refund();
                Ok(Stage::Finishing)
            }
        }
    }

    fn install(&mut self, Verdict { committed, note }: Verdict) -> Step<(), P> {
        let (common, lsn) = (&self.core.common, self.txn.rests_on);
        if let Some(label) = self.txn.handle.label.as_ref().filter(|_| !self.txn.writes.is_empty())
        {
            common.labels.remember(committed, label);
        }
        self.each_write(|cx, record, value| {
            record.set_lsn(lsn, cx.txn.epoch > 0);
            let replaced =
                record.versions().push(Version { value: value.clone(), committed }, note);
            let new_keys = i64::from(value.is_some()) - i64::from(replaced.is_some());
            common.stats[cx.local.worker].keys.add(new_keys);
            let (key, value) = (record.key(), value.as_ref());
            let (old, new) = (replaced.and_then(|old| old.expires), value.and_then(Blob::expires));
            if cx.core.store.expiries.replace(record, old, new) {
                cx.local.woken.push(TxnId::EXPIRER);
            }
            if cx.txn.is_expiry {
                common.stats[cx.local.worker].expired_keys.add(1);
            }
            cx.local.usage.stored += version_bytes(value);
            cx.local.usage.data +=
                data_bytes(key, value) - key_bytes(key, replaced.map(|old| old.bytes));
            cx.local.collector.watch(record, committed);
            Ok(())
        })
    }

    fn release(&mut self, state: &mut P::State) -> Step<(), P> {
        while let Some((record, _)) = self.txn.writes.pop_last() {
            self.unstage(&record);
            self.spend_little()?;
        }
        while self.txn.deltas.pop_last().is_some() {
            self.spend_little()?;
        }
        if self.txn.proposal.take().is_some() {
            self.core.common.rules.withdraw();
        }
        self.release_span();
        if let Some(snapshot) = self.txn.snapshot.take() {
            self.local.snapshots.close(&self.core.common.timeline, snapshot);
        }
        self.local.woken.extend(self.txn.handle.take_waiters().iter().map(|waiter| waiter.id));
        self.refund();
        if self.txn.handle.phase() == Phase::Aborted {
            // A doomed transaction stays until its next call, and is no longer charged.
            (*state, self.txn.backup) = Default::default();
        }
        Ok(())
    }

    pub(super) fn unstage(&self, record: &Rec<P>) {
        if self.txn.has_staged {
            record.with(|key| {
                if key.committer.take_if(|committer| committer.is(&self.txn.handle)).is_some() {
                    record.set_staged(false);
                }
            });
        }
    }
}
