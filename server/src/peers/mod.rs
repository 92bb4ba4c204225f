//! The connections between the nodes of a cluster.
//!
//! A node's peer port speaks gRPC, over TLS if the cluster has a secret. It takes two things: streams
//! of the engine's packets, and clients' calls that another node passes on.

mod dial;
mod links;
mod secret;

pub(crate) use dial::{Dialer, Line, REPLY_WINDOW_BYTES, Sender};
pub(crate) use links::{Links, PACKETS_PATH};
pub(crate) use secret::Secret;
