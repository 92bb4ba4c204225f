//! The running engine.

use std::time::Instant;

use parking_lot::Mutex;

use crate::log::{Disk, Folder};
use crate::machine::{Machine, Shared, World};
use crate::pool::Pool;
use crate::sync::Arc;
use crate::{Config, Durability, Error, Reply, Session, Status, protocol};

/// A database with its threads. Dropping it shuts it down.
pub struct Engine {
    config: Config,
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
        let machine = Machine::open(config, World { disk, clock: Arc::new(Instant::now()) })?;
        let shared = machine.shared.clone();
        let pool = Pool::start(machine, config.pin_workers)?;
        Ok(Self { config: config.clone(), shared, folder, pool: Mutex::new(Some(pool)) })
    }

    /// Opens a session whose replies go to `sink`.
    ///
    /// `sink` is called on the engine's threads and must not block. It is dropped once the session
    /// is, and all its calls have been answered.
    pub fn session(&self, sink: impl Fn(Vec<Reply>) + Send + Sync + 'static) -> Session {
        Session::new(self.shared.common.clone(), sink)
    }

    /// The settings that the engine was opened with.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The current counters.
    pub fn status(&self) -> Status {
        self.shared.status()
    }

    /// Calls `alert` when a storage failure stops commits, or at once if one already has.
    /// It runs on one of the engine's threads and must not block.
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
        let mut pool = self.pool.lock();
        *pool = None;
        self.folder.iter().for_each(|folder| folder.unlock());
        self.shared.log.as_ref().and_then(|log| log.failure()).map_or(Ok(()), Err)
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        // A failure has been logged when it happened.
        let _ = self.shut_down();
    }
}
