//! The ranges in which the models hold, and the error for leaving them.

use std::ops::RangeInclusive;

/// Says which parameter a model cannot take, and why.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct OutOfRange(pub(crate) String);

/// An answer, or the reason why the model has none.
pub type Result<T> = std::result::Result<T, OutOfRange>;

pub(crate) const HOUR: f64 = 3600.0;
pub(crate) const YEAR: f64 = 365.25 * 24.0 * HOUR;

/// Returns an [`OutOfRange`] with this message unless the condition holds.
macro_rules! require {
    ($condition:expr, $($message:tt)+) => {
        let holds: bool = $condition;
        if !holds {
            return Err($crate::OutOfRange(format!($($message)+)));
        }
    };
}
pub(crate) use require;

pub(crate) fn number(name: &str, value: f64, range: RangeInclusive<f64>) -> Result<()> {
    let (least, most) = (range.start(), range.end());
    let shown = format!("{value:?}");
    let shown = shown.trim_end_matches(".0");
    require!(range.contains(&value), "{name} must be from {least} to {most}, not {shown}");
    Ok(())
}

/// The time of one step, such as a hop or a commit.
pub(crate) fn short_time(name: &str, seconds: f64) -> Result<()> {
    require!((1e-7..=HOUR).contains(&seconds), "{name} must be from 100 ns to an hour");
    Ok(())
}

pub(crate) fn long_time(name: &str, seconds: f64) -> Result<()> {
    require!((1e-3..=100.0 * YEAR).contains(&seconds), "{name} must be from 1 ms to 100 years");
    Ok(())
}

pub(crate) const MOST_ARRIVALS: f64 = 1e9;

pub(crate) fn arrivals(rate: f64) -> Result<()> {
    number("the arrivals per second", rate, 0.001..=MOST_ARRIVALS)
}
