//! Tests of the commands of the `sennitdb` program, against servers in this process.

#![allow(clippy::unwrap_used)]

mod backup;
mod commands;
mod files;
mod shell;
#[path = "../../tests/support/mod.rs"]
mod support;
mod tls;
