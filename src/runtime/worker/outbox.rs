//! The replies of one batch, which leave together when the batch ends.

use std::collections::BTreeMap;

use crate::api::{Call, Reply};
use crate::base::sync::Arc;
use crate::base::{Lsn, Moment};
use crate::log::Log;
use crate::runtime::held::{Held, HeldReplies};
use crate::runtime::outlet::Outlet;
use crate::shard::Epoch;

/// The most that a run has room for at first.
const EXPECTED_REPLIES: usize = 128;

/// What a reply rests on: it is true once the log is durable up to `until`, and the epoch has
/// committed, unless that is 0.
#[derive(Clone, Copy)]
pub(super) struct Footing {
    pub until: Lsn,
    pub epoch: Epoch,
}

pub(super) struct Outbox {
    log: Option<Arc<dyn Log>>,
    waiting: Arc<HeldReplies>,
    /// Runs of replies for the same session.
    direct: Vec<(Arc<Outlet>, Vec<Reply>)>,
    /// The likely length of the next run.
    expected: usize,
    held: Vec<Held>,
    /// When each commit among the `direct` replies began.
    pub commits: Vec<Moment>,
    /// The furthest log position that a reply of this worker has waited for.
    last_held: Option<Lsn>,
    /// By session and name, the transactions whose last reply waits for an epoch.
    in_doubt: BTreeMap<(u64, u64), Footing>,
}

impl Outbox {
    pub(super) fn new(log: Option<Arc<dyn Log>>, waiting: Arc<HeldReplies>) -> Self {
        Self {
            log,
            waiting,
            direct: Vec::new(),
            expected: 0,
            held: Vec::new(),
            commits: Vec::new(),
            last_held: None,
            in_doubt: BTreeMap::new(),
        }
    }

    pub(super) fn send(&mut self, outlet: &Arc<Outlet>, reply: Reply) {
        match self.direct.last_mut() {
            Some((last, replies)) if Arc::ptr_eq(last, outlet) => replies.push(reply),
            _ => self.start_run(outlet).push(reply),
        }
    }

    /// Says that so many calls of one session are about to run.
    pub(super) fn expect(&mut self, calls: usize) {
        self.expected = calls;
    }

    fn start_run(&mut self, outlet: &Arc<Outlet>) -> &mut Vec<Reply> {
        let replies = Vec::with_capacity(std::mem::take(&mut self.expected).min(EXPECTED_REPLIES));
        &mut self.direct.push_mut((outlet.clone(), replies)).1
    }

    /// Sends the verdict on the session's transaction of this `name`, once it is true. `began` is given
    /// for a commit.
    pub(super) fn send_settled(
        &mut self,
        outlet: &Arc<Outlet>,
        name: u64,
        reply: Reply,
        footing @ Footing { until, epoch }: Footing,
        began: Option<Moment>,
    ) {
        if self.log.as_ref().is_none_or(|log| log.settled() >= until && log.duty().is_none()) {
            self.commits.extend(began);
            return self.send(outlet, reply);
        }
        self.last_held = self.last_held.max(Some(until));
        if epoch > 0 && name != Call::AUTOCOMMIT {
            self.in_doubt.insert((outlet.session, name), footing);
        }
        let outlet = outlet.clone();
        self.held.push(Held { until, rests_on_log: true, epoch, began, outlet, reply });
    }

    /// Sends the reply to a call whose transaction is over. It must not overtake the reply that
    /// ended the transaction, which the log may still hold.
    pub(super) fn send_last(
        &mut self,
        outlet: &Arc<Outlet>,
        name: u64,
        reply: Reply,
        footing: Option<Footing>,
    ) {
        let (rests_on, epoch) = footing.map(|it| (it.until, it.epoch)).unzip();
        let earlier = self.in_doubt.get(&(outlet.session, name)).map(|it| it.epoch);
        let epoch = epoch.max(earlier).unwrap_or(0);
        let unsettled =
            rests_on.filter(|lsn| self.log.as_ref().is_some_and(|log| log.settled() < *lsn));
        self.last_held = self.last_held.max(unsettled);
        match self.last_held {
            Some(until) => {
                let rests_on_log = unsettled.is_some();
                self.held.push(Held {
                    until,
                    rests_on_log,
                    epoch,
                    began: None,
                    outlet: outlet.clone(),
                    reply,
                });
            }
            None => self.send(outlet, reply),
        }
    }

    /// `logged` says that records were appended in this batch, and wait to be written. `young` gives
    /// the worker's number and its count of young transactions.
    pub(super) fn flush(&mut self, logged: bool, young: impl FnOnce() -> (usize, usize)) {
        for (outlet, replies) in self.direct.drain(..) {
            outlet.deliver(replies);
        }
        if let Some(log) = self.log.as_ref().filter(|_| logged || !self.held.is_empty()) {
            self.waiting.hold(&mut self.held, young());
            log.request_flush();
            self.in_doubt.retain(|_, footing| footing.until > log.settled());
        }
    }
}
