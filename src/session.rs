//! Sessions: the way calls get to workers and replies get back.

use std::sync::atomic::{AtomicU64, AtomicUsize};

use crate::sync::{Arc, Relaxed};
use crate::txn::Common;
use crate::worker::Message;
use crate::{Call, Error, Reply, Request, Response};

/// A space of transaction names with one destination for replies. Any number of its transactions
/// may be open at once, and replies keep their order only within each.
///
/// Dropping it aborts its transactions, except those whose commit has been submitted.
pub struct Session {
    common: Arc<Common>,
    outlet: Arc<Outlet>,
    /// Spreads autocommit calls over the workers.
    turn: AtomicUsize,
}

/// Where the replies of a session go.
pub(crate) struct Outlet {
    pub session: u64,
    /// The bytes of the scan pages being built or not yet dropped by the receiver.
    page_bytes: Arc<AtomicUsize>,
    sink: Box<dyn Fn(Vec<Reply>) + Send + Sync>,
}

/// Beyond this, a session's pages end after their first row. A client that asks for many pages and
/// takes none then costs a bounded amount of memory, and has to wait for nothing.
const UNTAKEN_PAGE_BYTES: usize = 64 << 20;

/// The share of one page in its session's `page_bytes`.
#[derive(Debug, Default)]
pub(crate) struct PageCharge(Option<(Arc<AtomicUsize>, usize)>);

impl PageCharge {
    pub(crate) fn raise_to(&mut self, outlet: &Outlet, bytes: usize) {
        let (total, charged) = self.0.get_or_insert_with(|| (outlet.page_bytes.clone(), 0));
        total.fetch_add(bytes - *charged, Relaxed);
        *charged = bytes;
    }
}

impl Drop for PageCharge {
    fn drop(&mut self) {
        if let Some((total, charged)) = &self.0 {
            total.fetch_sub(*charged, Relaxed);
        }
    }
}

impl Outlet {
    pub(crate) fn has_room_for_pages(&self) -> bool {
        self.page_bytes.load(Relaxed) < UNTAKEN_PAGE_BYTES
    }

    pub(crate) fn deliver(&self, replies: Vec<Reply>) {
        (self.sink)(replies);
    }
}

impl Session {
    pub(crate) fn new(
        common: Arc<Common>,
        sink: impl Fn(Vec<Reply>) + Send + Sync + 'static,
    ) -> Self {
        static SESSIONS: AtomicU64 = AtomicU64::new(0);
        let outlet = Outlet {
            session: SESSIONS.fetch_add(1, Relaxed),
            page_bytes: Arc::default(),
            sink: Box::new(sink),
        };
        Self { common, outlet: Arc::new(outlet), turn: AtomicUsize::new(0) }
    }

    /// Queues calls without blocking, at the cost of one message to each worker concerned.
    ///
    /// The caller bounds the queue, by limiting how many of its calls are unanswered.
    pub fn submit(&self, calls: impl IntoIterator<Item = Call>) {
        let workers = self.common.inboxes.len();
        if workers == 1 {
            return self.send(0, calls.into_iter().collect());
        }
        let mut batches: Vec<Vec<Call>> = std::iter::repeat_with(Vec::new).take(workers).collect();
        for call in calls {
            let worker = match call.txn {
                Call::AUTOCOMMIT => self.turn.fetch_add(1, Relaxed) % workers,
                name => (name.wrapping_add(self.outlet.session) % workers as u64) as usize,
            };
            batches[worker].push(call);
        }
        batches.into_iter().enumerate().for_each(|(worker, calls)| self.send(worker, calls));
    }

    pub(crate) fn send(&self, worker: usize, calls: Vec<Call>) {
        if calls.is_empty() {
            return;
        }
        let sent = self.common.inboxes[worker].send(Message::Calls(self.outlet.clone(), calls));
        if let Err(Message::Calls(outlet, calls)) = sent {
            let refuse = |call: Call| match call.request {
                Request::Abort => Reply::new(call.tag, Ok(Response::Aborted)),
                _ => Reply::new(call.tag, Err(Error::stopping())),
            };
            outlet.deliver(calls.into_iter().map(refuse).collect());
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        for inbox in &self.common.inboxes {
            // A worker that has stopped has already aborted everything.
            let _ = inbox.send(Message::Close(self.outlet.clone()));
        }
    }
}
