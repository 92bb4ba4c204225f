//! What must hold for the readers of files, whatever the bytes. The property tests and the fuzz
//! targets both call these.
//!
//! Random bytes would never pass a checksum. So an input whose first byte is odd describes a file
//! with valid framing: a base, then frames of a length, a number and a payload, and what is left
//! over as a torn tail.

use std::time::Duration;

use super::fake_disk::FakeDisk;
use super::frame::{FrameReader, Framer, Magic, empty_frame};
use super::{Disk, Lsn, backup, checkpoint, segment};
use crate::clock::{Clock, Moment};
use crate::key_range::KeyRange;
use crate::machine::{Machine, World};
use crate::sync::Arc;
use crate::{Config, Entry, Error};

/// The input is the only log segment.
pub fn log(input: &[u8]) {
    let disk = FakeDisk::default();
    disk.overwrite(&segment::name(Lsn(0)), &file(segment::MAGIC, input));
    recovers_or_refuses(&disk);
}

/// The input is the checkpoint, before an empty segment.
pub fn checkpoint(input: &[u8]) {
    let disk = FakeDisk::default();
    disk.overwrite(checkpoint::NAME, &file(checkpoint::MAGIC, input));
    disk.overwrite(&segment::name(Lsn(0)), &Framer::new(segment::MAGIC, Lsn(0)).1);
    recovers_or_refuses(&disk);
}

/// The input is a backup. It is refused and leaves nothing, or it makes a folder that opens.
pub fn backup(input: &[u8]) {
    let disk = FakeDisk::default();
    match restore(&file(backup::MAGIC, input), &disk, false) {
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
) -> Result<backup::BackupContents, Error> {
    let source = FakeDisk::default();
    source.overwrite("backup", bytes);
    let mut reader = FrameReader::open(&source, "backup", backup::MAGIC)?;
    backup::restore_into(disk, &mut reader, overwrite)
}

fn file(magic: Magic, input: &[u8]) -> Vec<u8> {
    let (base, mut rest) = match input {
        [mode, base, rest @ ..] if mode % 2 == 1 => (Lsn((*base).into()), rest),
        _ => return input.get(1..).unwrap_or_default().to_vec(),
    };
    let (mut framer, mut bytes) = Framer::new(magic, base);
    while let [length, number, more @ ..] = rest
        && let Some((payload, more)) = more.split_at_checked((*length).into())
    {
        let mut frame = [&empty_frame(), payload].concat();
        framer.seal(&mut frame, Lsn((*number).into()));
        bytes.extend(frame);
        rest = more;
    }
    [&bytes, rest].concat()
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
}

fn open(disk: &FakeDisk) -> Result<Vec<Entry>, Error> {
    static CONFIG: std::sync::LazyLock<Config> = std::sync::LazyLock::new(|| Config::durable(""));
    let world = World { disk: Some(Arc::new(disk.clone())), clock: Arc::new(Stopped) };
    let core = Machine::open(&CONFIG, world)?.shared.core;
    let chunks = std::iter::successors(Some(core.chunk(&KeyRange::default())), |chunk| {
        chunk.rest.as_ref().map(|rest| core.chunk(rest))
    });
    Ok(chunks.flat_map(|chunk| chunk.entries).collect())
}
