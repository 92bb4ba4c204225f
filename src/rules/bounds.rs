//! Bounds on numbers, and the ways to break them.

use std::fmt;

use crate::api::{Refusal, RefusalReason, Rule};
use crate::base::Blob;

/// A key with any bound holds a decimal number, or is absent, which counts as 0.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Bounds {
    min: Option<i64>,
    max: Option<i64>,
}

impl Bounds {
    pub(crate) fn is_none(self) -> bool {
        self == Self::default()
    }

    pub(super) fn and(self, other: Self) -> Self {
        Self { min: self.min.max(other.min), max: self.max.into_iter().chain(other.max).min() }
    }

    pub(super) fn of(rule: &Rule) -> Self {
        Self { min: rule.min, max: rule.max }
    }

    fn check(self, number: i128) -> Result<(), Breach> {
        match (self.min, self.max) {
            (Some(min), _) if number < min.into() => Err(Breach::Below { number, min }),
            (_, Some(max)) if number > max.into() => Err(Breach::Above { number, max }),
            _ if i64::try_from(number).is_err() => Err(Breach::Overflow(number)),
            _ => Ok(()),
        }
    }

    /// Says what is wrong with a value, or with it once anything from `low` to `high` is added.
    pub(crate) fn check_value(
        self,
        value: Option<&Blob>,
        (low, high): (i128, i128),
    ) -> Result<(), Breach> {
        if self.is_none() && (low, high) == (0, 0) {
            return Ok(());
        }
        let number = i128::from(number(value)?);
        self.check(number + low).and_then(|()| self.check(number + high))?;
        value.and_then(Blob::expiry).map_or(Ok(()), |_| self.check_expiry())
    }

    /// An expiry is a delete, which nothing may refuse when its time comes.
    pub(crate) fn check_expiry(self) -> Result<(), Breach> {
        let bound = self.min.filter(|min| *min > 0).or(self.max.filter(|max| *max < 0));
        bound.map_or(Ok(()), |bound| Err(Breach::Expires { bound }))
    }
}

pub(crate) fn number(value: Option<&Blob>) -> Result<i64, Breach> {
    value.map_or(Some(0), |bytes| parse(bytes)).ok_or(Breach::NotANumber)
}

/// What `str::parse` makes of it. Most numbers need no check for UTF-8 or overflow.
fn parse(text: &[u8]) -> Option<i64> {
    const SAFE_DIGITS: usize = 18;
    let (sign, digits) = text.strip_prefix(b"-").map_or((1, text), |digits| (-1, digits));
    let next =
        |number: i64, byte: &u8| Some(10 * number + i64::from(char::from(*byte).to_digit(10)?));
    let short = (1..=SAFE_DIGITS).contains(&digits.len()).then(|| digits.iter().try_fold(0, next));
    short.flatten().map(|number| sign * number).or_else(|| str::from_utf8(text).ok()?.parse().ok())
}

/// What is wrong with a value.
#[derive(Clone, Copy)]
pub(crate) enum Breach {
    Below { number: i128, min: i64 },
    Above { number: i128, max: i64 },
    Expires { bound: i64 },
    Overflow(i128),
    NotANumber,
}

impl Breach {
    /// `rule` is the one that applies to the key.
    pub(super) fn refusal(self, key: &[u8], rule: Option<&Rule>) -> Refusal {
        let (reason, bound, number) = match self {
            Self::Below { number, min } => (RefusalReason::BelowMinimum, Some(min), Some(number)),
            Self::Above { number, max } => (RefusalReason::AboveMaximum, Some(max), Some(number)),
            Self::Expires { bound: min @ 1.. } => (RefusalReason::BelowMinimum, Some(min), Some(0)),
            Self::Expires { bound: max } => (RefusalReason::AboveMaximum, Some(max), Some(0)),
            Self::Overflow(_) => (RefusalReason::Overflow, None, None),
            Self::NotANumber => (RefusalReason::NotANumber, None, None),
        };
        let is_broken =
            |rule: &&Rule| reason != RefusalReason::Overflow && !Bounds::of(rule).is_none();
        let prefix = rule.filter(is_broken).map(|rule| rule.prefix.clone());
        let value = number.and_then(|number| number.try_into().ok());
        Refusal { reason, key: key.into(), prefix, bound, value }
    }
}

impl fmt::Display for Breach {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Below { number, min } => write!(f, "{number} is below the minimum of {min}"),
            Self::Above { number, max } => write!(f, "{number} is above the maximum of {max}"),
            Self::Expires { bound } => {
                write!(f, "an expiry would take the key to 0, beyond its bound of {bound}")
            }
            Self::Overflow(number) => write!(f, "{number} does not fit 64 bits"),
            Self::NotANumber => f.write_str("the value is not a decimal 64-bit integer"),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn numbers_are_what_the_standard_library_reads(text in "[-+]{0,2}[0-9]{0,20}[ a:/٣-]?") {
            prop_assert_eq!(super::parse(text.as_bytes()), text.parse().ok());
        }
    }
}
