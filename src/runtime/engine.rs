//! The running engine.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::mpsc::channel;

use parking_lot::Mutex;

use super::Session;
use super::inbox::Message;
use super::machine::{Machine, Shared, World};
use super::pool::{Pool, take_checkpoint};
use crate::api::{
    Account, Config, Durability, Error, HotKey, OpenTransaction, Reply, Rule, Status, Watch,
};
use crate::base::sync::Arc;
use crate::base::{Quoted, SystemClock};
use crate::log::{Disk, Folder};
use crate::protocol;
use crate::txn::TxnId;
use crate::watch::Watcher;

/// A database with its threads. Dropping it shuts it down.
pub struct Engine {
    config: Config,
    /// The protocol's settings, with the changes made since.
    settings: Mutex<BTreeMap<String, String>>,
    shared: Shared,
    folder: Option<Arc<Folder>>,
    pool: Mutex<Option<Pool>>,
}

impl Engine {
    /// Recovers the data folder, if there is one, and starts the workers.
    pub fn open(config: &Config) -> Result<Self, Error> {
        // A mistyped protocol should not leave an empty data folder behind.
        protocol::find(config)?;
        let folder = match config.durability {
            Durability::Off => None,
            Durability::Sync | Durability::Async => Some(Arc::new(Folder::open(&config.data_dir)?)),
        };
        let disk = folder.clone().map(|folder| folder as Arc<dyn Disk>);
        let world = World { disk, clock: Arc::new(SystemClock::start()), shard: None };
        let machine = Machine::open(config, world)?;
        Self::run(config, machine, folder)
    }

    /// Starts the threads of a machine.
    pub(crate) fn run(
        config: &Config,
        machine: Machine,
        folder: Option<Arc<Folder>>,
    ) -> Result<Self, Error> {
        let defaults = protocol::find(config)?.settings.iter().map(|setting| {
            let value = config.settings.get(setting.name).map_or(setting.default, String::as_str);
            (setting.name.into(), value.into())
        });
        let settings = Mutex::new(defaults.collect());
        let shared = machine.shared.clone();
        let pool = Pool::start(machine, config.pin_workers)?;
        Ok(Self { config: config.clone(), settings, shared, folder, pool: Mutex::new(Some(pool)) })
    }

    /// Opens a session whose replies go to `sink`.
    ///
    /// `sink` is called on the engine's threads and must not block. It is dropped once the session
    /// is, and all its calls have been answered.
    pub fn session(&self, sink: impl Fn(Vec<Reply>) + Send + Sync + 'static) -> Session {
        self.session_as(&self.account(), sink)
    }

    /// Opens an account for one client. At a limit, the client that holds the most gives way.
    pub fn account(&self) -> Account {
        self.shared.common.accounts.open()
    }

    /// [`Engine::session`] for a client that has several sessions.
    pub fn session_as(
        &self,
        account: &Account,
        sink: impl Fn(Vec<Reply>) + Send + Sync + 'static,
    ) -> Session {
        Session::new(self.shared.hub.clone(), account.clone(), sink)
    }

    /// Starts a watch, which gives every durable change to a range of keys once, in commit order.
    /// The changes that its reader has not yet dropped count as pages of `account`.
    pub fn watch(&self, account: &Account, watch: &Watch) -> Result<Watcher, Error> {
        self.shared.watch(account, watch)
    }

    /// Takes a checkpoint now, after any that is under way, and blocks until it is durable.
    pub fn checkpoint(&self) -> Result<(), Error> {
        let no_log = || Error::precondition("there are no checkpoints while durability is off");
        let log = self.shared.log.as_ref().ok_or_else(no_log)?;
        // The lock keeps a shutdown from unlocking the folder meanwhile.
        let pool = self.pool.lock();
        let is_complete = pool.is_some() && take_checkpoint(log, &*self.shared.core)?;
        is_complete.then_some(()).ok_or_else(Error::stopping)
    }

    /// The settings that the engine was opened with.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The current counters.
    pub fn status(&self) -> Status {
        self.shared.status()
    }

    /// The current values of the running protocol's settings.
    pub fn settings(&self) -> BTreeMap<String, String> {
        self.settings.lock().clone()
    }

    /// Changes a [live](crate::Setting::is_live) setting of the protocol, until the engine stops.
    pub fn configure(&self, name: &str, value: &str) -> Result<(), Error> {
        let protocol = protocol::find(&self.config)?;
        let live = || {
            protocol.settings.iter().filter(|setting| setting.is_live).map(|setting| setting.name)
        };
        if !live().any(|known| known == name) {
            let known =
                Some(live().collect::<Vec<_>>().join(", ")).filter(|names| !names.is_empty());
            let (name, known) = (Quoted(name.as_bytes()), known.unwrap_or_else(|| "none".into()));
            return Err(Error::invalid(format!(
                "{name} cannot be changed at run time; under {} those that can are: {known}",
                protocol.name
            )));
        }
        let mut settings = self.settings.lock();
        let mut changed = Config { settings: settings.clone(), ..self.config.clone() };
        changed.settings.insert(name.into(), value.into());
        self.shared.core.reconfigure(&changed)?;
        *settings = changed.settings;
        Ok(())
    }

    /// The rules in force, by prefix. [`Request::SetRule`](crate::Request::SetRule) changes them.
    pub fn rules(&self) -> Vec<Rule> {
        let common = &self.shared.common;
        common
            .surviving_rules()
            .unwrap_or_else(|| common.rules.get().current)
            .rules()
            .cloned()
            .collect()
    }

    /// The keys with the most conflicts and waits of late, the hottest first.
    pub fn hot_keys(&self, most: usize) -> Vec<HotKey> {
        self.shared.hot_keys(most)
    }

    /// The open transactions, the oldest first. It blocks until every worker has answered.
    pub fn transactions(&self, most: usize) -> Vec<OpenTransaction> {
        let (answer, answers) = channel();
        for inbox in &self.shared.hub.inboxes {
            // A worker that has stopped has no transactions.
            let _ = inbox.send(Message::List(most, answer.clone()));
        }
        drop(answer);
        let mut open: Vec<_> = answers.into_iter().flatten().collect();
        open.sort_by_key(|txn| Reverse(txn.age));
        open.truncate(most);
        open
    }

    /// Aborts the transaction with this [`OpenTransaction::id`]. Returns false if it has ended or
    /// is past the point of no return. It blocks until the transaction's worker has answered.
    pub fn abort(&self, id: u64) -> bool {
        let (inboxes, (answer, answered)) = (&self.shared.hub.inboxes, channel());
        let TxnId { worker, serial } = TxnId::from_number(id, inboxes.len());
        inboxes[worker].send(Message::Abort(serial, answer)).is_ok() && answered.recv() == Ok(true)
    }

    /// Calls `alert` when a storage failure stops commits, or at once if one already has. The loss
    /// of the data folder or of a file in it is such a failure, and is noticed within a second.
    /// `alert` runs on one of the engine's threads and must not block.
    pub fn on_failure(&self, alert: impl FnOnce() + Send + 'static) {
        if let Some(log) = &self.shared.log {
            log.on_failure(Box::new(alert));
        }
    }

    /// Aborts the open transactions, flushes the log, stops the threads and unlocks the data
    /// folder. Later calls fail.
    ///
    /// Returns the storage failure that stopped commits, if there was one.
    pub fn shut_down(&self) -> Result<(), Error> {
        self.shared.log.iter().for_each(|log| log.stop_checkpoints());
        let mut pool = self.pool.lock();
        *pool = None;
        self.folder.iter().for_each(|folder| folder.unlock());
        self.shared.log.as_ref().map_or(Ok(()), |log| log.check())
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        // A failure has been logged when it happened.
        let _ = self.shut_down();
    }
}
