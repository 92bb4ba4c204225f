//! Running a transaction over several shards.
//!
//! A transaction is an ordinary one until a call names a key of another shard. It then gets a [`Home`],
//! which cuts each call into [asks](crate::shard::Ask) for its [parts]. A [`Surrogate`] runs those
//! for another shard, and the home [serves](serve) its own in the same way. Neither ever blocks: a
//! transaction that waits for an answer sleeps until its worker is handed one.

mod changes;
mod ending;
mod home;
mod jobs;
mod parts;
mod scans;
mod serve;
mod snapshot;

pub(super) use home::Home;
pub(super) use serve::{Served, Surrogate};

use crate::txn::{Cx, Progress, Protocol};

/// What a transaction is to its other parts.
pub(super) enum Role {
    Home(Box<Home>),
    Surrogate(Surrogate),
}

/// What one turn of a transaction works with.
pub(super) struct Turn<'a, P: Protocol> {
    pub cx: Cx<'a, P>,
    pub state: &'a mut P::State,
    pub progress: &'a mut Progress,
}
