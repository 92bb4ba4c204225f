//! The engine's parts, assembled but with no thread to run them.

use crossbeam_utils::CachePadded;

use super::held::Settler;
use super::hub::Hub;
use super::janitor::Janitor;
use super::stepper::Stepper;
use super::worker::Worker;
use crate::api::{Accounts, Config, Error, HotKey, Settings, Status};
use crate::base::sync::{Arc, Relaxed};
use crate::base::{Blob, Clock};
use crate::log::{Disk, Item, Log, RedoLog, Source, recover};
use crate::protocol::{self, Visitor};
use crate::rules::{self, RuleBook, Table};
use crate::store::{Loader, Timeline};
use crate::txn::{
    Classed, Common, Core, Labels, Memory, Protocol, Receipt, Receipts, StoredReceipts, WorkerStats,
};

/// Each part does a bounded piece of work when asked and never blocks on another.
pub(crate) struct Machine {
    pub shared: Shared,
    pub workers: Vec<Box<dyn Stepper>>,
    pub settler: Option<Settler>,
    pub janitor: Janitor,
}

/// The parts that any thread may use.
#[derive(Clone)]
pub(crate) struct Shared {
    pub common: Arc<Common>,
    pub hub: Arc<Hub>,
    pub core: Arc<dyn AnyCore>,
    pub log: Option<Arc<RedoLog>>,
    counters: &'static [&'static str],
}

/// A [`Core`] with its protocol's type erased.
pub(crate) trait AnyCore: Source {
    fn class_of(&self, rules: &Table, key: &[u8]) -> Option<Classed>;

    fn reconfigure(&self, config: &Config) -> Result<(), Error>;

    /// Gives back the room that the indexes no longer need.
    fn shrink(&self);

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
}

/// Assembles a machine when it meets the configured protocol.
struct Assembler<'a> {
    config: &'a Config,
    world: World,
    machine: Option<Result<Machine, Error>>,
}

impl Visitor for Assembler<'_> {
    fn visit<P: Protocol>(&mut self) {
        if P::NAME == self.config.protocol {
            self.machine = Some(Machine::assemble::<P>(self.config, self.world.clone()));
        }
    }
}

impl Machine {
    /// Recovers the stored data under the configured protocol.
    pub(crate) fn open(config: &Config, world: World) -> Result<Self, Error> {
        protocol::find(config)?;
        let mut assembler = Assembler { config, world, machine: None };
        protocol::visit_each(&mut assembler);
        assembler.machine.expect("the protocol was found among those that are visited")
    }

    fn assemble<P: Protocol>(config: &Config, world: World) -> Result<Self, Error> {
        let workers = config.workers.get();
        let protocol = P::new(&Settings::new(config))?;
        let mut loader = Loader::new();
        let mut stored =
            StoredReceipts::new(config.limits.idempotency_window, world.clock.started());
        let (mut log, mut flusher, mut table) = (None, None, Table::default());
        let mut data_bytes = 0;
        if let Some(disk) = world.disk {
            let recovered = recover(&*disk, &mut |item| {
                match item {
                    Item::Write(rules::KEY, value) => match value.and_then(Table::decode) {
                        Some(decoded) => table = decoded,
                        None => return false,
                    },
                    Item::Write(key, value) => {
                        data_bytes += loader.restore(key, value.map(Blob::new))
                    }
                    Item::Note(note) => stored.add(Receipt::from_note(note)),
                }
                true
            })?;
            (log, flusher) =
                Some(RedoLog::open(disk, world.clock.clone(), config, recovered)?).unzip();
        }
        let receipts = Receipts::new(&config.limits, stored);
        let hub = Arc::new(Hub::new(workers));
        let common = Arc::new(Common {
            limits: config.limits.clone(),
            clock: world.clock,
            timeline: Timeline::new(workers),
            log: log.clone().map(|log| log as Arc<dyn Log>),
            rules: RuleBook::new(table),
            memory: Memory::new(config.limits.memory_bytes, data_bytes, receipts.bytes.clone()),
            receipts,
            accounts: Accounts::new(config.limits.memory_bytes, Hub::on_hang_up(&hub)),
            labels: Labels::new(),
            stats: (0..workers).map(|_| CachePadded::default()).collect(),
        });
        let store = loader.finish();
        common.stats[0].keys.add(store.len() as i64);
        let core = Arc::new(Core { common: common.clone(), protocol, store });
        let worker = |index| Worker::new(core.clone(), hub.clone(), index, config);
        let workers = (0..workers).map(|index| Box::new(worker(index)) as _).collect();
        let settler =
            flusher.map(|flusher| Settler::new(flusher, hub.held.clone(), common.clock.clone()));
        let shared = Shared { common, hub, core, log, counters: P::COUNTERS };
        let janitor = Janitor::new(shared.clone(), config.release_memory);
        Ok(Self { shared, workers, settler, janitor })
    }
}

impl Shared {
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
        status.uptime = self.common.clock.now().0;
        status.open_transactions = self.hub.open_transactions.load(Relaxed) as u64;
        status.idempotency_keys = self.common.receipts.len() as u64;
        status.queued_calls = self.hub.inboxes.iter().map(|inbox| inbox.calls() as u64).sum();
        self.hub.held.commit_latency.add_to(&mut status.commit_latency);
        self.common.memory.report(&mut status);
        if let Some(log) = &self.log {
            log.report(&mut status);
        }
        status
    }
}
