//! The thesis's figures, the agreement of formulas and simulations, and the models' ranges.
//!
//! Where a printed figure does not follow, a test pins ours, and docs/models.md gives the reason.

#![allow(clippy::unwrap_used)]

mod arbiter;
mod delta;
mod epoch;
mod ranges;

const SEED: u64 = 1;

/// The `margin` is a share of what is `expected`.
#[track_caller]
fn assert_near(value: f64, expected: f64, margin: f64) {
    assert!(
        (value / expected - 1.0).abs() <= margin,
        "{value} is not within {margin} of {expected}"
    );
}
