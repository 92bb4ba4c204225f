//! Changing a rule: checking the stored keys against the proposed table.

use std::ops::ControlFlow;
use std::time::Duration;

use super::{Cx, Progress, Protocol, Rec, Step, Stop};
use crate::api::Error;
use crate::base::{Blob, KeyRange, Quoted};
use crate::rules::Table;

/// How often a change of rules looks whether the one before it is done.
const PROPOSAL_PAUSE: Duration = Duration::from_millis(1);

impl<P: Protocol> Cx<'_, P> {
    /// Proposes a table that `edit` has changed for `prefix`, and checks the keys under it. The
    /// transaction's commit then puts it in force.
    pub(super) fn change_rules(
        &mut self,
        prefix: &Blob,
        edit: impl FnOnce(&mut Table) -> Result<(), Error>,
        progress: &mut Progress,
    ) -> Step<(), P> {
        if !self.txn.is_one_call() {
            return Err(Error::invalid("rules cannot be changed inside a transaction").into());
        }
        if self.txn.proposal.is_none() {
            self.txn.proposal = self.core.common.rules.propose(edit)?;
            progress.rest = Some(KeyRange::prefix(prefix));
        }
        let table = self.txn.proposal.clone().ok_or(Stop::Sleep(PROPOSAL_PAUSE))?;
        // Only the keys that fall to the rule now found for the prefix itself get other bounds.
        if table.bounds(prefix).is_none() {
            return Ok(());
        }
        self.each_record(&mut progress.rest, |cx, record| {
            cx.check_stored(record, &table).map(ControlFlow::Continue)
        })
    }

    fn check_stored(&mut self, record: &Rec<P>, table: &Table) -> Step<(), P> {
        let (value, reserved) = record.with(|key| match key.committer {
            Some(committer) => Err(Stop::wait_for_commit(committer, record.key())),
            None => Ok((record.versions().newest().value, P::reserved(key.marks))),
        })?;
        self.rest_on(record);
        let (key, bounds) = (record.key(), table.bounds(record.key()));
        if bounds == self.rules().current.bounds(key) {
            return Ok(());
        }
        if value.is_some() {
            let broken = |why| {
                table.refuse(format_args!("the key {} would break its rule", Quoted(key)), key, why)
            };
            bounds.check_value(value.as_ref(), (0, 0)).map_err(broken)?;
        }
        let endangered = |why| {
            Error::aborted("reserved", key, None, format!("if its open reservations commit, {why}"))
        };
        Ok(reserved
            .map_or(Ok(()), |span| bounds.check_value(value.as_ref(), span))
            .map_err(endangered)?)
    }
}
