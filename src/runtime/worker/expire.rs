//! Starting a transaction for each key whose time is up. One worker does this for all keys.
//!
//! It goes over the overdue keys in the order of their dates, a few in each step, so however many
//! expire at once, calls are served in between. A key whose transaction has to wait holds up no
//! other. From time to time it starts over, and so meets again the keys whose transactions failed.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Activity, Open, Worker};
use crate::api::{Account, Begin, Call, Read, Request, Tag};
use crate::base::sync::Arc;
use crate::base::{Blob, Moment};
use crate::runtime::outlet::Outlet;
use crate::runtime::stepper::Next;
use crate::store::Due;
use crate::txn::{Protocol, TxnId};

const KEYS_PER_STEP: usize = if cfg!(test) { 2 } else { 64 };
/// The most of its transactions that may wait at once. A further one gives up instead.
const MOST_WAITING: usize = if cfg!(test) { 8 } else { 4096 };
/// Having caught up, it rests this long, so that keys gather.
const REST: Duration = Duration::from_millis(10);
/// The least time between catching up from the first key and starting over.
const START_OVER_PAUSE: Duration = Duration::from_millis(500);
/// The wall clock may be set forward, so no sleep is longer than this.
const LONGEST_SLEEP: Duration = Duration::from_millis(500);

pub(super) struct Expirer {
    outlet: Arc<Outlet>,
    begin: Begin,
    /// The last key that it has come to.
    passed: Option<Due>,
    /// It does nothing before then.
    rests_until: Moment,
    /// `None` until it has caught up.
    starts_over: Option<Moment>,
    /// The transactions that had to wait, by key. Some may have ended since.
    waiting: BTreeMap<Blob, u64>,
}

impl Expirer {
    pub(super) fn new(account: Account) -> Self {
        Self {
            outlet: Arc::new(Outlet {
                session: 0,
                account,
                is_stale: false,
                sink: Arc::new(|_| {}),
            }),
            begin: Begin { label: Some("expiry".into()), ..Begin::default() },
            passed: None,
            rests_until: Moment::default(),
            starts_over: None,
            waiting: BTreeMap::new(),
        }
    }
}

impl<P: Protocol> Worker<P> {
    /// How long it is until there is a key to expire, if there will be one.
    fn time_to_expiry(&self) -> Option<Duration> {
        let (expirer, common) = (self.expirer.as_ref()?, &self.core.common);
        let due = self.core.store.expiries.earliest()?.passes_in(common.clock.date());
        (common.failure().is_none() && common.leads())
            .then(|| due.max(expirer.rests_until.since(self.local.now)))
    }

    pub(super) fn next_expiry(&self) -> Next {
        match self.time_to_expiry() {
            None => Next::OnMessage,
            Some(Duration::ZERO) if self.guest_keys.is_none() => Next::Now,
            Some(time) => Next::After(time.min(LONGEST_SLEEP)),
        }
    }

    /// A guest has calls to answer, and leaves this to the worker's own thread.
    pub(super) fn expire_keys(&mut self) {
        if self.guest_keys.is_some() || self.time_to_expiry() != Some(Duration::ZERO) {
            return;
        }
        let Some(mut expirer) = self.expirer.take() else { return };
        let (now, date) = (self.local.now, self.core.common.clock.date());
        if expirer.starts_over.take_if(|moment| *moment <= now).is_some() {
            expirer.passed = None;
            expirer.waiting.retain(|_, serial| self.open.contains_key(serial));
        }
        let overdue =
            self.core.store.expiries.overdue(date, expirer.passed.as_ref(), KEYS_PER_STEP);
        if overdue.len() < KEYS_PER_STEP {
            expirer.rests_until = now.after(REST);
            expirer.starts_over.get_or_insert(now.after(START_OVER_PAUSE));
        }
        for (date, key) in overdue {
            self.expire(&mut expirer, key.clone());
            expirer.passed = Some((date, key));
        }
        self.expirer = Some(expirer);
    }

    /// The transaction takes no slot, so that keys expire at the limit on open transactions too.
    fn expire(&mut self, expirer: &mut Expirer, key: Blob) {
        if expirer.waiting.get(&key).is_some_and(|serial| self.open.contains_key(serial)) {
            return;
        }
        self.last_serial += 1;
        let (outlet, serial) = (&expirer.outlet, self.last_serial);
        let id = TxnId { worker: self.local.worker, serial };
        let mut open =
            Open::new(&self.core, id, (outlet, Call::AUTOCOMMIT), &expirer.begin, self.local.now);
        open.txn.is_expiry = true;
        self.open.insert(serial, open);
        let read = Read { keys: vec![key.clone()], for_update: true, unchecked: false };
        self.enqueue(serial, outlet, Tag::default(), Request::Read(read));
        match self.open.get(&serial).map(|open| open.activity) {
            None => {}
            Some(Activity::Parked | Activity::Sleeping(_))
                if expirer.waiting.len() >= MOST_WAITING =>
            {
                self.interrupt(serial, "too many keys wait to expire");
            }
            Some(_) => _ = expirer.waiting.insert(key, serial),
        }
    }
}
