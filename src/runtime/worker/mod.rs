//! A worker: one thread's share of the open transactions, run as a step machine.
//!
//! [`Stepper::step`] takes whatever messages are waiting, runs each call as far as it will go,
//! and sends the replies in one batch. It never blocks. A call that must wait is *parked* and
//! costs nothing until the transaction it waits for ends or its deadline passes. A thread calls
//! `step` from the worker's [`Seat`](super::seat::Seat); a test calls it directly and so decides every
//! interleaving.

mod admit;
mod alarms;
mod drive;
mod expire;
mod idle;
mod inspect;
mod names;
mod open;
mod outbox;
mod post;
mod serials;
mod shed;
mod slow;
mod young;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use alarms::{Alarms, NO_ALARM};
use expire::Expirer;
use names::Names;
use open::{Activity, Open};
use outbox::Outbox;
use serials::BySerial;
use slow::SlowLog;
use young::Young;

use crate::api::{Config, Error};
use crate::base::sync::Arc;
use crate::base::{Moment, Token};
use crate::runtime::hub::Hub;
use crate::runtime::inbox::Message;
use crate::runtime::outlet::Outlet;
use crate::runtime::stepper::{Next, Stepper};
use crate::shard::{LinkId, PartId};
use crate::store::Reach;
use crate::txn::{Core, Local, Protocol, Rec, TxnId};

const DEADLOCK: &str = "deadlock";
const WAIT_TIMEOUT: &str = "wait-timeout";

/// How often a worker with nothing else to do looks at garbage that is still in use.
const COLLECTION_PAUSE: Duration = Duration::from_millis(100);
/// The records looked at in a step, on top of those that the step itself added.
const COLLECTION_RECORDS: usize = 64;

/// What a guest may do before the worker's own thread takes over.
const GUEST_KEYS: usize = 4096;
const GUEST_STEPS: usize = 32;

pub(crate) struct Worker<P: Protocol> {
    core: Arc<Core<P>>,
    hub: Arc<Hub>,
    local: Local<P>,
    /// The open transactions, by serial number.
    open: BySerial<Box<Open<P>>>,
    names: Names,
    /// The serial numbers of the surrogates, and where their replies go.
    surrogates: BTreeMap<(LinkId, PartId), u64>,
    outlets: BTreeMap<LinkId, Arc<Outlet>>,
    last_serial: u64,
    ready: VecDeque<u64>,
    alarms: Alarms,
    batch: Vec<Message>,
    /// Those of the messages in the batch, which last until its replies have left.
    tokens: Vec<Token>,
    outbox: Outbox,
    slow: SlowLog,
    young: Young,
    /// Only one worker has it.
    expirer: Option<Box<Expirer>>,
    /// Slots that it has freed or taken ahead in this step, which other workers count as open.
    spare_slots: usize,
    /// The length of the collector's queue after the last collection.
    uncollected: usize,
    /// It asks for no snapshot to be given up before then.
    next_unpin: Moment,
    /// While a guest runs the worker, how many more keys it may touch.
    guest_keys: Option<usize>,
    has_stopped: bool,
    collects_each_step: bool,
}

impl<P: Protocol> Worker<P> {
    pub(crate) fn new(core: Arc<Core<P>>, hub: Arc<Hub>, index: usize, config: &Config) -> Self {
        Self {
            local: Local::new(index),
            open: BySerial::default(),
            names: Names::default(),
            surrogates: BTreeMap::new(),
            outlets: BTreeMap::new(),
            last_serial: 0,
            ready: VecDeque::new(),
            alarms: Alarms::default(),
            batch: Vec::new(),
            tokens: Vec::new(),
            outbox: Outbox::new(core.common.log.clone(), hub.held.clone()),
            slow: SlowLog::new(config.slow_transaction),
            expirer: (index == TxnId::EXPIRER.worker)
                .then(|| Box::new(Expirer::new(core.common.accounts.open()))),
            young: Young::default(),
            spare_slots: 0,
            uncollected: 0,
            next_unpin: Moment::default(),
            guest_keys: None,
            has_stopped: false,
            collects_each_step: true,
            core,
            hub,
        }
    }

    /// Returns false after the last message.
    fn read_inbox(&mut self) -> bool {
        let mut batch = std::mem::take(&mut self.batch);
        self.hub.inboxes[self.local.worker].take(&mut batch);
        let mut running = true;
        for message in batch.drain(..) {
            match message {
                Message::Calls(outlet, calls) => self.admit_all(&outlet, calls),
                Message::Letters(letters) if P::SPANS_SHARDS => {
                    letters.into_iter().for_each(|it| self.take_letter(it))
                }
                Message::Letters(_) => {}
                Message::Close(outlet) => self.close_session(&outlet),
                Message::HungUp(gone) => self.watch_abandoned(&gone),
                Message::Wake(serial) => self.wake(serial),
                Message::List(most, answer) => _ = answer.send(self.list(most)),
                Message::Abort(serial, answer) => _ = answer.send(self.abort(serial)),
                Message::Shed(greedy, shortage) => self.shed(&greedy, shortage),
                Message::Unpin(time) => self.unpin(time),
                Message::Depose(token) => {
                    self.depose();
                    self.tokens.push(token);
                }
                Message::Run(chore) => chore(),
                Message::Stop => running = false,
            }
        }
        self.batch = batch;
        running
    }

    fn wake(&mut self, serial: u64) {
        let Some(open) = self.open.get_mut(&serial) else { return };
        match open.activity {
            Activity::Parked | Activity::Sleeping(_) => {
                open.txn.handle.stop_waiting();
                open.activity = Activity::Ready;
                self.ready.push_back(serial);
            }
            Activity::Idle(_) if open.txn.handle.doomed().is_some() => {
                open.end(&self.core, &mut self.local)
            }
            Activity::Idle(_) | Activity::Ready => {}
        }
    }

    fn ring_alarms(&mut self) {
        let now = self.local.now;
        if let Some(shared) = self.alarms.take_shared(now) {
            for (serial, open) in self.open.iter_mut().filter(|(_, open)| open.alarm == shared) {
                self.alarms.set(*serial, &mut open.alarm, shared);
            }
        }
        while let Some(serial) = self.alarms.pop(now) {
            let Some(open) = self.open.get_mut(&serial) else { continue };
            open.alarm = NO_ALARM;
            if open.deadline(&self.core.common.limits) > now {
                self.set_alarm(serial);
            } else if P::SPANS_SHARDS
                && open.activity == Activity::Parked
                && open.expiry(&self.core.common.limits) > now
            {
                self.wound_younger(serial);
            } else if let Some(error) = open.timed_out(now) {
                self.fail(serial, error);
            } else if matches!(open.activity, Activity::Sleeping(_)) && open.expires > now {
                self.wake(serial);
                self.set_alarm(serial);
            } else if open.expiry(&self.core.common.limits) > now {
                self.look_at_idle(serial);
            } else {
                self.core.common.stats[self.local.worker].expired.add(1);
                self.fail(serial, self.not_found());
            }
        }
    }

    fn set_alarm(&mut self, serial: u64) {
        let Some(open) = self.open.get_mut(&serial) else { return };
        open.advance_alarm(&mut self.alarms, &self.core.common.limits);
    }

    fn send_wakes(&mut self) {
        while let Some(id) = self.local.woken.pop() {
            if id.worker == self.local.worker {
                self.wake(id.serial);
            } else {
                // A worker that has stopped has no transaction left to wake.
                let _ = self.hub.inboxes[id.worker].send(Message::Wake(id.serial));
            }
        }
    }

    fn time_commits(&mut self) {
        if !self.outbox.commits.is_empty() {
            let (now, stats) =
                (self.core.common.clock.now(), &self.core.common.stats[self.local.worker]);
            self.outbox
                .commits
                .drain(..)
                .for_each(|began| stats.commit_latency.record(now.since(began)));
        }
    }

    fn publish_usage(&mut self) {
        self.local.usage.stored += std::mem::take(&mut self.local.collector.stored_bytes);
        self.core.common.memory.publish(&mut self.local.usage);
    }

    fn stop(&mut self) {
        self.serials().into_iter().for_each(|serial| self.end_now(serial, &Error::stopping()));
    }

    /// An idle transaction stays, with nothing in its hands, to tell its next call why it ended.
    fn depose(&mut self) {
        for serial in self.serials() {
            match self.open.get_mut(&serial) {
                Some(open)
                    if matches!(open.activity, Activity::Idle(_)) && open.surrogate().is_none() =>
                {
                    open.txn.handle.doom(Error::leader_changed);
                    open.end(&self.core, &mut self.local);
                }
                _ => self.end_now(serial, &Error::leader_changed()),
            }
        }
    }

    /// Oldest first.
    fn serials(&self) -> Vec<u64> {
        let mut serials = Vec::from_iter(self.open.keys().copied());
        serials.sort_unstable();
        serials
    }

    fn end_now(&mut self, serial: u64, error: &Error) {
        self.refuse_calls(serial, 0, error);
        self.fail(serial, error.clone());
        while self.open.contains_key(&serial) {
            self.wind_up(serial);
        }
    }
}

impl<P: Protocol> Stepper for Worker<P> {
    fn host_guest(&mut self) -> Next {
        self.guest_keys = Some(GUEST_KEYS);
        let mut steps = 0..GUEST_STEPS;
        let mut next = self.step();
        while next == Next::Now && self.guest_keys > Some(0) && steps.next().is_some() {
            next = self.step();
        }
        self.guest_keys = None;
        self.local.collector.hand_over();
        next
    }

    fn step(&mut self) -> Next {
        if self.has_stopped {
            return Next::Never;
        }
        self.local.now = self.core.common.clock.now();
        let pinned = crate::store::pin();
        self.ring_alarms();
        let running = self.read_inbox();
        // After the last message there is no later step to leave anything to.
        self.guest_keys.take_if(|_| !running);
        self.send_wakes();
        for _ in 0..self.ready.len() {
            if let Some(serial) = self.ready.pop_front() {
                self.drive(serial);
            }
        }
        if running {
            self.expire_keys();
        } else {
            self.stop();
        }
        drop(pinned);
        self.send_wakes();
        self.send_letters();
        self.ask_for_room();
        self.return_slots();
        self.publish_usage();
        self.time_commits();
        let (logged, common) = (std::mem::take(&mut self.local.logged), &self.core.common);
        self.outbox.flush(logged, || (self.local.worker, self.young.count(self.local.now)));
        if logged && common.log.is_none() && common.feed.is_followed() {
            common.feed.ring();
        }
        self.tokens.clear();
        self.has_stopped = !running;
        if !running {
            return Next::Never;
        }
        let collection = if self.collects_each_step { self.collect() } else { Next::OnMessage };
        if collection != Next::Now && self.guest_keys.is_none() {
            self.local.collector.hand_over();
        }
        let chores = collection.min(self.next_expiry());
        match self.alarms.next().filter(|_| !self.open.is_empty()) {
            _ if !self.ready.is_empty() => Next::Now,
            Some(alarm) => chores.min(Next::After(alarm.since(self.local.now))),
            None => chores,
        }
    }

    fn collect(&mut self) -> Next {
        let Core { common, protocol, store } = &*self.core;
        let collector = &mut self.local.collector;
        let reach @ Reach { horizon, latest, .. } = common.reach();
        let forget = |record: &Rec<P>| protocol.forget(record, horizon);
        let most = collector.len().saturating_sub(self.uncollected) + COLLECTION_RECORDS;
        let done = collector.collect(store, reach, most, forget);
        self.uncollected = collector.len();
        let protocol_is_clean = protocol.collect(self.local.worker, horizon);
        self.publish_usage();
        // What a stopped log has lost stays, whichever snapshots are given up.
        if !reach.is_final {
            self.watch_history((horizon, latest));
        }
        if done > most / 2 && self.local.collector.has_due(reach) {
            Next::Now
        } else if done > 0 || self.uncollected > 0 || !protocol_is_clean {
            Next::After(COLLECTION_PAUSE)
        } else {
            self.local.collector.rest();
            Next::OnMessage
        }
    }

    #[cfg(test)]
    fn collect_only_when_told(&mut self) {
        self.collects_each_step = false;
    }
}
