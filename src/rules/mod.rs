//! Rules: a class and bounds for the keys under a prefix.
//!
//! A bound holds under every protocol, for every committed value, from the moment that its rule
//! is acknowledged. Rules change while commits go on, in two steps:
//!
//! 1. The new table is *proposed*. From then on a commit must satisfy both tables.
//! 2. The keys under the prefix are checked. If all pass, the table is logged and takes effect.
//!
//! A commit stages its keys before it looks at the rules, and the check waits for staged keys. So
//! every commit either sees the proposal or is seen by the check.

mod bounds;
mod table;

pub(crate) use bounds::{Bounds, number};
pub(crate) use table::Table;

use crate::api::Error;
use crate::base::Lsn;
use crate::base::sync::{Arc, AtomicU64, Mutex, SeqCst};
use crate::log::Log;

/// The log and the checkpoint store the table under this key, which no user's data can have.
pub(crate) const KEY: &[u8] = b"";

/// The rules at one moment.
#[derive(Clone, Default)]
pub(crate) struct Rules {
    /// Rises with every proposal, withdrawal and change.
    pub version: u64,
    pub current: Arc<Table>,
    /// The log record of `current`.
    pub lsn: Lsn,
    pub proposed: Option<Arc<Table>>,
}

impl Rules {
    /// The bounds that a value must meet to be committed now.
    pub(crate) fn strictest(&self, key: &[u8]) -> Bounds {
        let current = self.current.bounds(key);
        self.proposed.as_ref().map_or(current, |proposed| current.and(proposed.bounds(key)))
    }
}

/// The rules that all workers share. Each keeps a copy, and pays one load to see that it is fresh.
pub(crate) struct RuleBook {
    rules: Mutex<Rules>,
    version: AtomicU64,
    /// The last table that is known to have settled and those after it, each with its log record.
    recent: Mutex<Vec<(Lsn, Arc<Table>)>>,
}

impl RuleBook {
    pub(crate) fn new(table: Table) -> Self {
        let rules = Rules { version: 1, current: Arc::new(table), ..Rules::default() };
        let recent = Mutex::new(vec![(rules.lsn, rules.current.clone())]);
        Self { version: AtomicU64::new(rules.version), rules: Mutex::new(rules), recent }
    }

    pub(crate) fn get(&self) -> Rules {
        self.rules.lock().clone()
    }

    /// The table in force at the log's settled position.
    pub(crate) fn settled(&self, log: &dyn Log) -> Arc<Table> {
        let mut recent = self.recent.lock();
        let settled = log.settled();
        let outdated = recent.partition_point(|(lsn, _)| *lsn <= settled) - 1;
        recent.drain(..outdated);
        recent[0].1.clone()
    }

    #[inline]
    pub(crate) fn refresh(&self, copy: &mut Rules) {
        if copy.version != self.version.load(SeqCst) {
            self.copy_to(copy);
        }
    }

    #[cold]
    fn copy_to(&self, copy: &mut Rules) {
        *copy = self.get();
    }

    fn change<T>(&self, change: impl FnOnce(&mut Rules) -> T) -> T {
        let mut rules = self.rules.lock();
        let result = change(&mut rules);
        rules.version += 1;
        self.version.store(rules.version, SeqCst);
        result
    }

    /// Proposes an edited table. Returns `None` while another proposal stands.
    pub(crate) fn propose(
        &self,
        edit: impl FnOnce(&mut Table) -> Result<(), Error>,
    ) -> Result<Option<Arc<Table>>, Error> {
        self.change(|rules| {
            if rules.proposed.is_some() {
                return Ok(None);
            }
            let mut table = Table::clone(&rules.current);
            edit(&mut table)?;
            Ok(Some(rules.proposed.insert(Arc::new(table)).clone()))
        })
    }

    /// Puts a table in force that is already settled.
    pub(crate) fn adopt(&self, table: Arc<Table>) {
        self.change(|rules| {
            *self.recent.lock() = vec![(Lsn::default(), table.clone())];
            (rules.current, rules.lsn) = (table, Lsn::default());
        });
    }

    pub(crate) fn withdraw(&self) {
        self.change(|rules| rules.proposed = None);
    }

    /// Has `append` log the proposed `table`, and puts it in force. Doing both under the lock keeps
    /// a commit that relies on it, and a checkpoint that starts after it, from missing it.
    pub(crate) fn enact(
        &self,
        table: Arc<Table>,
        log: Option<&dyn Log>,
        append: impl FnOnce() -> Result<Lsn, Error>,
    ) -> Result<Lsn, Error> {
        self.change(|rules| {
            rules.proposed = None;
            if let Some(log) = log {
                // This drops the tables that no failure can bring back.
                self.settled(log);
                let mut recent = self.recent.lock();
                rules.lsn = append()?;
                recent.push((rules.lsn, table.clone()));
            } else {
                append()?;
            }
            rules.current = table;
            Ok(rules.lsn)
        })
    }
}
