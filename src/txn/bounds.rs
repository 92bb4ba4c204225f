//! Numbers and their bounds: deferred adds, and what a commit settles and checks.

use super::{Cx, Protocol, Step};
use crate::api::Error;
use crate::base::{Blob, Date, Expiry, Quoted};
use crate::rules::{Rules, Table, number};

/// A transaction's adds to one key, summed up. The key must stay within its bounds after each of
/// them, so the lowest and highest running sums are kept too.
#[derive(Clone, Copy)]
pub(crate) struct Delta {
    sum: i128,
    pub span: (i128, i128),
    /// The protocol has made sure that the whole span fits, whatever else commits.
    pub is_reserved: bool,
    /// That of the first add, which alone can create the key.
    ttl_ms: u64,
    /// The last add's index in the transaction's [`Sums`](super::sums::Sums).
    pub(super) last_sum: Option<u32>,
}

impl Delta {
    /// `earlier`, followed by one more add.
    pub(super) fn after(earlier: Option<&Self>, amount: i64, ttl_ms: u64) -> Self {
        let sum = earlier.map_or(0, |earlier| earlier.sum) + i128::from(amount);
        let (low, high) = earlier.map_or((sum, sum), |earlier| earlier.span);
        Self {
            sum,
            span: (low.min(sum), high.max(sum)),
            is_reserved: earlier.is_some_and(|e| e.is_reserved),
            ttl_ms: earlier.map_or(ttl_ms, |earlier| earlier.ttl_ms),
            last_sum: earlier.and_then(|earlier| earlier.last_sum),
        }
    }

    /// The key's value after the adds, which must keep to the bounds in `rules`.
    pub(crate) fn apply(
        &self,
        key: &[u8],
        value: Option<&Blob>,
        rules: &Table,
    ) -> Result<Blob, Error> {
        let sum = number(value).and_then(|number| {
            rules.bounds(key).check_value(value, self.span).map(|()| i128::from(number) + self.sum)
        });
        let refuse =
            |why| rules.refuse(format_args!("cannot add to key {}", Quoted(key)), key, why);
        let sum = Blob::from(itoa::Buffer::new().format(sum.map_err(refuse)?));
        Ok(sum.with_expiry(value.map_or_else(|| expiry_after(self.ttl_ms), Blob::expiry)))
    }
}

pub(super) fn expiry_after(ttl_ms: u64) -> Option<Expiry> {
    (ttl_ms > 0).then_some(Expiry::After(ttl_ms))
}

/// Fails if `key` has bounds that do not let it expire.
pub(super) fn check_expiry(key: &[u8], rules: &Table) -> Result<(), Error> {
    let refuse =
        |why| rules.refuse(format_args!("key {} cannot have a ttl", Quoted(key)), key, why);
    rules.bounds(key).check_expiry().map_err(refuse)
}

pub(super) fn check_write(key: &[u8], value: Option<&Blob>, rules: &Table) -> Result<(), Error> {
    let verb = if value.is_some() { "write" } else { "delete" };
    let refuse = |why| rules.refuse(format_args!("cannot {verb} key {}", Quoted(key)), key, why);
    rules.bounds(key).check_value(value, (0, 0)).map_err(refuse)
}

impl<P: Protocol> Cx<'_, P> {
    /// The rules as they are now.
    pub(crate) fn rules(&mut self) -> &Rules {
        self.core.common.rules.refresh(&mut self.local.rules);
        self.txn.rest_on_doubtful(self.local.rules.lsn);
        &self.local.rules
    }

    /// The rules that a write must keep to now.
    pub(super) fn rules_for_write(&mut self) -> &Table {
        let version = self.rules().version;
        self.txn.checked_under.get_or_insert(version);
        &self.local.rules.current
    }

    /// With the keys staged, applies the deferred adds to the latest values, dates the expiries, and
    /// checks every write against the rules if they have changed or are changing.
    pub(super) fn resolve_writes(&mut self) -> Step<(), P> {
        if self.txn.writes.is_empty() {
            return Ok(());
        }
        let checked_under = self.txn.checked_under;
        let have_changed = |rules: &Rules| {
            rules.proposed.is_some()
                || checked_under.is_some_and(|version| version != rules.version)
        };
        if !have_changed(self.rules()) && self.txn.deltas.is_empty() && !self.txn.has_ttl {
            self.txn.next_write = None;
            return Ok(());
        }
        self.each_write(|cx, record, value| {
            let (rules, key) = (&cx.local.rules, record.key());
            let delta = cx.txn.deltas.get(key);
            if let Some(delta) = delta {
                cx.txn.rests_on = cx.txn.rests_on.max(record.lsn());
                let latest = record.versions().newest();
                let sum = delta.apply(key, latest.value.as_ref(), &rules.current);
                let refused =
                    |_: &_| cx.txn.refused_over = Some((record.clone(), latest.committed));
                *value = Some(sum.inspect_err(refused)?);
                cx.txn.sums.settle(delta, value.as_ref());
            }
            let expiry = value.as_ref().and_then(Blob::expiry);
            if let Some(Expiry::After(ms)) = expiry {
                cx.core.store.expiries.note_use();
                let date = Date(cx.core.common.clock.date().0.saturating_add(ms));
                *value = value.take().map(|value| value.with_expiry(Some(Expiry::At(date))));
            }
            if !have_changed(rules) {
                return Ok(());
            }
            check_write(key, value.as_ref(), &rules.current)?;
            // A proposal that a reservation stands in the way of is refused, so that one may go on.
            // But a reservation says nothing of a new expiry.
            if delta.is_some_and(|delta| delta.is_reserved)
                && !matches!(expiry, Some(Expiry::After(_)))
            {
                return Ok(());
            }
            rules.strictest(key).check_value(value.as_ref(), (0, 0)).map_err(|why| {
                let why = format!("a rule is being set under which {why}");
                Error::aborted("rule-change", key, None, why).into()
            })
        })
    }
}
