//! The serialization graph, with a lock on each node and none on the whole (section 4.2.2).
//!
//! A node holds only its incoming edges, and only its own transaction adds to them. Nobody removes
//! an edge: it stops counting when its source aborts, or has committed with no open ancestor left.

use std::collections::{BTreeMap, HashMap};

use crate::base::Blob;
use crate::base::sync::{Arc, AtomicBool, AtomicU64, Mutex, SeqCst};
use crate::protocol::common::history::Conflict;
use crate::store::Timestamp;
use crate::txn::{Phase, TxnId, TxnRef};

#[derive(Default)]
pub(crate) struct Node {
    incoming: Mutex<BTreeMap<(TxnId, Conflict), Edge>>,
    /// Some edge has started here. Until then the node can lie on no cycle.
    has_outgoing: AtomicBool,
    /// See [`Node::overtaken_at`]. The bits are inverted, so that the default means never.
    overtaken_at: AtomicU64,
}

#[derive(Clone)]
pub(super) struct Edge {
    pub from: TxnRef<Node>,
    pub conflict: Conflict,
    pub key: Blob,
}

impl Node {
    /// Adds an edge into this node. Returns whether that may have closed a cycle.
    ///
    /// Every transaction adds its edge before it searches, so of those that close a cycle at the
    /// same time, the last finds it.
    pub(super) fn add(&self, edge: &Edge) -> bool {
        if edge.from.shared.is_gone(edge.from.phase()) {
            return false;
        }
        let known = self.incoming.lock().insert((edge.from.id, edge.conflict), edge.clone());
        if known.is_some_and(|known| known.from.is(&edge.from)) {
            return false;
        }
        edge.from.shared.has_outgoing.store(true, SeqCst);
        self.has_outgoing.load(SeqCst)
    }

    fn is_gone(&self, phase: Phase) -> bool {
        phase == Phase::Aborted || phase == Phase::Committed && self.incoming.lock().is_empty()
    }

    /// A time at or before the first commit of a writer that must come after this transaction.
    pub(super) fn overtaken_at(&self) -> Timestamp {
        Timestamp(!self.overtaken_at.load(SeqCst))
    }

    pub(super) fn overtake(&self, time: Timestamp) {
        self.overtaken_at.fetch_max(!time.0, SeqCst);
    }

    pub(super) fn in_degree(&self) -> usize {
        self.incoming.lock().len()
    }

    pub(super) fn incoming(&self) -> Vec<Edge> {
        self.incoming.lock().values().cloned().collect()
    }

    pub(super) fn set_incoming(&self, edges: Vec<Edge>) {
        *self.incoming.lock() =
            edges.into_iter().map(|edge| ((edge.from.id, edge.conflict), edge)).collect();
    }
}

/// Walks backward from `edges`, and goes on past each source for which `visit` returns true.
fn walk(mut edges: Vec<Edge>, mut visit: impl FnMut(&Edge, Phase) -> bool) {
    // Holding the handles keeps their addresses unique.
    let mut seen = HashMap::with_hasher(ahash::RandomState::new());
    while let Some(edge) = edges.pop() {
        let phase = edge.from.phase();
        let is_new = seen.insert(Arc::as_ptr(&edge.from), edge.from.clone()).is_none();
        if is_new && phase != Phase::Aborted && visit(&edge, phase) {
            edges.extend(edge.from.shared.incoming());
        }
    }
}

/// The *restricted* search (section 4.5.2): only a cycle through the new edge counts.
///
/// It stands in for the *reduced* search (section 4.2.2), which starts from the node and aborts for
/// any cycle that it reaches. That visits about as many nodes, and the only other cycles that it can
/// find are those which another transaction has just closed and is about to break.
pub(super) fn closes_cycle(edge: &Edge, into: &TxnRef<Node>) -> bool {
    let mut found = false;
    walk(vec![edge.clone()], |edge, _| {
        found |= edge.from.is(into);
        !found
    });
    found
}

/// The open transactions that `edges` come from, directly or through committed ones.
pub(super) fn open_ancestors(edges: Vec<Edge>) -> Vec<Edge> {
    let mut open = Vec::new();
    if !edges.is_empty() {
        walk(edges, |edge, phase| {
            open.extend((phase != Phase::Committed).then(|| edge.clone()));
            phase == Phase::Committed
        });
    }
    open
}
