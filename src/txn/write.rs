//! Mutations. They stay in the transaction's write set until it commits.

use super::check::within;
use super::{Cx, Progress, Rec, Step, Stop};
use crate::blob::Quoted;
use crate::config::size;
use crate::key_range::KeyRange;
use crate::protocol::Protocol;
use crate::{Blob, Error, Mutation, Response};

use super::scan::{Row, Walk};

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
        // An `add` reads, which may take the snapshot. Claiming every key before that keeps the
        // snapshot from being too old for the later ones.
        if self.txn.snapshot.is_none()
            && mutations.iter().any(|m| matches!(m, Mutation::Add { .. }))
        {
            for mutation in &mutations[progress.claimed..] {
                self.spend()?;
                if let Mutation::Put { key, .. }
                | Mutation::Delete { key }
                | Mutation::Add { key, .. } = mutation
                {
                    self.claim(state, key)?;
                }
                progress.claimed += 1;
            }
        }
        for mutation in &mutations[progress.applied..] {
            self.spend()?;
            let reads = matches!(mutation, Mutation::Add { .. } | Mutation::DeleteRange { .. });
            self.apply(state, mutation, progress).map_err(|stop| match stop {
                Stop::Fail(error) if reads => Stop::Fail(self.doubt(error)),
                stop => stop,
            })?;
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
            Mutation::Add { key, delta } => {
                let record = self.claim(state, key)?;
                let sum = add(key, self.get(state, key, false)?.as_deref(), *delta)?;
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
            return Err(Error::precondition("a read-only transaction cannot write or claim keys"));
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

    fn set(&mut self, state: &mut P::State, record: Rec<P>, value: Option<Blob>) -> Step<(), P> {
        let weigh =
            |value: &Option<Blob>| record.key().len() + value.as_ref().map_or(0, |v| v.len());
        let replaced = self.txn.writes.get(record.key()).map_or(0, weigh);
        let bytes = self.txn.write_bytes - replaced + weigh(&value);
        let limit = self.core.common.limits.transaction_bytes;
        if bytes > limit {
            let message = format!("the transaction's writes are over the limit of {}", size(limit));
            return Err(Error::exhausted(message).into());
        }
        self.core.protocol.write(self, state, &record, value.as_ref())?;
        self.txn.write_bytes = bytes;
        self.txn.writes.insert(record, value);
        Ok(())
    }
}

fn add(key: &[u8], value: Option<&[u8]>, delta: i64) -> Result<Blob, Error> {
    let refuse =
        |why: &str| Error::precondition(format!("cannot add to key {}: {why}", Quoted(key)));
    let number = value.map_or(Some(0), |bytes| str::from_utf8(bytes).ok()?.parse::<i64>().ok());
    let number = number.ok_or_else(|| refuse("its value is not a decimal 64-bit integer"))?;
    let sum = number.checked_add(delta).ok_or_else(|| refuse("the sum does not fit 64 bits"))?;
    Ok(sum.to_string().as_str().into())
}
