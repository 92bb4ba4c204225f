//! Concurrency control: the implementations of [`Protocol`](crate::txn::Protocol).
//!
//! A protocol decides which value a read returns, who waits for whom, and who may commit. The rest
//! of the engine never asks which protocol is running. To add one, write a module that implements
//! the trait and add a line to [`visit_each`]; every test of isolation then covers it.

mod adaptive;
mod aocc;
mod common;
#[cfg(test)]
mod example;
mod orpe;
mod registry;
mod sgt;
mod ssi;
mod ssn;
mod two_phase;
mod wait_hit;

pub use registry::{ProtocolInfo, protocols};
pub(crate) use registry::{Visitor, find, visit_each};
