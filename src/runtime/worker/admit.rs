//! The way in: matching calls to transactions, and beginning new ones.

use humantime::format_duration;

use super::outbox::Footing;
use super::{Activity, Open, Worker};
use crate::api::{Begin, Call, Error, ErrorKind, Isolation, Limits, Reply, Request, Response, Tag};
use crate::base::sync::Arc;
use crate::base::{Blob, Lsn};
use crate::runtime::outlet::Outlet;
use crate::txn::{Digest, Kept, Protocol, TxnId, check};

/// How many calls, and how many keys of each, are fetched into the cache ahead of their turn.
const WARMED_CALLS: usize = 64;
const WARMED_KEYS: usize = 256;

impl<P: Protocol> Worker<P> {
    pub(super) fn admit_all(&mut self, outlet: &Arc<Outlet>, calls: Vec<Call>) {
        self.outbox.expect(calls.len());
        let mut calls = calls.into_iter();
        while calls.len() > 0 {
            let mut warmer = self.core.store.warmer();
            for call in calls.as_slice().iter().take(WARMED_CALLS) {
                call.request.keys().take(WARMED_KEYS).for_each(|key| warmer.add(key));
            }
            drop(warmer);
            calls.by_ref().take(WARMED_CALLS).for_each(|call| self.admit(outlet, call));
        }
    }

    #[inline]
    pub(super) fn admit(&mut self, outlet: &Arc<Outlet>, mut call: Call) {
        if let Err(error) = check_call(&call, outlet, &self.core.common.limits) {
            call.request = Request::Reject(error);
        }
        let is_named = call.txn != Call::AUTOCOMMIT;
        let mut known = is_named.then(|| self.names.get(outlet.session, call.txn)).flatten();
        // An abort does not queue behind a call that waits, unless a commit was sent first.
        if let Some(serial) = known
            && matches!(call.request, Request::Abort)
            && !self.open[&serial].calls.is_empty()
            && self.open[&serial].last_word.is_none()
        {
            self.interrupt(serial, "its client aborted it");
            known = known.filter(|serial| self.open.contains_key(serial));
        }
        match known {
            Some(serial) => self.enqueue(serial, outlet, call.tag, call.request),
            None => self.admit_first(outlet, call),
        }
    }

    /// Takes a call whose transaction is not open.
    fn admit_first(&mut self, outlet: &Arc<Outlet>, Call { tag, txn: name, request }: Call) {
        // Only a leader's receipts are complete, and only its word on a missing one counts.
        if request.has_idempotency_key() && !self.core.common.leads() {
            return self.outbox.send_last(
                outlet,
                name,
                Reply::new(tag, Err(Error::leader_changed())),
                None,
            );
        }
        if let Some((duplicate, lsn)) = self.duplicate_of(&request, None) {
            let footing = Some(Footing { until: lsn, epoch: self.core.common.epoch_over(lsn) });
            return self.outbox.send_last(outlet, name, Reply::new(tag, Ok(duplicate)), footing);
        }
        let is_kept_elsewhere = self.is_kept_elsewhere(&request);
        let result = match (request, name) {
            (Request::Abort, _) | (Request::Validate, Call::AUTOCOMMIT) => Ok(Response::Aborted),
            (Request::Reject(error), _) => Err(error),
            (Request::Commit, Call::AUTOCOMMIT) => Ok(Response::Committed),
            (Request::Forget(keys), Call::AUTOCOMMIT) => self.forget(&keys),
            (Request::Begin(_), Call::AUTOCOMMIT) => {
                Err(Error::invalid("a transaction on a session needs a txn_id other than 0"))
            }
            (Request::Begin(begin), _) => {
                let begun = self.begin(outlet, name, &begin);
                let level = |serial| Response::Begun(self.open[&serial].txn.handle.isolation);
                let result = begun.clone().map(level);
                if P::SPANS_SHARDS
                    && is_kept_elsewhere
                    && let Ok(serial) = begun
                {
                    return self.ask_keeper(serial, (tag, Request::Begin(begin)), result);
                }
                return self.outbox.send(outlet, Reply::new(tag, result));
            }
            (request, Call::AUTOCOMMIT) => match self.begin(outlet, name, &Begin::default()) {
                Ok(serial) => return self.enqueue(serial, outlet, tag, request),
                Err(error) => Err(error),
            },
            (request, _) if P::SPANS_SHARDS && is_kept_elsewhere => {
                match self.begin(outlet, name, &Begin::default()) {
                    Ok(serial) => {
                        return self.ask_keeper(serial, (tag, request), Err(self.not_found()));
                    }
                    Err(error) => Err(error),
                }
            }
            _ => Err(self.not_found()),
        };
        self.outbox.send_last(outlet, name, Reply::new(tag, result), None);
    }

    /// If a commit has used the idempotency key of `request`, the answer to it and that commit's log
    /// record. `begun_with` is the key that its transaction was given at the begin.
    pub(super) fn duplicate_of(
        &self,
        request: &Request,
        begun_with: Option<Digest>,
    ) -> Option<(Response, Lsn)> {
        let key = match request {
            Request::Begin(begin) => Digest::of(begin.idempotency_key.as_ref()?),
            Request::CommitOnce(key) | Request::WriteOnce { key, .. } => Digest::of(key),
            Request::Commit => begun_with?,
            _ => return None,
        };
        let Kept { wrote: first_wrote, lsn, .. } =
            self.core.common.receipts.find(key, self.local.now)?;
        let answer = match request {
            Request::Begin(_) => Response::DuplicateBegin { first_wrote },
            Request::WriteOnce { .. } => Response::DuplicateWrite { first_wrote },
            _ => Response::Duplicate { first_wrote },
        };
        Some((answer, lsn))
    }

    /// Nothing is lost if this does not last, so the answer waits for no flush.
    fn forget(&mut self, keys: &[Blob]) -> Result<Response, Error> {
        let common = &self.core.common;
        if let Some(log) = common.log.as_deref().filter(|log| log.duty().is_some()) {
            self.local.logged = true;
            common.receipts.forget(keys, self.local.now, log)?;
        }
        Ok(Response::Written)
    }

    pub(super) fn begin(
        &mut self,
        outlet: &Arc<Outlet>,
        name: u64,
        begin: &Begin,
    ) -> Result<u64, Error> {
        let (leads, snapshot) = (
            self.core.common.leads(),
            outlet.is_stale.then(|| Begin {
                read_only: true,
                isolation: Isolation::Snapshot,
                ..begin.clone()
            }),
        );
        if !leads && snapshot.is_none() {
            return Err(Error::leader_changed());
        }
        let stronger = self.in_place_of_snapshot(begin);
        let begin = snapshot.as_ref().or(stronger.as_ref()).unwrap_or(begin);
        self.take_slot(&outlet.account)?;
        self.last_serial += 1;
        let serial = self.last_serial;
        let id = TxnId { worker: self.local.worker, serial };
        let mut open = Open::new(&self.core, id, (outlet, name), begin, self.local.now);
        open.txn.finds_log_stopped = self.core.common.failure().is_some();
        if let Err(error) = open.start(&self.core, &mut self.local, leads) {
            open.end(&self.core, &mut self.local);
            self.free_slot(&outlet.account);
            return Err(error);
        }
        if !open.is_autocommit() {
            self.names.insert(outlet.session, name, serial);
        }
        self.young.add(open.began);
        let limits = &self.core.common.limits;
        open.alarm = self.alarms.share(open.began.after(limits.idle.min(limits.lifetime)));
        open.advance_alarm(&mut self.alarms, limits);
        self.open.insert(serial, open);
        Ok(serial)
    }

    /// Each shard would have a snapshot of its own, so a writer gets the next stronger level.
    fn in_place_of_snapshot(&mut self, begin: &Begin) -> Option<Begin> {
        let is_meant = begin.isolation == Isolation::Snapshot && !begin.read_only;
        let sharding = self.core.common.sharding.as_ref().filter(|_| is_meant)?;
        sharding.placement.refresh(&mut self.local.view);
        let stronger = || Begin { isolation: Isolation::Serializable, ..begin.clone() };
        self.local.view.is_divided.then(stronger)
    }

    #[inline]
    pub(super) fn enqueue(&mut self, serial: u64, outlet: &Outlet, tag: Tag, request: Request) {
        let Some(open) = self.open.get_mut(&serial) else { return };
        open.set_caller(&outlet.account);
        if open.calls.capacity() == 0 {
            // Most transactions never have a second call waiting.
            open.calls.reserve_exact(1);
        }
        open.calls.push_back((tag, request));
        if matches!(open.activity, Activity::Idle(_)) {
            self.drive(serial);
        }
    }

    /// Aborts the session's transactions, except those whose commit has arrived.
    pub(super) fn close_session(&mut self, outlet: &Outlet) {
        for serial in self.names.of(outlet.session) {
            const WHY: &str = "its session closed";
            if let Some(commit) = self.queued_commit(serial) {
                self.refuse_calls(serial, commit + 1, &ended(WHY));
            }
            self.interrupt(serial, WHY);
        }
    }

    /// Starts to end a transaction now, unless it has a commit to run.
    pub(super) fn interrupt(&mut self, serial: u64, why: &str) {
        if self.queued_commit(serial).is_none() {
            self.refuse_calls(serial, 0, &ended(why));
            self.fail(serial, ended(why));
        }
    }

    fn queued_commit(&self, serial: u64) -> Option<usize> {
        let calls = &self.open.get(&serial)?.calls;
        calls.iter().position(|(_, request)| request.is_commit())
    }

    /// Makes the queued calls from position `from` on fail, so that none begins a transaction.
    pub(super) fn refuse_calls(&mut self, serial: u64, from: usize, error: &Error) {
        let Some(open) = self.open.get_mut(&serial) else { return };
        for (_, request) in open.calls.iter_mut().skip(from) {
            *request = Request::Reject(error.clone());
        }
    }

    pub(super) fn not_found(&self) -> Error {
        let limits = &self.core.common.limits;
        let (idle, lifetime) = (format_duration(limits.idle), format_duration(limits.lifetime));
        let message = format!(
            "the transaction is unknown, finished or expired (one expires after {idle} idle, \
             after {lifetime} in all, at its own timeout, or when a limit is reached and its \
             client holds the most)"
        );
        Error::new(ErrorKind::NotFound, message)
    }
}

fn check_call(
    Call { txn, request, .. }: &Call,
    outlet: &Outlet,
    limits: &Limits,
) -> Result<(), Error> {
    check(request, limits)?;
    if matches!(request, Request::WriteOnce { .. }) && *txn != Call::AUTOCOMMIT {
        return Err(Error::invalid(
            "only a one-call write takes an idempotency key; give a transaction's key to its begin or commit",
        ));
    }
    if outlet.is_stale && request.has_idempotency_key() {
        return Err(Error::invalid("a stale read takes no idempotency key"));
    }
    Ok(())
}

fn ended(why: &str) -> Error {
    Error::new(ErrorKind::NotFound, format!("the transaction is finished: {why}"))
}
