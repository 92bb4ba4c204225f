//! Mutations. They stay in the transaction's write set until it commits.

use super::bounds::{Delta, check_expiry, check_write, expiry_after};
use super::check::within;
use super::scan::{Row, Walk};
use super::{Cx, Progress, Protocol, Rec, Step};
use crate::api::{Error, Mutation, Refusal, RefusalReason, Response, size};
use crate::base::{Blob, KeyRange, Quoted};
use crate::store::{data_bytes, key_bytes};

impl<P: Protocol> Cx<'_, P> {
    pub(super) fn write(
        &mut self,
        state: &mut P::State,
        mutations: &[Mutation],
        progress: &mut Progress,
    ) -> Step<Response, P> {
        if !mutations.iter().all(Mutation::is_check) {
            self.check_writable()?;
        }
        progress.order.settle_mutations(mutations);
        // An add or a check reads, which may take the snapshot. Claiming every key before that keeps
        // the snapshot from being too old for the later ones.
        if self.txn.snapshot.is_none() && mutations.iter().any(|m| m.is_add() || m.is_check()) {
            for taken in progress.claimed..mutations.len() {
                self.spend()?;
                let mutation = &mutations[progress.order.position(taken)];
                if let Some(key) = mutation.key()
                    && !(mutation.is_check() || mutation.is_add() && self.defers(key))
                {
                    self.claim(state, key)?;
                }
                progress.claimed += 1;
            }
        }
        for taken in progress.applied..mutations.len() {
            self.spend()?;
            let position = progress.order.position(taken);
            self.apply(state, (position, &mutations[position]), progress)?;
            progress.applied += 1;
        }
        Ok(Response::Written)
    }

    fn apply(
        &mut self,
        state: &mut P::State,
        (position, mutation): (usize, &Mutation),
        progress: &mut Progress,
    ) -> Step<(), P> {
        let ttl_ms = mutation.ttl_ms();
        if let Some(key) = mutation.key().filter(|_| ttl_ms > 0) {
            check_expiry(key, self.rules_for_write())?;
        }
        match mutation {
            Mutation::Put { key, value } | Mutation::PutExpiring { key, value, .. } => {
                let record = self.claim(state, key)?;
                self.set(state, record, Some(value.clone().with_expiry(expiry_after(ttl_ms))))
            }
            Mutation::Delete { key } => {
                let record = self.claim(state, key)?;
                self.set(state, record, None)
            }
            Mutation::Add { key, delta: amount }
            | Mutation::AddExpiring { key, delta: amount, .. } => {
                let delta = Delta::after(self.txn.deltas.get(key), *amount, ttl_ms);
                if self.defers(key) {
                    self.defer_add(state, key, delta, (position, *amount))
                } else {
                    self.add(state, key, delta, (position, *amount))
                }
            }
            Mutation::Check { key, value } => self.check_value(state, key, value.as_ref()),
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

    /// `add` is the mutation's position and its amount.
    fn defer_add(
        &mut self,
        state: &mut P::State,
        key: &[u8],
        mut delta: Delta,
        add: (usize, i64),
    ) -> Step<(), P> {
        let record = self.listed_record(key);
        let is_first = !self.txn.deltas.contains_key(key);
        let bytes = self.grown(if is_first { 0 } else { key.len() }, key.len())?;
        let is_new = is_first && record.versions().newest_bytes().is_none();
        self.core.protocol.defer_add(self, state, &record, &mut delta)?;
        self.txn.write_bytes = bytes;
        self.txn.charge.growth += data_bytes(key, is_new.then(Blob::default).as_ref());
        if self.txn.is_one_call() {
            self.txn.sums.push(add.0, add.1, &mut delta);
        }
        self.txn.deltas.insert(record, delta);
        Ok(())
    }

    fn add(
        &mut self,
        state: &mut P::State,
        key: &[u8],
        mut delta: Delta,
        add: (usize, i64),
    ) -> Step<(), P> {
        let record = self.claim(state, key)?;
        let value = self.get(state, key, false)?;
        let sum = delta.apply(key, value.as_ref(), self.rules_for_write())?;
        within("value", sum.len(), self.core.common.limits.value_bytes)?;
        self.set(state, record, Some(sum.clone()))?;
        if self.txn.is_one_call() {
            self.txn.sums.push(add.0, add.1, &mut delta);
            self.txn.sums.settle(&delta, Some(&sum));
        }
        Ok(())
    }

    fn check_value(
        &mut self,
        state: &mut P::State,
        key: &Blob,
        expected: Option<&Blob>,
    ) -> Step<(), P> {
        let found = self.get(state, key, false)?;
        self.check_absent_keys()?;
        let why = match (found.as_ref(), expected) {
            (found, expected) if found == expected => return Ok(()),
            (None, _) => "it is absent",
            (_, None) => "it exists",
            _ => "it has another value",
        };
        let refusal = Refusal { key: key.clone(), ..Refusal::new(RefusalReason::CheckFailed) };
        Err(Error::refused(refusal, format!("the check of key {} failed: {why}", Quoted(key)))
            .into())
    }

    pub(super) fn check_writable(&self) -> Result<(), Error> {
        if self.txn.handle.read_only {
            let why = match self.txn.is_stale {
                true => "a stale session is read-only, and cannot write or claim keys",
                false => "a read-only transaction cannot write or claim keys",
            };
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

    pub(super) fn set(
        &mut self,
        state: &mut P::State,
        record: Rec<P>,
        value: Option<Blob>,
    ) -> Step<(), P> {
        let key = record.key();
        check_write(key, value.as_ref(), self.rules_for_write())?;
        let weigh = |value: &Option<Blob>| key.len() + value.as_ref().map_or(0, |v| v.len());
        let own = self.txn.writes.get(key).map(|own| (weigh(own), data_bytes(key, own.as_ref())));
        let mut replaced = own.map_or(0, |(weight, _)| weight);
        if let Some(delta) = self.txn.deltas.get(key).copied() {
            // The adds leave no trace, but they must have been possible, which takes a read.
            let sum = self.get(state, key, false)?;
            self.txn.sums.settle(&delta, sum.as_ref());
            replaced = key.len();
        }
        let bytes = self.grown(replaced, weigh(&value))?;
        self.core.protocol.write(self, state, &record, value.as_ref())?;
        self.txn.write_bytes = bytes;
        self.txn.has_ttl |= value.as_ref().is_some_and(|value| value.expiry().is_some());
        let stored = || key_bytes(key, record.versions().newest_bytes());
        let before = own.map_or_else(stored, |(_, data)| data);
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
