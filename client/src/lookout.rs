//! Keeping the route of a stream fresh. Each stream to a cluster has a task that does so.
//!
//! It asks the stream's node for the map now and then while the stream is in use, and at once after
//! an abort which suggests that the map has changed. If the stream makes a detour, because no node of
//! its own shard answered, it also looks for one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use sennitdb_proto::v1::Conflict;
use tokio::sync::{Notify, SetOnce};
use tokio::time::{sleep, timeout};

use crate::map::Shard;
use crate::nodes::Nodes;

const PERIOD: Duration = Duration::from_secs(1);
/// However many transactions a move aborts, the map is asked for only this often.
const LEAST_PAUSE: Duration = Duration::from_millis(20);

/// What a stream and its task know of its route.
#[derive(Default)]
pub(crate) struct Route {
    /// The shard that runs its transactions.
    pub home: SetOnce<Shard>,
    /// New transactions should take a new stream.
    pub is_outdated: AtomicBool,
    pub is_used: AtomicBool,
    doubt: Notify,
}

impl Route {
    pub(crate) fn note(&self, conflict: &Conflict) {
        if matches!(&*conflict.rule, "range-moved" | "shard-lost") {
            self.doubt.notify_one();
        }
    }

    /// Looks after a stream that is meant for the shard `wanted`, and goes to the node at `place`.
    pub(crate) async fn look_out(self: Arc<Self>, nodes: Nodes, place: usize, wanted: Shard) {
        let node = &nodes.all[place];
        if nodes.all.len() == 1 {
            // There was no search, which would have told the node's shard.
            let _ = timeout(PERIOD, nodes.ask_for_map(node)).await;
        }
        let home = node.shard().unwrap_or(wanted);
        let _ = self.home.set(home);
        // One address leaves no choice.
        while nodes.all.len() > 1 && !node.is_old() {
            let is_doubted = timeout(PERIOD, self.doubt.notified()).await.is_ok();
            if !(self.is_used.swap(false, Relaxed) || is_doubted) {
                continue;
            }
            let _ = timeout(PERIOD, nodes.ask_for_map(node)).await;
            if home != wanted && timeout(PERIOD, nodes.reaches(wanted)).await == Ok(true) {
                return self.is_outdated.store(true, Relaxed);
            }
            sleep(LEAST_PAUSE).await;
        }
    }
}
