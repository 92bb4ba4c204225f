//! Tests of the client library, against servers in this process.

#![allow(clippy::unwrap_used)]

mod ageing;
mod answers;
mod cluster;
mod counters;
mod failures;
mod graph;
mod idempotency;
mod library;
mod shards;
#[path = "../support/mod.rs"]
mod support;
#[cfg(feature = "tls")]
mod tls;
mod watch;
