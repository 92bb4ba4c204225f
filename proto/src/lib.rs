//! The gRPC contract of SennitDB, package `sennitdb.v1`, as Rust types, clients and servers.
//!
//! Messages gain fields and `oneof`s gain cases over time. Build messages with
//! `..Default::default()`, and give each `match` a catch-all arm. Clone a message instead of copying
//! it, since one that gains a list or bytes, as `WriteResponse` has, stops being `Copy`.

#![forbid(unsafe_code)]

mod failure;
#[doc(hidden)]
pub mod wire;

/// The generated code.
#[allow(missing_docs, clippy::all)]
pub mod v1 {
    tonic::include_proto!("sennitdb.v1");
}

/// Request metadata that, as `true`, asks a node for a snapshot of its own, which may be stale.
pub const STALE: &str = "sennitdb-stale";
/// The metadata of a status which says that no unanswered call has run, with its value.
pub const NOT_RUN: (&str, &str) = ("sennitdb-unanswered", "not-run");
/// The service of the health check that only a cluster's leader is serving.
pub const LEADER_SERVICE: &str = "leader";

/// The encoded `FileDescriptorSet` of the contract, for gRPC reflection.
pub const FILE_DESCRIPTOR_SET: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
