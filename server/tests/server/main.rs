//! Tests of the `sennitdb-server` program, over real sockets and files.

#![allow(clippy::unwrap_used)]

mod access;
mod calls;
mod cluster;
mod command_line;
mod crashes;
mod graph;
mod harness;
mod health;
mod idempotency;
mod idle;
mod layers;
mod limits;
mod observing;
mod reloading;
mod session;
mod stream_memory;
mod tls;
mod unary;
mod unread_output;
mod watch;
