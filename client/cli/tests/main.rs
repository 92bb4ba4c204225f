//! Tests of the commands of the `sennitdb` program, against servers in this process.

#![allow(clippy::unwrap_used)]

mod backup;
mod cluster;
mod commands;
mod desk;
mod expiry;
mod files;
mod formats;
mod graph;
mod layers;
mod model;
mod outcomes;
mod pipes;
mod shards;
mod shell;
#[path = "../../tests/support/mod.rs"]
mod support;
mod tls;
mod watch;
