//! Graphs on top of a key-value store: chapter 5 of Waudby's thesis.
//!
//! An edge is two *pointers*, one among the keys of each of its vertices, so that one scan lists a
//! vertex's edges in either direction. The two may be on different shards. If two writers reach them in
//! different orders, they end up disagreeing, and the edge is *half-corrupted*:
//!
//! ```text
//! ann's shard     x writes "friend" ── y deletes             the edge is gone
//! bob's shard     y deletes ────────── x writes "friend"     the edge is there
//! ```
//!
//! Two writers of several edges can also each win one of them, which no serial order explains. That
//! breaks *edge order*. Each graph has one [`Protocol`], which prevents both faults, the first, or neither.
//!
//! The crate has no threads, sockets or clocks. All of those are behind the [`Store`], so the tests can
//! run writers in every order.
//!
//! It is public only for the SennitDB programs, and may change in any release.

#![forbid(unsafe_code)]

pub mod catalog;
mod check;
mod edge;
mod error;
mod graph;
mod keys;
mod outcome;
mod pointer;
mod protocol;
mod read;
#[cfg(test)]
mod sim;
mod store;
mod write;
mod writer;

pub use catalog::{Definition, Protocol};
pub use check::{Findings, HalfCorrupted};
pub use edge::{Action, Edge, End};
pub use error::{Error, Rule};
pub use graph::Graph;
pub use keys::{RESERVED, RESERVED_END};
pub use read::{Listing, Page};
pub use store::{Change, Row, Store};
pub use writer::Leftovers;
