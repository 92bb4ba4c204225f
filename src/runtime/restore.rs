//! Checking a backup and making a data folder from one, with no engine running.

use std::path::Path;

use crate::api::Error;
use crate::log::{self, BackupReader, Disk, Folder, Item};
use crate::rules::{self, Table};

/// What a backup holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BackupContents {
    /// The number of keys.
    pub keys: u64,
    /// The number of rules.
    pub rules: u64,
}

impl BackupContents {
    /// Returns false for an entry that no backup has.
    fn count(&mut self, item: Item) -> bool {
        match item {
            Item::Put { key: rules::KEY, value: table, .. } => Table::decode(table)
                .inspect(|table| self.rules = table.rules().count() as u64)
                .is_some(),
            Item::Put { .. } => {
                self.keys += 1;
                true
            }
            Item::Note(_) => true,
            Item::Delete { .. } | Item::Handover(_) => false,
        }
    }
}

/// Reads a whole backup file and verifies its checksums.
pub fn check_backup(path: &Path) -> Result<BackupContents, Error> {
    let mut contents = BackupContents::default();
    BackupReader::open(path)?.check(&mut |item| contents.count(item))?;
    Ok(contents)
}

/// Makes `data_dir` a data folder that holds the backup's keys, rules and idempotency keys.
///
/// No server may be using the folder. If it has data, that is replaced only if `overwrite` is set,
/// and only once the whole backup has been verified.
pub fn restore(backup: &Path, data_dir: &Path, overwrite: bool) -> Result<BackupContents, Error> {
    let backup = BackupReader::open(backup)?;
    restore_into(&Folder::open(data_dir)?, backup, overwrite)
}

pub(super) fn restore_into(
    disk: &dyn Disk,
    backup: BackupReader,
    overwrite: bool,
) -> Result<BackupContents, Error> {
    let mut contents = BackupContents::default();
    log::restore_into(disk, backup, overwrite, &mut |item| contents.count(item))?;
    Ok(contents)
}
