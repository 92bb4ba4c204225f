//! What must hold for the readers of files, whatever the bytes. The property tests and the fuzz
//! targets both call these.

use std::time::Duration;

use super::machine::{Machine, World};
use super::restore::{BackupContents, restore_into};
use crate::api::{Config, Entry, Error};
use crate::base::sync::Arc;
use crate::base::{Clock, Date, KeyRange, Moment};
use crate::log::{Disk, FakeDisk, specimen};

/// The input is the only log segment.
pub fn log(input: &[u8]) {
    recovers_or_refuses(&specimen::log_folder(input));
}

/// The input is the checkpoint, before an empty segment.
pub fn checkpoint(input: &[u8]) {
    recovers_or_refuses(&specimen::checkpoint_folder(input));
}

/// The input is a backup. It is refused and leaves nothing, or it makes a folder that opens.
pub fn backup(input: &[u8]) {
    let disk = FakeDisk::default();
    match restore(&specimen::backup_file(input), &disk, false) {
        Ok(contents) => {
            let rows = open(&disk).expect("a restored folder opens");
            assert!(rows.iter().filter(|row| !row.key.is_empty()).count() as u64 <= contents.keys);
        }
        Err(_) => assert_eq!(disk.files(), []),
    }
}

pub(crate) fn restore(
    bytes: &[u8],
    disk: &FakeDisk,
    overwrite: bool,
) -> Result<BackupContents, Error> {
    restore_into(disk, specimen::open_backup(bytes)?, overwrite)
}

/// A refusal names the folder and changes no file. What opens once opens again, the same.
fn recovers_or_refuses(disk: &FakeDisk) {
    let before = disk.files();
    match open(disk) {
        Ok(rows) => assert_eq!(open(disk).ok(), Some(rows)),
        Err(error) => {
            assert!(error.to_string().contains(&*disk.path("").to_string_lossy()), "{error}");
            assert_eq!(disk.files(), before);
        }
    }
}

struct Stopped;

impl Clock for Stopped {
    fn now(&self) -> Moment {
        Moment::default()
    }

    fn started(&self) -> Duration {
        Duration::ZERO
    }

    fn date(&self) -> Date {
        Date(1 << 32)
    }
}

fn open(disk: &FakeDisk) -> Result<Vec<Entry>, Error> {
    static CONFIG: std::sync::LazyLock<Config> = std::sync::LazyLock::new(|| Config::durable(""));
    let world = World { disk: Some(Arc::new(disk.clone())), clock: Arc::new(Stopped), shard: None };
    let core = Machine::open(&CONFIG, world)?.shared.core;
    let chunks = std::iter::successors(Some(core.chunk(&KeyRange::default())), |chunk| {
        chunk.rest.as_ref().map(|rest| core.chunk(rest))
    });
    Ok(chunks.flat_map(|chunk| chunk.entries).collect())
}
