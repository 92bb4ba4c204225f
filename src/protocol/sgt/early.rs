//! The early commit rule (section 4.5.2), and what it takes to keep it serializable.
//!
//! A weak transaction does not wait for edges that its own level ignores, and nobody waits for an
//! ancestor that it has only through such a commit. The transaction then *lingers* in the graph and
//! the histories, since the ancestor could still close a cycle through it and would abort for that.
//!
//! ```text
//! A: read y ·························· read z: a cycle, so A aborts
//! W:          write y, z   commit
//! B:                               read z   commit: does not wait for A
//! ```
//!
//! The order of commits is then no longer a serial order. So an early writer leaves its time on its
//! open ancestors, which must not also come after a safe snapshot that contains it.

use std::collections::VecDeque;

use super::Sgt;
use super::graph::{self, Node};
use crate::api::Settings;
use crate::protocol::common::history::Accesses;
use crate::protocol::common::ranges::RangeTable;
use crate::protocol::common::{PerWorker, per_worker};
use crate::txn::{Cx, TxnRef};

/// A worker that keeps this much for lingering transactions lets no more commit early. Tests use a
/// bound that two small ones reach.
const MOST_BYTES: usize = if cfg!(test) { 4096 } else { 8 << 20 };
const EDGE_BYTES: usize = 96;

/// The transactions that committed early and are still in the graph.
pub(super) struct Lingering<const MIXED: bool> {
    lists: PerWorker<List<MIXED>>,
    most_bytes: usize,
}

#[derive(Default)]
struct List<const MIXED: bool> {
    /// Oldest first, each with the memory that it takes.
    txns: VecDeque<(TxnRef<Node>, Accesses<Sgt<MIXED>>, usize)>,
    bytes: usize,
}

impl<const MIXED: bool> Lingering<MIXED> {
    pub(super) fn new(settings: &Settings) -> Self {
        Self { lists: per_worker(settings), most_bytes: settings.kept_bytes(MOST_BYTES) }
    }

    pub(super) fn has_room(&self, worker: usize) -> bool {
        self.lists[worker].lock().bytes < self.most_bytes
    }

    pub(super) fn add(&self, cx: &Cx<Sgt<MIXED>>, accesses: Accesses<Sgt<MIXED>>) {
        // Its commit has given it an edge from every open ancestor, which was not charged.
        let bytes = cx.txn.charge.bytes + cx.txn.handle.shared.in_degree() * EDGE_BYTES;
        let mut list = self.lists[cx.local.worker].lock();
        list.txns.push_back((cx.txn.handle.clone(), accesses, bytes));
        list.bytes += bytes;
    }

    /// Drops those whose ancestors have all ended. Returns whether none is left.
    pub(super) fn collect(&self, worker: usize, scans: &RangeTable<Node>) -> bool {
        let mut list = self.lists[worker].lock();
        while let Some((txn, accesses, bytes)) = list
            .txns
            .pop_front_if(|(txn, ..)| graph::open_ancestors(txn.shared.incoming()).is_empty())
        {
            txn.shared.set_incoming(Vec::new());
            accesses.erase(&txn, scans);
            list.bytes -= bytes;
        }
        list.txns.is_empty()
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.lists.iter().all(|list| list.lock().txns.is_empty())
    }
}
