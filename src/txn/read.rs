//! Reads of single keys.

use super::{Cx, Progress, Protocol, Step};
use crate::api::{Error, Read, Response, size};
use crate::base::Blob;
use crate::rules::Table;
use crate::store::Timestamp;

impl<P: Protocol> Cx<'_, P> {
    pub(super) fn read(
        &mut self,
        state: &mut P::State,
        read: &Read,
        progress: &mut Progress,
    ) -> Step<Response, P> {
        progress.order.settle_keys(&read.keys);
        // All claims come first: a snapshot taken after them is never too old for these keys.
        if read.for_update {
            self.check_writable()?;
        }
        let protocol = &self.core.protocol;
        progress.is_locking = progress.is_locking
            || read.for_update
            || !read.unchecked
                && progress.applied == 0
                && protocol.may_lock_reads(self, state, &read.keys)?;
        if progress.is_locking {
            for taken in progress.claimed..read.keys.len() {
                let key = &read.keys[progress.order.position(taken)];
                self.spend()?;
                if read.for_update {
                    let record = self.listed_record(key);
                    protocol.claim_for_update(self, state, &record)?;
                } else if !self.txn.writes.contains_key(key) {
                    protocol.lock_for_read(self, state, key, read.keys.len())?;
                }
                self.check_absent_keys()?;
                progress.claimed += 1;
            }
        }
        let limit = self.core.common.limits.read_bytes;
        let rest = (progress.applied..read.keys.len()).map(|taken| progress.order.position(taken));
        // The worker has fetched the keys of the first turn, along with those of other calls.
        if progress.applied > 0 {
            let next = rest.clone().take(self.local.keys_left());
            let mut warmer = self.core.store.warmer();
            next.for_each(|position| warmer.add(&read.keys[position]));
        }
        progress.values.resize(read.keys.len(), None);
        for position in rest {
            self.spend()?;
            let value = self.get(state, &read.keys[position], read.unchecked)?;
            self.check_absent_keys()?;
            progress.reply_bytes += value.as_ref().map_or(0, |value| value.len());
            if progress.reply_bytes > limit {
                let message =
                    format!("the values of one read are over the limit of {}", size(limit));
                return Err(Error::exhausted(message).into());
            }
            progress.values[position] = value;
            progress.applied += 1;
        }
        Ok(Response::Values(std::mem::take(&mut progress.values)))
    }

    /// Tracking an absent key takes memory that nothing else bounds.
    pub(super) fn check_absent_keys(&self) -> Result<(), Error> {
        let limit = self.core.common.limits.transaction_bytes;
        if self.txn.created_bytes <= limit {
            return Ok(());
        }
        Err(Error::exhausted(format!(
            "the absent keys that the transaction has touched are over the limit of {}",
            size(limit)
        )))
    }

    /// The key's value as this transaction sees it.
    pub(super) fn get(
        &mut self,
        state: &mut P::State,
        key: &[u8],
        unchecked: bool,
    ) -> Step<Option<Blob>, P> {
        let value = match self.txn.writes.get(key) {
            Some(own) => return Ok(own.clone()),
            None if unchecked && self.txn.deltas.contains_key(key) => return self.peek_sum(key),
            None if unchecked => self.value_of(key, Timestamp::MAX)?,
            None => self.read_key(state, key)?,
        };
        Ok(self.with_own_adds(key, value)?)
    }

    /// The latest value of a key, after this transaction's deferred adds.
    fn peek_sum(&mut self, key: &[u8]) -> Step<Option<Blob>, P> {
        let record = self.record(key);
        record.settle()?;
        let latest = self.version(&record, Timestamp::MAX);
        let sum = self.with_own_adds(key, latest.value);
        Ok(sum.inspect_err(|_| self.txn.refused_over = Some((record, latest.committed)))?)
    }

    /// A value that others wrote, after this transaction's deferred adds.
    pub(super) fn with_own_adds(
        &mut self,
        key: &[u8],
        value: Option<Blob>,
    ) -> Result<Option<Blob>, Error> {
        let Some(delta) = self.txn.deltas.get(key).copied() else { return Ok(value) };
        // A reservation was made against the latest value, which this one need not be.
        let unbounded = Table::default();
        let rules = if delta.is_reserved { &unbounded } else { self.rules_for_write() };
        delta.apply(key, value.as_ref(), rules).map(Some)
    }
}
