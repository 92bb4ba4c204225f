//! Class E: escrow (O'Neil, "The Escrow Transactional Method", 1986).
//!
//! An add is granted only if the key stays within its bounds whichever of the open reservations
//! commit. With a stock of 3 and a minimum of 0:
//!
//! ```text
//! A: add -2   granted: 3 - 2 >= 0
//! B: add -2   aborted: it fits the 3, but not if A commits; a retry may succeed
//! C: add -4   refused: it does not fit whatever A does
//! ```

use std::collections::BTreeMap;

use super::classes::declared_class;
use crate::api::{Error, KeyClass};
use crate::base::Blob;
use crate::rules::{Bounds, Rules};
use crate::store::Timestamp;
use crate::txn::{self, Cx, Delta, Protocol, Rec, Step, Stop};

pub(crate) const RESERVED: &str = "reserved";

/// The marks that reservations leave on a key.
#[derive(Default)]
pub(crate) struct Reserved {
    open: Reservations,
    /// Some transaction has been aborted on account of them.
    is_contested: bool,
}

impl Reserved {
    /// See [`Protocol::reserved`].
    pub(crate) fn span(&self) -> Option<(i128, i128)> {
        self.open.span()
    }
}

impl txn::Marks for Reserved {
    fn is_empty(&self) -> bool {
        self.span().is_none()
    }
}

/// One transaction's reservations.
pub(crate) struct Escrow<P: Protocol>(BTreeMap<Rec<P>, Reservations>);

impl<P: Protocol> Default for Escrow<P> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<P: Protocol<Marks: AsMut<Reserved>>> Escrow<P> {
    fn own(&self, key: &[u8]) -> Reservations {
        self.0.get(key).copied().unwrap_or_default()
    }

    /// Reserves `delta` if the key is in class E, or was at an earlier add of this transaction.
    pub(crate) fn reserve(
        &mut self,
        cx: &mut Cx<P>,
        record: &Rec<P>,
        delta: &mut Delta,
    ) -> Step<(), P> {
        let key = record.key();
        delta.is_reserved |= declared_class(cx, key) == Some(KeyClass::Escrow);
        if !delta.is_reserved {
            return Ok(());
        }
        record.with(|latched| {
            if let Some(committer) = latched.committer {
                return Err(Stop::wait_for_commit(committer, key));
            }
            let reserved = latched.marks.as_mut();
            let others = reserved.open.without(self.own(key));
            let latest = cx.version(record, Timestamp::MAX);
            // The rules are read under the latch, so a proposal sees this or this sees it.
            if let Err(error) = others.admit(key, latest.value.as_ref(), delta, cx.rules()) {
                reserved.is_contested |= error.conflict().is_some();
                cx.txn.refused_over = Some((record.clone(), latest.committed));
                return Err(error.into());
            }
            // Reservations that overlap would otherwise keep an overdue key for ever.
            let expires = latest.value.as_ref().and_then(Blob::expires);
            if expires.is_some_and(|date| date.has_passed_by(cx.core.common.clock.date()))
                && others.admit(key, None, delta, cx.rules()).is_err()
            {
                let why = "the key's time is up, and the add will not fit once it has expired";
                return Err(Error::aborted(RESERVED, key, None, why).into());
            }
            reserved.open = others.with(Reservations::of(delta));
            Ok(())
        })?;
        self.0.insert(record.clone(), Reservations::of(delta));
        Ok(())
    }

    /// Aborts a commit that would take from a key what others have reserved. Like
    /// [`Cx::each_write`], it must be the last thing in its hook that can stop.
    pub(crate) fn check_writes(&self, cx: &mut Cx<P>) -> Step<(), P> {
        cx.each_write(|cx, record, value| {
            let key = record.key();
            if cx.txn.deltas.get(key).is_some_and(|delta| delta.is_reserved) {
                return Ok(());
            }
            let others = record.with(|latched| latched.marks.as_mut().open.without(self.own(key)));
            if others.span().is_none() {
                return Ok(());
            }
            let tolerated = others.tolerate(key, value.as_ref(), cx.rules().strictest(key));
            Ok(tolerated
                .inspect_err(|_| record.with(|key| key.marks.as_mut().is_contested = true))?)
        })
    }

    /// See [`Protocol::is_in_the_way`].
    pub(crate) fn is_contested(&self) -> bool {
        self.0.keys().any(|record| record.with(|key| key.marks.as_mut().is_contested))
    }

    pub(crate) fn release(&mut self, cx: &mut Cx<P>) -> Step<(), P> {
        while let Some((record, own)) = self.0.pop_first() {
            record.with(|key| {
                let reserved = key.marks.as_mut();
                reserved.open = reserved.open.without(own);
            });
            cx.spend_little()?;
        }
        Ok(())
    }
}

/// The open reservations on one key.
#[derive(Clone, Copy, Default)]
struct Reservations {
    count: usize,
    /// The most that they can take away together, as a negative sum, and the most that they can add.
    low: i128,
    high: i128,
}

impl Reservations {
    /// One transaction's share. It may also abort, so its span always includes 0.
    fn of(delta: &Delta) -> Self {
        Self { count: 1, low: delta.span.0.min(0), high: delta.span.1.max(0) }
    }

    fn span(self) -> Option<(i128, i128)> {
        (self.count > 0).then_some((self.low, self.high))
    }

    fn with(self, other: Self) -> Self {
        Self {
            count: self.count + other.count,
            low: self.low + other.low,
            high: self.high + other.high,
        }
    }

    fn without(self, own: Self) -> Self {
        Self { count: self.count - own.count, low: self.low - own.low, high: self.high - own.high }
    }

    /// Whether `delta` can be granted beside these reservations of others.
    fn admit(
        self,
        key: &[u8],
        value: Option<&Blob>,
        delta: &Delta,
        rules: &Rules,
    ) -> Result<(), Error> {
        delta.apply(key, value, &rules.current)?;
        let worst = (self.low + delta.span.0, self.high + delta.span.1);
        self.check(key, value, worst, rules.strictest(key))
    }

    /// Whether these reservations can all still commit after `value` has.
    fn tolerate(self, key: &[u8], value: Option<&Blob>, bounds: Bounds) -> Result<(), Error> {
        self.span().map_or(Ok(()), |span| self.check(key, value, span, bounds))
    }

    fn check(
        self,
        key: &[u8],
        value: Option<&Blob>,
        span: (i128, i128),
        bounds: Bounds,
    ) -> Result<(), Error> {
        let checked = crate::rules::number(value).and_then(|_| bounds.check_value(value, span));
        checked.map_err(|why| {
            let cause = if self.count > 0 {
                "if the other transactions' reservations commit"
            } else {
                "a rule is being set under which"
            };
            Error::aborted(RESERVED, key, None, format!("{cause}, {why}"))
        })
    }
}
