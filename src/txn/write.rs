//! Mutations. They stay in the transaction's write set until it commits.

use super::bounds::{Delta, check_write};
use super::check::within;
use super::scan::{Row, Walk};
use super::{Cx, Progress, Protocol, Rec, Step};
use crate::api::{Error, Mutation, Refusal, RefusalReason, Response, size};
use crate::base::{Blob, KeyRange};
use crate::store::{data_bytes, key_bytes};

impl<P: Protocol> Cx<'_, P> {
    pub(super) fn write(
        &mut self,
        state: &mut P::State,
        mutations: &[Mutation],
        progress: &mut Progress,
    ) -> Step<Response, P> {
        if !mutations.is_empty() {
            self.check_writable()?;
        }
        progress.order.settle(mutations, Mutation::key);
        // An `add` reads, which may take the snapshot. Claiming every key before that keeps the
        // snapshot from being too old for the later ones.
        if self.txn.snapshot.is_none()
            && mutations.iter().any(|m| matches!(m, Mutation::Add { .. }))
        {
            for taken in progress.claimed..mutations.len() {
                self.spend()?;
                match &mutations[progress.order.position(taken)] {
                    Mutation::Add { key, .. } if self.defers(key) => {}
                    Mutation::Put { key, .. }
                    | Mutation::Delete { key }
                    | Mutation::Add { key, .. } => _ = self.claim(state, key)?,
                    Mutation::DeleteRange { .. } => {}
                }
                progress.claimed += 1;
            }
        }
        for taken in progress.applied..mutations.len() {
            self.spend()?;
            self.apply(state, &mutations[progress.order.position(taken)], progress)?;
            progress.applied += 1;
        }
        Ok(Response::Written)
    }

    fn apply(
        &mut self,
        state: &mut P::State,
        mutation: &Mutation,
        progress: &mut Progress,
    ) -> Step<(), P> {
        match mutation {
            Mutation::Put { key, value } => {
                let record = self.claim(state, key)?;
                self.set(state, record, Some(value.clone()))
            }
            Mutation::Delete { key } => {
                let record = self.claim(state, key)?;
                self.set(state, record, None)
            }
            Mutation::Add { key, delta } if self.defers(key) => {
                let record = self.listed_record(key);
                let earlier = self.txn.deltas.get(&**key);
                let bytes = self.grown(earlier.map_or(0, |_| key.len()), key.len())?;
                let is_new = earlier.is_none() && record.versions().newest_bytes().is_none();
                let mut delta = Delta::after(earlier, *delta);
                self.core.protocol.defer_add(self, state, &record, &mut delta)?;
                self.txn.write_bytes = bytes;
                self.txn.charge.growth += data_bytes(key, is_new.then(Blob::default).as_ref());
                self.txn.deltas.insert(record, delta);
                Ok(())
            }
            Mutation::Add { key, delta } => {
                let record = self.claim(state, key)?;
                let value = self.get(state, key, false)?;
                let sum = Delta::after(None, *delta).apply(
                    key,
                    value.as_ref(),
                    self.rules_for_write(),
                )?;
                within("value", sum.len(), self.core.common.limits.value_bytes)?;
                self.set(state, record, Some(sum))
            }
            // A range delete is a scan that deletes what it finds, and conflicts as both do.
            Mutation::DeleteRange { start, end } => {
                let walk = Walk::new(KeyRange::new(start, end));
                let delete = |cx: &mut Self, state: &mut P::State, record: &Rec<P>, _| {
                    cx.core.protocol.claim(cx, state, record)?;
                    cx.set(state, record.clone(), None).map(|()| Row::Next)
                };
                self.walk(state, &walk, &mut progress.rest, delete).map(drop)
            }
        }
    }

    pub(super) fn check_writable(&self) -> Result<(), Error> {
        if self.txn.handle.read_only {
            let why = "a read-only transaction cannot write or claim keys";
            return Err(Error::refused(Refusal::new(RefusalReason::ReadOnly), why));
        }
        Ok(())
    }

    /// The record of a key that is about to be claimed. It is listed first, so that a scan finds
    /// the claim unless the claim finds the scan.
    pub(super) fn listed_record(&mut self, key: &[u8]) -> Rec<P> {
        let record = self.record(key);
        self.core.store.ordered.insert(&record);
        record
    }

    /// Gets the protocol's leave to write `key`.
    fn claim(&mut self, state: &mut P::State, key: &[u8]) -> Step<Rec<P>, P> {
        let record = self.listed_record(key);
        self.core.protocol.claim(self, state, &record)?;
        Ok(record)
    }

    /// Whether an add to `key` is put off until the commit.
    fn defers(&mut self, key: &[u8]) -> bool {
        self.txn.deltas.contains_key(key)
            || !self.txn.writes.contains_key(key) && self.core.protocol.defers_adds(self, key)
    }

    fn set(&mut self, state: &mut P::State, record: Rec<P>, value: Option<Blob>) -> Step<(), P> {
        let key = record.key();
        check_write(key, value.as_ref(), self.rules_for_write())?;
        let weigh = |value: &Option<Blob>| key.len() + value.as_ref().map_or(0, |v| v.len());
        let mut replaced = self.txn.writes.get(key).map_or(0, weigh);
        if self.txn.deltas.contains_key(key) {
            // The adds leave no trace, but they must have been possible, which takes a read.
            self.get(state, key, false)?;
            replaced = key.len();
        }
        let bytes = self.grown(replaced, weigh(&value))?;
        self.core.protocol.write(self, state, &record, value.as_ref())?;
        self.txn.write_bytes = bytes;
        let stored = || key_bytes(key, record.versions().newest_bytes());
        let before =
            self.txn.writes.get(key).map_or_else(stored, |own| data_bytes(key, own.as_ref()));
        self.txn.charge.growth += data_bytes(key, value.as_ref()) - before;
        self.txn.deltas.remove(key);
        self.txn.writes.insert(record, value);
        Ok(())
    }

    /// The size of the transaction's writes after one that replaces another.
    fn grown(&self, replaced: usize, added: usize) -> Result<usize, Error> {
        let (bytes, limit) =
            (self.txn.write_bytes - replaced + added, self.core.common.limits.transaction_bytes);
        if bytes > limit {
            return Err(Error::exhausted(format!(
                "the transaction's writes are over the limit of {}",
                size(limit)
            )));
        }
        Ok(bytes)
    }
}
