//! Sessions: the way calls get to workers and replies get back.

use std::sync::atomic::{AtomicU64, AtomicUsize};

use smallvec::SmallVec;

use super::hub::Hub;
use super::inbox::Message;
use super::outlet::Outlet;
use crate::api::{Account, Call, Error, Reply, Request, Response};
use crate::base::sync::{Arc, Relaxed};

/// A space of transaction names with one destination for replies. Any number of its transactions
/// may be open at once, and replies keep their order only within each.
///
/// Dropping it aborts its transactions, except those whose commit has been submitted.
pub struct Session {
    hub: Arc<Hub>,
    outlet: Arc<Outlet>,
    /// Spreads autocommit calls over the workers.
    turn: AtomicUsize,
    is_inline: bool,
}

/// A larger batch is worth waking a thread for, and would keep its submitter from other work.
const INLINE_CALLS: usize = 512;

/// With many workers, a batch splinters. Waking one for fewer calls and keys than this would cost
/// more than running them does.
const SPLINTER_STEPS: usize = 64;

fn is_splinter(calls: &[Call]) -> bool {
    let steps = |call: &Call| match &call.request {
        Request::Begin(_) | Request::Commit | Request::CommitOnce(_) | Request::Abort => 1,
        Request::Read(read) => 1 + read.keys.len(),
        Request::Write(mutations) | Request::WriteOnce { mutations, .. } => 1 + mutations.len(),
        _ => SPLINTER_STEPS,
    };
    calls.len() < SPLINTER_STEPS && calls.iter().map(steps).sum::<usize>() < SPLINTER_STEPS
}

impl Session {
    pub(crate) fn new(
        hub: Arc<Hub>,
        account: Account,
        sink: impl Fn(Vec<Reply>) + Send + Sync + 'static,
    ) -> Self {
        static SESSIONS: AtomicU64 = AtomicU64::new(0);
        let outlet = Outlet {
            session: SESSIONS.fetch_add(1, Relaxed),
            account,
            is_stale: false,
            sink: Arc::new(sink),
        };
        Self { hub, outlet: Arc::new(outlet), turn: AtomicUsize::new(0), is_inline: false }
    }

    /// Lets a thread that submits a small batch run it at once if its worker is asleep, which
    /// saves waking a thread each way. The sink may then be called from inside `submit`.
    #[must_use]
    pub fn inline(mut self) -> Self {
        self.is_inline = true;
        self
    }

    /// Makes every transaction a read-only snapshot, which a replica serves even while it follows.
    /// The snapshot may then lack the latest commits.
    #[must_use]
    pub fn stale(mut self) -> Self {
        Arc::make_mut(&mut self.outlet).is_stale = true;
        self
    }

    /// Queues calls without blocking, at the cost of one message to each worker concerned.
    ///
    /// The caller bounds the queue, by limiting how many of its calls are unanswered.
    pub fn submit(&self, calls: impl IntoIterator<Item = Call>) {
        self.spread(&self.outlet, calls);
    }

    /// [`Session::submit`] for a session that several clients share. The transactions that these
    /// calls begin are charged to `account`.
    pub fn submit_as(&self, account: &Account, calls: impl IntoIterator<Item = Call>) {
        let outlet = Outlet { account: account.clone(), ..Outlet::clone(&self.outlet) };
        self.spread(&Arc::new(outlet), calls);
    }

    fn spread(&self, outlet: &Arc<Outlet>, calls: impl IntoIterator<Item = Call>) {
        let workers = self.hub.inboxes.len();
        if workers == 1 {
            return self.send(outlet, 0, calls.into_iter().collect(), self.is_inline);
        }
        let home = |name: u64| (name.wrapping_add(self.outlet.session) % workers as u64) as usize;
        // Autocommit calls may run anywhere, so in a batch that can run inline they wake no
        // further worker.
        let calls = Vec::from_iter(calls);
        let named = calls.iter().find(|call| call.txn != Call::AUTOCOMMIT);
        let company = named
            .filter(|_| self.is_inline && calls.len() <= INLINE_CALLS)
            .map(|call| home(call.txn));
        let is_at = |worker, call: &Call| call.txn == Call::AUTOCOMMIT || home(call.txn) == worker;
        if let Some(worker) = company.filter(|worker| calls.iter().all(|call| is_at(*worker, call)))
        {
            return self.send(outlet, worker, calls, true);
        }
        let mut batches: Vec<Vec<Call>> = std::iter::repeat_with(Vec::new).take(workers).collect();
        for call in calls {
            let worker = match call.txn {
                Call::AUTOCOMMIT => {
                    company.unwrap_or_else(|| self.turn.fetch_add(1, Relaxed) % workers)
                }
                name => home(name),
            };
            batches[worker].push(call);
        }
        // This thread runs the splinters, and then one larger batch. All are queued before that, so that
        // the other workers run beside it, and so that no call from the sink gets ahead of these.
        let fits = |calls: &Vec<Call>| !is_splinter(calls) && calls.len() <= INLINE_CALLS;
        let own = batches.iter().rposition(fits).filter(|_| self.is_inline);
        let mut splinters = SmallVec::<[usize; 8]>::new();
        for (worker, calls) in batches.into_iter().enumerate().filter(|it| !it.1.is_empty()) {
            let is_splinter = self.is_inline && is_splinter(&calls);
            splinters.extend(is_splinter.then_some(worker));
            if is_splinter || Some(worker) == own {
                let message = Message::Calls(outlet.clone(), calls);
                self.hub.inboxes[worker].put(message).unwrap_or_else(refuse);
            } else {
                self.send(outlet, worker, calls, false);
            }
        }
        for worker in splinters.into_iter().chain(own) {
            self.hub.seats[worker].attend(&self.hub.inboxes[worker]);
        }
    }

    #[cfg(test)]
    pub(crate) fn submit_to(&self, worker: usize, calls: Vec<Call>) {
        self.send(&self.outlet, worker, calls, false);
    }

    fn send(&self, outlet: &Arc<Outlet>, worker: usize, calls: Vec<Call>, is_inline: bool) {
        if calls.is_empty() {
            return;
        }
        let (inbox, is_inline) =
            (&self.hub.inboxes[worker], is_inline && calls.len() <= INLINE_CALLS);
        let message = Message::Calls(outlet.clone(), calls);
        let sent = if is_inline {
            self.hub.seats[worker].visit(message, inbox)
        } else {
            inbox.send(message)
        };
        sent.unwrap_or_else(refuse);
    }
}

/// Answers the calls that a worker which has stopped did not take.
fn refuse(message: Message) {
    let Message::Calls(outlet, calls) = message else { return };
    let answer = |call: Call| match call.request {
        Request::Abort => Reply::new(call.tag, Ok(Response::Aborted)),
        _ => Reply::new(call.tag, Err(Error::stopping())),
    };
    outlet.deliver(calls.into_iter().map(answer).collect());
}

impl Drop for Session {
    fn drop(&mut self) {
        self.hub.broadcast(|| Message::Close(self.outlet.clone()));
    }
}
