//! The analytical models of Waudby's thesis, each with a seeded simulation to set beside it.
//!
//! | module | question | section |
//! | --- | --- | --- |
//! | [`epoch`] | Which epoch length? | 6.2 to 6.5 |
//! | [`delta`] | Which Δ? | 5.2.3 |
//! | [`arbiter`] | When does the arbiter saturate? | 5.4.2 |
//!
//! Each module has `Parameters`, whose defaults are the thesis's, and a `Model` that is made from
//! them once they have been checked. Times are in seconds and rates are per second. Every result
//! is finite, and every simulation has a bound on its work and its memory.
//!
//! This crate exists for the `sennitdb` program, and may change in any release.

#![forbid(unsafe_code)]

mod agenda;
pub mod arbiter;
pub mod delta;
mod dice;
mod edges;
pub mod epoch;
mod numeric;
mod range;

pub use edges::EdgeType;
pub use range::{OutOfRange, Result};
