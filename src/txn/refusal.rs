//! Ending a transaction without its writes, on an answer that must still be true.
//!
//! "The stock is too low" is a statement about the data, and a client acts on it as it does on a
//! commit. But a transaction that has not committed may have read values that never stood side by
//! side. So before such an error is given, the transaction *withdraws*: it drops its writes, and
//! commits what is left, which is its reads. If that fails, the abort is the answer instead.
//!
//! ```text
//! T: read a = 50 ················ read b = 80, add -130 to c: refused?   a is stale: aborted
//! U:              a = 20, b = 80
//! ```
//!
//! A client that gives up for reasons of its own asks for the same with [`Request::Validate`].
//!
//! [`Request::Validate`]: crate::api::Request::Validate

use super::{Cx, Manner, Protocol, Step, Stop};
use crate::api::{Error, RefusalReason, Response};

impl<P: Protocol> Cx<'_, P> {
    /// Passes on the step of a read or write, unless it is an error that has to be confirmed.
    pub(super) fn confirm(
        &mut self,
        state: &mut P::State,
        step: Step<Response, P>,
    ) -> Step<Response, P> {
        let Err(Stop::Fail(error)) = step else { return step };
        self.withdraw_over(state, error)?;
        self.commit_reads(state)
    }

    /// A part of a transaction only says that it has withdrawn. Its home commits the reads of all.
    pub(super) fn commit_reads(&mut self, state: &mut P::State) -> Step<Response, P> {
        if self.txn.manner() == Manner::Alone {
            self.commit(state)?;
        }
        Ok(Response::Aborted)
    }

    /// Withdraws, so that the commit ends in `error`. Fails if there is nothing to confirm.
    pub(super) fn withdraw_over(
        &mut self,
        state: &mut P::State,
        error: Error,
    ) -> Result<(), Error> {
        let is_mode = error.refusal().is_some_and(|why| why.reason == RefusalReason::ReadOnly);
        if error.conflict().is_some() || is_mode {
            return Err(error);
        }
        // Its writer may take a long time to commit, and some levels would not wait for that.
        if let Some((key, writer)) = self.txn.uncommitted.as_deref() {
            writer.note_awaited();
            let why = format!(
                "after reading an uncommitted value of the other, this transaction failed ({error})"
            );
            return Err(Error::aborted("uncommitted-read", key, writer.label.clone(), why));
        }
        self.withdraw(state, Err(error));
        Ok(())
    }

    /// Drops the writes. If the commit that follows succeeds, it ends in `outcome`.
    pub(crate) fn withdraw(&mut self, state: &mut P::State, outcome: Result<(), Error>) {
        self.core.protocol.drop_writes(self, state);
        self.txn.writes.keys().for_each(|record| self.unstage(record));
        if self.txn.has_staged {
            self.announce_step_back();
        }
        (self.txn.writes, self.txn.deltas, self.txn.next_write) = Default::default();
        self.txn.withdrawn = Some(outcome);
    }
}
