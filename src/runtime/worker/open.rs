//! An open transaction with its unanswered calls.

use std::collections::VecDeque;
use std::time::Duration;

use super::alarms::{Alarms, NO_ALARM};
use super::idle::LOOK_PAUSE;
use super::post::{LONGEST_PAUSE, STUCK};
use crate::api::{
    Account, Begin, Call, Error, Isolation, Limits, PageCharge, Reply, Request, Response, Tag,
};
use crate::base::sync::{Arc, SeqCst};
use crate::base::{Blob, Moment};
use crate::runtime::outlet::Outlet;
use crate::runtime::span::{Home, Role, Served, Surrogate, Turn};
use crate::shard::range_moved;
use crate::txn::{
    Age, Core, Cx, Digest, Handle, Local, Patience, Progress, Protocol, Step, Stop, Txn, TxnId,
};

/// There may be a hundred thousand of these, so the parts that few of them need are boxed.
pub(super) struct Open<P: Protocol> {
    pub txn: Txn<P>,
    state: P::State,
    /// Set once it has to do with other shards.
    pub role: Option<Box<Role>>,
    pub outlet: Arc<Outlet>,
    /// Who made its latest call, if that is not who began it.
    caller: Option<Account>,
    /// When the worker last asked whether it is idle and in the way.
    pub looked_at: Moment,
    /// The session's name for the transaction.
    pub name: u64,
    /// The first is the one being run.
    pub calls: VecDeque<(Tag, Request)>,
    progress: Progress,
    charge: PageCharge,
    /// The result of an autocommit call, kept while its transaction commits.
    result: Option<Box<Response>>,
    /// How often an autocommit call has been started over.
    retries: u32,
    /// Set once its outcome is decided. It then only lets go of what it holds.
    pub last_word: Option<LastWord>,
    pub activity: Activity,
    pub began: Moment,
    pub expires: Moment,
    /// What the current call last waited for.
    pub waited: Option<Box<Waited>>,
    /// The transaction's entry among the worker's alarms. It is never after its deadline.
    pub alarm: Moment,
}

/// The outcome of a transaction, which its client hears once nothing of it is in the way any more.
pub(super) struct LastWord {
    pub reply: Option<Reply>,
    /// It is a statement about the data, and so waits for the log.
    pub is_verdict: bool,
    pub committed: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Activity {
    /// It has had no call to run since then.
    Idle(Moment),
    /// It is in the worker's queue for another turn.
    Ready,
    /// It waits for another transaction to end.
    Parked,
    /// It waits until then.
    Sleeping(Moment),
}

pub(super) struct Waited {
    pub key: Blob,
    pub since: Moment,
    /// When it began to wait for this blocker, which may not be the first at the key.
    pub parked: Moment,
    pub patience: Patience,
    pub blocker: TxnId,
    pub blocker_label: Option<Arc<str>>,
}

impl<P: Protocol> Open<P> {
    pub(super) fn new(
        core: &Core<P>,
        id: TxnId,
        (outlet, name): (&Arc<Outlet>, u64),
        begin: &Begin,
        now: Moment,
    ) -> Box<Self> {
        let granted = match begin.isolation {
            Isolation::Snapshot if begin.read_only => Isolation::Snapshot,
            requested => core.protocol.grant(requested),
        };
        let lifetime = core.common.limits.lifetime;
        let age = Age::from_token(&begin.retry_token, core.common.clock.started(), now);
        let handle = Handle::new(id, begin, granted, age);
        // It is large, and this way it is built in place.
        let mut open = Box::write(
            Box::new_uninit(),
            Self {
                txn: Txn::new(handle, name == Call::AUTOCOMMIT, outlet.account.clone()),
                role: None,
                caller: None,
                looked_at: now,
                state: P::State::default(),
                outlet: outlet.clone(),
                name,
                calls: VecDeque::new(),
                progress: Progress::default(),
                charge: PageCharge::default(),
                result: None,
                retries: 0,
                last_word: None,
                activity: Activity::Idle(now),
                began: now,
                expires: now.after(begin.timeout.map_or(lifetime, |timeout| timeout.min(lifetime))),
                waited: None,
                alarm: NO_ALARM,
            },
        );
        open.txn.receipt = begin.idempotency_key.as_deref().map(Digest::of);
        open
    }

    pub(super) fn is_autocommit(&self) -> bool {
        self.txn.is_autocommit
    }

    pub(super) fn caller(&self) -> &Account {
        self.caller.as_ref().unwrap_or(&self.outlet.account)
    }

    pub(super) fn set_caller(&mut self, caller: &Account) {
        if !self.caller().is(caller) {
            caller.0.has_called_for_others.store(true, SeqCst);
            self.caller = Some(caller.clone());
        }
    }

    pub(super) fn is_in_the_way(&self) -> bool {
        self.txn.handle.was_awaited() || P::is_in_the_way(&self.state)
    }

    pub(super) fn check_idle(&self) -> Result<(), Error> {
        P::check_idle(&self.state, &self.txn.handle)
    }

    /// How long it may be idle before the worker asks whether it is in the way, if it should ask.
    pub(super) fn idle_patience(&self) -> Option<Duration> {
        P::idle_patience(&self.state)
    }

    pub(super) fn age_after_loss(&self) -> Age {
        self.txn.handle.age.after_loss(P::keys_read(&self.state))
    }

    pub(super) fn home(&mut self) -> Option<&mut Home> {
        if let Some(Role::Home(home)) = self.role.as_deref_mut() { Some(home) } else { None }
    }

    pub(super) fn surrogate(&self) -> Option<&Surrogate> {
        if let Some(Role::Surrogate(it)) = self.role.as_deref() { Some(it) } else { None }
    }

    /// Gives a turn to whatever has to do with other shards. Returns `None` if the first call is an
    /// ordinary one, or if there is nothing to do.
    fn run_across(&mut self, core: &Core<P>, local: &mut Local<P>) -> Option<Step<Response, P>> {
        let cx = Cx { core, local, txn: &mut self.txn };
        let mut turn = Turn { cx, state: &mut self.state, progress: &mut self.progress };
        if let Some(Role::Surrogate(surrogate)) = self.role.as_deref_mut() {
            match surrogate.serve(&mut turn) {
                Ok(Served::All) if self.calls.is_empty() => self.waited = None,
                Ok(Served::All) => {}
                Ok(Served::Committed) => return Some(Ok(Response::Committed)),
                Ok(Served::Finishing(request)) => {
                    self.expires = turn.cx.local.now.after(core.common.limits.lifetime);
                    self.calls.push_back((surrogate.tag(), request));
                }
                Err(stop) => return Some(Err(stop)),
            }
        }
        let (_, request) = self.calls.front()?;
        if !matches!(self.role.as_deref(), Some(Role::Home(_))) {
            let is_here = match &self.role {
                _ if turn.progress.is_located => Ok(true),
                None => Home::is_needed_for(&mut turn.cx, request).map(|is_needed| !is_needed),
                Some(_) => turn.cx.locate(request).map(|elsewhere| elsewhere.is_none()),
            };
            match is_here {
                Ok(true) => turn.progress.is_located = true,
                Ok(false) if self.role.is_some() => return Some(Err(range_moved().into())),
                Ok(false) => {
                    self.role =
                        Some(Role::Home(Home::new(&mut turn.cx, self.retries).into()).into())
                }
                Err(stop) => return Some(Err(stop)),
            }
        }
        let Some(Role::Home(home)) = self.role.as_deref_mut() else { return None };
        let step = home.run(&mut turn, request, self.calls.get(1).map(|(_, next)| next));
        // To give up on a commit that another shard has would only make its outcome unknown.
        if home.has_let_go() {
            self.expires = Moment::NEVER;
        }
        if let Ok(Response::Page { entries, .. }) = &step {
            let bytes =
                entries.iter().map(|row| size_of_val(row) + row.key.len() + row.value.len());
            self.charge.raise_to(&self.outlet.account, bytes.sum());
        }
        Some(step)
    }

    /// Gives the first call a turn. Returns `None` if there is no call.
    pub(super) fn run(
        &mut self,
        core: &Core<P>,
        local: &mut Local<P>,
    ) -> Option<Step<Response, P>> {
        local.start_turn();
        if matches!(self.calls.front(), Some((_, Request::Backup | Request::BackupWithKeys))) {
            self.expires = Moment::NEVER;
        }
        // The constant comes first, so that none of this is compiled for the other protocols.
        let is_shard = core.common.sharding.is_some();
        if P::SPANS_SHARDS
            && is_shard
            && let Some(step) = self.run_across(core, local)
        {
            return Some(step);
        }
        let autocommit = self.is_autocommit();
        let (_, request) = self.calls.front()?;
        let mut cx = Cx { core, local, txn: &mut self.txn };
        let result = match self.result.take() {
            Some(result) => *result,
            None => {
                let scans = matches!(request, Request::Scan(_));
                self.progress.page_is_cut = scans && !self.outlet.account.has_room_for_pages();
                let step = cx.run(&mut self.state, request, &mut self.progress);
                if scans {
                    self.charge.raise_to(&self.outlet.account, self.progress.page_bytes());
                }
                let may_take_memory = !request.is_commit()
                    && !matches!(step, Ok(Response::Aborted) | Err(Stop::Fail(_)));
                if may_take_memory && let Err(error) = cx.charge(&self.state) {
                    return Some(Err(error.into()));
                }
                match step {
                    Ok(result) if P::SPANS_SHARDS && is_shard => {
                        match cx.check_response(request, &result) {
                            Ok(()) => result,
                            Err(error) => return Some(Err(error.into())),
                        }
                    }
                    Ok(result) => result,
                    Err(stop) => return Some(Err(stop)),
                }
            }
        };
        if autocommit
            && !request.is_commit()
            && let Err(stop) = cx.commit(&mut self.state)
        {
            self.result = Some(Box::new(result));
            return Some(Err(stop));
        }
        Some(Ok(result))
    }

    /// Takes what it needs before its first call. If that fails, it must be ended.
    pub(super) fn start(
        &mut self,
        core: &Core<P>,
        local: &mut Local<P>,
        leads: bool,
    ) -> Result<(), Error> {
        let mut cx = Cx { core, local, txn: &mut self.txn };
        if !leads {
            cx.begin_stale()?;
        }
        cx.charge(&self.state)
    }

    /// Removes the first call, and makes its reply.
    pub(super) fn answer(&mut self, result: Result<Response, Error>) -> Option<Reply> {
        self.progress = Progress::default();
        self.waited = None;
        let charge = std::mem::take(&mut self.charge);
        let sums = matches!(result, Ok(Response::Written)).then(|| self.txn.sums.take()).flatten();
        self.calls.pop_front().map(|(tag, _)| Reply { tag, result, sums, _charge: charge })
    }

    /// Spends one turn on ending the transaction, and returns whether that was enough.
    pub(super) fn end_some(&mut self, core: &Core<P>, local: &mut Local<P>) -> bool {
        local.start_turn();
        self.home().into_iter().for_each(|home| home.close(&mut local.letters));
        Cx { core, local, txn: &mut self.txn }.end(&mut self.state)
    }

    /// Releases everything now. A transaction that was doomed between calls is ended at once,
    /// and stays here only to give its next call the reason.
    pub(super) fn end(&mut self, core: &Core<P>, local: &mut Local<P>) {
        while !self.end_some(core, local) {}
    }

    /// Aborts an autocommit attempt and sets up the next. Returns how long to pause before it.
    pub(super) fn restart(&mut self, core: &Core<P>, local: &mut Local<P>) -> Duration {
        let age = self.age_after_loss();
        self.end(core, local);
        let (old, is_expiry) = (&self.txn.handle, self.txn.is_expiry);
        let begin = Begin { label: old.label.clone(), ..Begin::default() };
        self.txn = Txn::new(
            Handle::new(old.id, &begin, old.isolation, age),
            true,
            self.txn.charge.account.clone(),
        );
        self.role.take_if(|role| matches!(**role, Role::Home(_)));
        (self.state, self.progress, self.charge) = Default::default();
        (self.result, self.waited) = (None, None);
        (self.txn.is_retry, self.txn.is_expiry) = (true, is_expiry);
        self.retries += 1;
        // No client waits for an expiry, and what is in its way may stay for long.
        if is_expiry {
            return Duration::from_millis(1 << (2 * (self.retries - 1)).min(8));
        }
        // The serial number scatters the retries of calls that keep defeating each other.
        let scatter =
            self.txn.handle.id.serial.wrapping_mul(0x9e37_79b9).rotate_right(self.retries);
        let longest_us = (1 << self.retries.min(14)) / 4;
        Duration::from_micros(scatter.checked_rem(longest_us).unwrap_or(0))
    }

    /// Moves its alarm forward if the deadline is earlier. One that rings early is just set again,
    /// so an ordinary call costs no timer work.
    pub(super) fn advance_alarm(&mut self, alarms: &mut Alarms, limits: &Limits) {
        let deadline = self.deadline(limits);
        if deadline < self.alarm {
            alarms.set(self.txn.handle.id.serial, &mut self.alarm, deadline);
        }
    }

    /// When the worker must next look at the transaction if nothing else happens.
    pub(super) fn deadline(&self, limits: &Limits) -> Moment {
        if let (Activity::Parked, Some(waited)) = (self.activity, &self.waited)
            && self.txn.handle.rank.get().is_some()
        {
            let pause = self.looked_at.since(waited.parked).clamp(STUCK, LONGEST_PAUSE);
            return self.expiry(limits).min(waited.parked.max(self.looked_at).after(pause));
        }
        let (Activity::Idle(since), false) = (self.activity, self.txn.has_ended()) else {
            return self.expiry(limits);
        };
        let pauses = [self.idle_patience(), self.caller().has_hung_up().then_some(LOOK_PAUSE)];
        let looks =
            pauses.into_iter().flatten().map(|pause| since.max(self.looked_at).after(pause));
        looks.fold(self.expiry(limits), Ord::min)
    }

    /// When what it is doing now has lasted long enough.
    pub(super) fn expiry(&self, limits: &Limits) -> Moment {
        let limit = match (self.activity, &self.waited) {
            (Activity::Idle(since), _) if self.surrogate().is_none() => since.after(limits.idle),
            (Activity::Parked, Some(waited)) => match waited.patience {
                Patience::Usual => waited.since.after(limits.wait),
                Patience::AtMost(patience) => waited.since.after(limits.wait.min(patience)),
                Patience::Endless => self.expires,
            },
            (Activity::Sleeping(until), _) => until,
            _ => self.expires,
        };
        limit.min(self.expires)
    }

    /// The error for a wait that has reached its deadline.
    pub(super) fn timed_out(&self, now: Moment) -> Option<Error> {
        let waited = self.waited.as_ref().filter(|_| self.activity == Activity::Parked)?;
        if matches!(waited.patience, Patience::Endless) {
            return None;
        }
        let took = Duration::from_millis(now.since(waited.since).as_millis() as u64);
        let why = format!(
            "the other transaction was still open after {}",
            humantime::format_duration(took)
        );
        Some(Error::aborted(super::WAIT_TIMEOUT, &waited.key, waited.blocker_label.clone(), why))
    }
}

#[cfg(all(test, not(feature = "race-tests")))]
mod tests {
    use super::*;
    use crate::protocol::{Visitor, visit_each};

    struct Sizes;

    impl Visitor for Sizes {
        fn visit<P: Protocol>(&mut self) {
            let sizes = (size_of::<Open<P>>(), size_of::<Handle<P::Shared>>());
            assert!(sizes.0 <= 1280 && sizes.1 <= 304, "{} has {sizes:?}", P::NAME);
            assert!(crate::txn::Rec::<P>::HEADER_BYTES <= 82, "{} has larger records", P::NAME);
        }
    }

    /// The allocator's next sizes are a fifth larger, and a transaction is charged 2 KiB in all.
    #[test]
    fn transactions_and_records_are_no_larger_than_their_charges() {
        visit_each(&mut Sizes);
    }
}
