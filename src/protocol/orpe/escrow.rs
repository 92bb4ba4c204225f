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

use crate::api::Error;
use crate::base::Blob;
use crate::rules::{Bounds, Rules};
use crate::txn::Delta;

/// The open reservations on one key.
#[derive(Clone, Copy, Default)]
pub(super) struct Reservations {
    count: usize,
    /// The most that they can take away together, as a negative sum, and the most that they can add.
    low: i128,
    high: i128,
}

impl Reservations {
    /// One transaction's share. It may also abort, so its span always includes 0.
    pub(super) fn of(delta: &Delta) -> Self {
        Self { count: 1, low: delta.span.0.min(0), high: delta.span.1.max(0) }
    }

    pub(super) fn span(self) -> Option<(i128, i128)> {
        (self.count > 0).then_some((self.low, self.high))
    }

    pub(super) fn with(self, other: Self) -> Self {
        Self {
            count: self.count + other.count,
            low: self.low + other.low,
            high: self.high + other.high,
        }
    }

    pub(super) fn without(self, own: Self) -> Self {
        Self { count: self.count - own.count, low: self.low - own.low, high: self.high - own.high }
    }

    /// Whether `delta` can be granted beside these reservations of others.
    pub(super) fn admit(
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
    pub(super) fn tolerate(
        self,
        key: &[u8],
        value: Option<&Blob>,
        bounds: Bounds,
    ) -> Result<(), Error> {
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
            Error::aborted("reserved", key, None, format!("{cause}, {why}"))
        })
    }
}
