//! What the node and its step machines share.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::across::links::Links;
use super::applier::Job;
use super::courier::Errand;
use super::journal::Journal;
use super::log::ReplicaLog;
use super::outside::{Network, NodeConfig};
use super::queue::Queue;
use crate::api::Config;
use crate::base::sync::Arc;
use crate::base::{Blob, Token};
use crate::runtime::inbox::Message;
use crate::runtime::machine::Shared;
use crate::shard::Sharding;

pub(crate) struct Parts {
    pub config: Config,
    pub node: NodeConfig,
    pub network: Arc<dyn Network>,
    pub engine: Shared,
    pub journal: Arc<Journal>,
    pub log: Arc<ReplicaLog>,
    pub links: Arc<Links>,
    /// As it was last measured.
    pub(super) size: parking_lot::Mutex<Size>,
    pub(super) jobs: Arc<Queue<Job>>,
    pub(super) errands: Queue<Errand>,
    /// Held while a checkpoint is taken.
    pub(super) checkpointing: parking_lot::Mutex<()>,
    #[cfg(test)]
    pub omitted: parking_lot::Mutex<Option<Guard>>,
}

/// How much the node's store holds.
#[derive(Clone, Default)]
pub(super) struct Size {
    pub keys: u64,
    pub data_bytes: u64,
    pub middle_key: Option<Blob>,
    /// How many more keys may be counted before that is looked for again.
    credit: u64,
}

/// On average, each measuring passes over at most so many keys.
const KEYS_PER_MEASURING: u64 = 1 << 20;

/// A safeguard that a test can take out, to see that the simulator then finds a fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Guard {
    ReadIndex,
    TermFence,
    RollBack,
    Doubt,
    FlushCount,
}

/// Tells when every worker and every watch has let go of the store.
pub(super) struct Barrier(Arc<AtomicBool>);

struct Passing(Arc<AtomicBool>, Arc<Queue<Job>>);

impl Drop for Passing {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
        self.1.ring();
    }
}

impl Barrier {
    pub(super) fn is_passed(&self) -> bool {
        self.0.load(SeqCst)
    }
}

impl Parts {
    #[cfg(test)]
    pub(super) fn has(&self, guard: Guard) -> bool {
        *self.omitted.lock() != Some(guard)
    }

    #[cfg(not(test))]
    pub(super) fn has(&self, _: Guard) -> bool {
        true
    }

    pub(crate) fn sharding(&self) -> &Sharding {
        self.engine.common.sharding.as_ref().expect("a replica's engine is that of a shard")
    }

    /// Brings the size up to date. The middle key of a large store is looked for less often.
    pub(crate) fn measure(&self) {
        let (status, old) = (self.engine.status(), self.size.lock().clone());
        let (keys, data_bytes, credit) =
            (status.keys, status.data_bytes, old.credit + KEYS_PER_MEASURING);
        *self.size.lock() = match credit >= keys {
            true => Size {
                keys,
                data_bytes,
                middle_key: self.engine.core.middle_key().filter(|_| keys > 1),
                credit: 0,
            },
            false => Size { keys, data_bytes, credit, ..old },
        };
    }

    /// Ends all transactions and watches. The log must already keep new ones from beginning.
    pub(super) fn depose(&self) -> Barrier {
        let is_passed = Arc::new(AtomicBool::new(false));
        let token: Token = Arc::new(Passing(is_passed.clone(), self.jobs.clone()));
        self.engine.hub.broadcast(|| Message::Depose(token.clone()));
        self.engine.watches.interrupt(super::log::not_leading(), token);
        Barrier(is_passed)
    }
}
