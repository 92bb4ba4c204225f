//! The engine's parts, assembled but with no thread to run them.

use crossbeam_utils::CachePadded;

use super::held::Settler;
use super::hub::Hub;
use super::janitor::Janitor;
use super::load::{Loaded, Replicated};
use super::stepper::Stepper;
use super::worker::Worker;
use crate::api::{Account, Accounts, Config, Error, HotKey, Settings, Status, Watch};
use crate::base::sync::{Arc, Relaxed};
use crate::base::{Blob, Clock, Date};
use crate::log::{Disk, Feed, History, RedoLog, Source};
use crate::protocol::{self, Visitor};
use crate::rules::{RuleBook, Table};
use crate::shard::{ShardId, Sharding};
use crate::store::{Loader, Refill, Timeline};
use crate::txn::{
    Classed, Common, Core, Labels, Memory, Mirror, Protocol, Receipts, StoreMirror, WorkerStats,
    check_range,
};
use crate::watch::{Dispatcher, Leg, LegWatcher, Watcher, Watches};

/// Each part does a bounded piece of work when asked and never blocks on another.
pub(crate) struct Machine {
    pub shared: Shared,
    pub workers: Vec<Box<dyn Stepper>>,
    pub settler: Option<Settler>,
    pub janitor: Janitor,
    pub dispatcher: Dispatcher,
    /// Only a replica has it.
    pub mirror: Option<Box<dyn Mirror>>,
}

/// The parts that any thread may use.
#[derive(Clone)]
pub(crate) struct Shared {
    pub common: Arc<Common>,
    pub hub: Arc<Hub>,
    pub core: Arc<dyn AnyCore>,
    /// `None` when durability is off, and on a replica, which looks after its own files.
    pub log: Option<Arc<RedoLog>>,
    pub watches: Arc<Watches>,
    counters: &'static [&'static str],
}

/// A [`Core`] with its protocol's type erased.
pub(crate) trait AnyCore: Source {
    fn class_of(&self, rules: &Table, key: &[u8]) -> Option<Classed>;

    fn reconfigure(&self, config: &Config) -> Result<(), Error>;

    /// Gives back the room that the indexes no longer need.
    fn shrink(&self);

    fn middle_key(&self) -> Option<Blob>;
    fn expiring_keys(&self) -> usize;

    fn earliest_expiry(&self) -> Option<Date>;

    /// Describes whatever is left that only open transactions should need.
    #[cfg(test)]
    fn leftovers(&self) -> Vec<String>;
}

impl<P: Protocol> AnyCore for Core<P> {
    fn class_of(&self, rules: &Table, key: &[u8]) -> Option<Classed> {
        self.protocol.class_of(rules, key, self.common.clock.now())
    }

    fn reconfigure(&self, config: &Config) -> Result<(), Error> {
        self.protocol.reconfigure(&Settings::new(config))
    }

    fn shrink(&self) {
        self.store.shrink();
    }

    fn middle_key(&self) -> Option<Blob> {
        self.store.ordered.middle_key()
    }

    fn expiring_keys(&self) -> usize {
        self.store.expiries.len()
    }

    fn earliest_expiry(&self) -> Option<Date> {
        self.store.expiries.earliest()
    }

    #[cfg(test)]
    fn leftovers(&self) -> Vec<String> {
        Core::leftovers(self)
    }
}

/// The outside world: `disk` is `None` when durability is off.
#[derive(Clone)]
pub(crate) struct World {
    pub disk: Option<Arc<dyn Disk>>,
    pub clock: Arc<dyn Clock>,
    /// The shard that this engine is a replica of, if it is one.
    pub shard: Option<ShardId>,
}

/// Assembles a machine when it meets the configured protocol.
struct Assembler<'a, 'r> {
    config: &'a Config,
    world: World,
    replicated: Option<Replicated<'r>>,
    machine: Option<Result<Machine, Error>>,
}

impl Visitor for Assembler<'_, '_> {
    fn visit<P: Protocol>(&mut self) {
        if P::NAME == self.config.protocol {
            self.machine = Some(Machine::assemble::<P>(
                self.config,
                self.world.clone(),
                self.replicated.take(),
            ));
        }
    }
}

impl Machine {
    /// Recovers the stored data under the configured protocol.
    pub(crate) fn open(config: &Config, world: World) -> Result<Self, Error> {
        Self::open_with(config, world, None)
    }

    /// With `replicated`, the data and the log come from there instead of from the world's disk.
    pub(crate) fn open_with(
        config: &Config,
        world: World,
        replicated: Option<Replicated>,
    ) -> Result<Self, Error> {
        protocol::find(config)?;
        let mut assembler = Assembler { config, world, replicated, machine: None };
        protocol::visit_each(&mut assembler);
        assembler.machine.expect("the protocol was found among those that are visited")
    }

    fn assemble<P: Protocol>(
        config: &Config,
        world: World,
        replicated: Option<Replicated>,
    ) -> Result<Self, Error> {
        let (protocol, is_replica) = (P::new(&Settings::new(config))?, replicated.is_some());
        let mut loader = Loader::new();
        let Frame { common, hub, log, settler, watches } =
            Frame::load(config, world, replicated, &mut loader)?;
        let store = loader.finish();
        common.stats[0].keys.add(store.len() as i64);
        let core = Arc::new(Core { common: common.clone(), protocol, store });
        let worker = |index| Worker::new(core.clone(), hub.clone(), index, config);
        let workers = (0..config.workers.get()).map(|index| Box::new(worker(index)) as _).collect();
        let dispatcher = Dispatcher::new(watches.clone(), core.clone(), config);
        let mirror = is_replica.then(|| Box::new(StoreMirror::new(core.clone())) as _);
        let shared = Shared { common, hub, core, log, watches, counters: P::COUNTERS };
        let janitor = Janitor::new(shared.clone(), config.release_memory);
        Ok(Self { shared, workers, settler, janitor, dispatcher, mirror })
    }
}

/// The parts that are the same under every protocol.
struct Frame {
    common: Arc<Common>,
    hub: Arc<Hub>,
    log: Option<Arc<RedoLog>>,
    settler: Option<Settler>,
    watches: Arc<Watches>,
}

impl Frame {
    /// The stored keys go to `loader`.
    fn load(
        config: &Config,
        world: World,
        replicated: Option<Replicated>,
        loader: &mut dyn Refill,
    ) -> Result<Self, Error> {
        let Loaded { loader, table, map, receipts, log, replicated, expired_keys, .. } =
            Loaded::from(config, &world, replicated, loader)?;
        let data_bytes = loader.data_bytes();
        let ((log, flusher), workers) = (log.unzip(), config.workers.get());
        let (any_log, history) = match (replicated, log.clone()) {
            (Some((log, history)), _) => (Some(log), history),
            (None, Some(log)) => {
                (Some(log.clone() as _), History { feed: log.feed.clone(), log: Some(log) })
            }
            (None, None) => {
                let feed = Arc::new(Feed::in_memory(config.watch_history_bytes));
                (None, History { feed, log: None })
            }
        };
        let receipts = Receipts::new(&config.limits, receipts);
        let hub = Arc::new(Hub::new(workers));
        let sharding = world.shard.map(|shard| Arc::new(Sharding::new(shard)));
        sharding.iter().for_each(|sharding| sharding.placement.restart_at(map.clone()));
        let common = Arc::new(Common {
            limits: config.limits.clone(),
            clock: world.clock,
            timeline: Timeline::new(workers),
            log: any_log,
            feed: history.feed.clone(),
            sharding,
            rules: RuleBook::new(table),
            memory: Memory::new(config.limits.memory_bytes, data_bytes, receipts.bytes.clone()),
            receipts,
            accounts: Accounts::new(config.limits.memory_bytes, Hub::on_hang_up(&hub)),
            labels: Labels::new(),
            stats: (0..=workers).map(|_| CachePadded::default()).collect(),
        });
        common.stats[0].expired_keys.add(expired_keys as i64);
        let settler =
            flusher.map(|flusher| Settler::new(flusher, hub.held.clone(), common.clock.clone()));
        let watches = Arc::new(Watches::new(history, config.limits.watches));
        Ok(Self { common, hub, log, settler, watches })
    }
}

impl Shared {
    pub(crate) fn watch(&self, account: &Account, watch: &Watch) -> Result<Watcher, Error> {
        check_range(&watch.start, &watch.end, &self.common.limits)?;
        self.watches.open(account, watch)
    }

    pub(crate) fn watch_leg(&self, account: &Account, leg: &Leg) -> Result<LegWatcher, Error> {
        check_range(&leg.watch.start, &leg.watch.end, &self.common.limits)?;
        let alone = || Error::precondition("a single server is no shard");
        let sharding = self.common.sharding.as_ref().ok_or_else(alone)?;
        LegWatcher::open(&self.watches, sharding, account, leg)
    }

    pub(crate) fn hot_keys(&self, most: usize) -> Vec<HotKey> {
        let (mut keys, rules) =
            (self.hub.contention.hottest(most, self.common.clock.now()), self.common.rules.get());
        for hot in &mut keys {
            let classed = self.core.class_of(&rules.current, &hot.key);
            (hot.class, hot.reason) = classed.map(|found| (found.class, found.reason)).unzip();
        }
        keys
    }

    pub(crate) fn status(&self) -> Status {
        let mut status =
            WorkerStats::sum(self.common.stats.iter().map(|stats| &**stats), self.counters);
        status.uptime = self.common.clock.now().uptime();
        status.open_transactions = self.hub.open_transactions.load(Relaxed) as u64;
        status.idempotency_keys = self.common.receipts.len() as u64;
        status.expiring_keys = self.core.expiring_keys() as u64;
        status.watches = self.watches.len() as u64;
        status.queued_calls = self.hub.inboxes.iter().map(|inbox| inbox.calls() as u64).sum();
        self.hub.held.commit_latency.add_to(&mut status.commit_latency);
        self.common.memory.report(&mut status);
        if let Some(log) = &self.common.log {
            log.report(&mut status);
        }
        status
    }
}
