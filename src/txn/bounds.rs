//! Numbers and their bounds: deferred adds, the checks at commit, and changes of rules.

use std::time::Duration;

use super::{Cx, Progress, Rec, Step, Stop};
use crate::blob::Quoted;
use crate::key_range::KeyRange;
use crate::protocol::Protocol;
use crate::rules::{Bounds, Rules, Table, number};
use crate::{Blob, Error};

/// How often a change of rules looks whether the one before it is done.
const PROPOSAL_PAUSE: Duration = Duration::from_millis(1);

/// A transaction's adds to one key, summed up. The key must stay within its bounds after each of
/// them, so the lowest and highest running sums are kept too.
#[derive(Clone, Copy)]
pub(crate) struct Delta {
    sum: i128,
    pub span: (i128, i128),
    /// The protocol has made sure that the whole span fits, whatever else commits.
    pub is_reserved: bool,
}

impl Delta {
    /// `earlier`, followed by one more add.
    pub(super) fn after(earlier: Option<&Self>, amount: i64) -> Self {
        let sum = earlier.map_or(0, |earlier| earlier.sum) + i128::from(amount);
        let (low, high) = earlier.map_or((sum, sum), |earlier| earlier.span);
        Self {
            sum,
            span: (low.min(sum), high.max(sum)),
            is_reserved: earlier.is_some_and(|e| e.is_reserved),
        }
    }

    /// The key's value after the adds.
    pub(crate) fn apply(
        &self,
        key: &[u8],
        value: Option<&Blob>,
        bounds: Bounds,
    ) -> Result<Blob, Error> {
        let sum = number(value).and_then(|number| {
            bounds.check_value(value, self.span).map(|()| i128::from(number) + self.sum)
        });
        let sum = sum.map_err(|why| {
            Error::precondition(format!("cannot add to key {}: {why}", Quoted(key)))
        })?;
        Ok(sum.to_string().as_str().into())
    }
}

pub(super) fn check_write(key: &[u8], value: Option<&Blob>, bounds: Bounds) -> Result<(), Error> {
    let verb = if value.is_some() { "write" } else { "delete" };
    bounds
        .check_value(value, (0, 0))
        .map_err(|why| Error::precondition(format!("cannot {verb} key {}: {why}", Quoted(key))))
}

impl<P: Protocol> Cx<'_, P> {
    /// The rules as they are now.
    pub(crate) fn rules(&mut self) -> &Rules {
        self.core.common.rules.refresh(&mut self.local.rules);
        self.txn.rests_on = self.txn.rests_on.max(self.local.rules.lsn);
        &self.local.rules
    }

    /// The bounds that an operation on `key` must meet now.
    pub(super) fn bounds(&mut self, key: &[u8]) -> Bounds {
        let rules = self.rules();
        let (version, bounds) = (rules.version, rules.current.bounds(key));
        self.txn.checked_under.get_or_insert(version);
        bounds
    }

    /// With the keys staged, applies the deferred adds to the latest values, and checks every
    /// write against the rules if they have changed or are changing.
    pub(super) fn resolve_writes(&mut self) -> Result<(), Error> {
        if self.txn.writes.is_empty() {
            return Ok(());
        }
        self.rules();
        let (rules, txn) = (&self.local.rules, &mut *self.txn);
        for (record, delta) in &txn.deltas {
            txn.rests_on = txn.rests_on.max(record.lsn());
            let (key, latest) = (record.key(), record.versions().newest().value);
            txn.writes.insert(
                record.clone(),
                Some(delta.apply(key, latest.as_ref(), rules.current.bounds(key))?),
            );
        }
        if rules.proposed.is_none()
            && txn.checked_under.is_none_or(|version| version == rules.version)
        {
            return Ok(());
        }
        for (record, value) in &txn.writes {
            let (key, value) = (record.key(), value.as_ref());
            check_write(key, value, rules.current.bounds(key))?;
            // A proposal that a reservation stands in the way of is refused, so that one may go on.
            if !txn.deltas.get(key).is_some_and(|delta| delta.is_reserved) {
                let against_proposal = rules.strictest(key).check_value(value, (0, 0));
                against_proposal.map_err(|why| {
                    Error::aborted(
                        "rule-change",
                        key,
                        None,
                        format!("a rule is being set under which {why}"),
                    )
                })?;
            }
        }
        Ok(())
    }

    /// Proposes a table that `edit` has changed for `prefix`, and checks the keys under it. The
    /// transaction's commit then puts it in force.
    pub(super) fn change_rules(
        &mut self,
        prefix: &Blob,
        edit: impl FnOnce(&mut Table) -> Result<(), Error>,
        progress: &mut Progress,
    ) -> Step<(), P> {
        if !self.txn.is_autocommit {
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
        let index = &self.core.store.ordered;
        while let Some(range) = &mut progress.rest {
            let window = index.window(range, false);
            for record in index.records(&window, false, usize::MAX) {
                let checked = self.spend().and_then(|()| self.check_stored(&record, &table));
                checked.inspect_err(|_| range.start = record.key().into())?;
            }
            progress.rest = range.after(&window, false);
        }
        Ok(())
    }

    fn check_stored(&mut self, record: &Rec<P>, table: &Table) -> Step<(), P> {
        let (value, reserved) = record.with(|key| match key.committer {
            Some(committer) => Err(Stop::wait_for(committer, record.key())),
            None => Ok((record.versions().newest().value, P::reserved(key.marks))),
        })?;
        self.rest_on(record);
        let (key, bounds) = (record.key(), table.bounds(record.key()));
        if bounds == self.rules().current.bounds(key) {
            return Ok(());
        }
        if value.is_some() {
            let broken = |why| {
                Error::precondition(format!("the key {} would break its rule: {why}", Quoted(key)))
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
