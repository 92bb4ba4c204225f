//! What the commands, the load generator and the checker share.

pub(crate) mod edge_protocol;
pub(crate) mod exit;
pub(crate) mod input;
pub(crate) mod keyspace;
pub(crate) mod login;
pub(crate) mod output;
pub(crate) mod placement;
pub(crate) mod print;
pub(crate) mod private;
pub(crate) mod progress;
pub(crate) mod shard_flags;
pub(crate) mod spread;
pub(crate) mod stop;
pub(crate) mod text;
pub(crate) mod traffic;
