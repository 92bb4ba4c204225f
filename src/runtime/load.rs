//! Bringing a data folder into memory, before any transaction runs.

use super::machine::World;
use crate::api::{Config, Error};
use crate::base::sync::Arc;
use crate::base::{Blob, Date};
use crate::log::{
    Flusher, History, Item, Log, RedoLog, encode_delete, end_record, recover, stored_value,
};
use crate::rules::{self, Table};
use crate::shard::{Handover, Map};
use crate::store::Refill;
use crate::txn::{Receipt, StoredReceipts};

/// How many overdue keys are deleted in one commit.
const OVERDUE_PER_RECORD: usize = 1024;

/// Hands what a replica has stored to a function that says whether each entry is well formed.
/// Returns the log that goes on from there.
pub(crate) type Replicated<'a> =
    &'a mut dyn FnMut(&mut dyn FnMut(Item) -> bool) -> Result<(Arc<dyn Log>, History), Error>;

/// What was stored, with the log that goes on from there. All is empty when durability is off.
pub(super) struct Loaded<'a> {
    pub loader: &'a mut dyn Refill,
    pub table: Table,
    /// A single server has no use for it, if its folder was once a shard's.
    pub map: Arc<Map>,
    pub receipts: StoredReceipts,
    pub log: Option<(Arc<RedoLog>, Flusher)>,
    /// A replica has this instead.
    pub replicated: Option<(Arc<dyn Log>, History)>,
    /// The keys whose time ran out while no server was running.
    pub expired_keys: usize,
}

impl<'a> Loaded<'a> {
    pub(super) fn from(
        config: &Config,
        world: &World,
        replicated: Option<Replicated>,
        loader: &'a mut dyn Refill,
    ) -> Result<Self, Error> {
        let mut loaded = Self {
            loader,
            table: Table::default(),
            map: Arc::default(),
            receipts: StoredReceipts::new(config.limits.idempotency_window, world.clock.started()),
            log: None,
            replicated: None,
            expired_keys: 0,
        };
        if let Some(recover) = replicated {
            let replicated = Some(recover(&mut |item| loaded.apply(item))?);
            // Only a leader may delete the keys that are overdue.
            loaded.loader.sort_expiries(Date(0));
            return Ok(Self { replicated, ..loaded });
        }
        let Some(disk) = &world.disk else { return Ok(loaded) };
        let recovered =
            recover(&**disk, config.watch_history_bytes, &mut |item| loaded.apply(item))?;
        let (log, mut flusher) =
            RedoLog::open(disk.clone(), world.clock.clone(), config, recovered)?;
        let overdue = loaded.loader.sort_expiries(world.clock.date());
        if !overdue.is_empty() {
            loaded.expire(&overdue, &log)?;
            flusher.flush(|_| {});
            log.check()?;
        }
        Ok(Self { log: Some((log, flusher)), ..loaded })
    }

    /// Returns whether the entry is well formed.
    fn apply(&mut self, item: Item) -> bool {
        match item {
            Item::Put { key: rules::KEY, value, .. } => {
                return Table::decode(value).map(|table| self.table = table).is_some();
            }
            Item::Delete { key: rules::KEY, .. } => return false,
            Item::Put { key, value, expires } => {
                self.loader.restore(key, Some(stored_value(value, expires)));
            }
            Item::Delete { key, .. } => self.loader.restore(key, None),
            Item::Note(note) => self.receipts.add(Receipt::from_note(note)),
            Item::Handover(step) => {
                return Handover::decode(step).map(|step| self.map = step.map).is_some();
            }
        }
        true
    }

    /// The deletes are logged like any others, for the watches that resume.
    fn expire(&mut self, overdue: &[Blob], log: &RedoLog) -> Result<(), Error> {
        self.expired_keys = overdue.len();
        for keys in overdue.chunks(OVERDUE_PER_RECORD) {
            let mut record = Vec::new();
            for key in keys {
                encode_delete(&mut record, key, true);
                self.loader.restore(key, None);
            }
            end_record(&mut record);
            log.append(&record, None)?;
        }
        Ok(())
    }
}
