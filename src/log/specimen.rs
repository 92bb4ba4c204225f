//! Files made from arbitrary bytes, for the tests of their readers.
//!
//! Random bytes would never pass a checksum. So an input whose first byte is odd describes a file
//! with valid framing: a base, then frames of a length, a number and a payload, and what is left
//! over as a torn tail.

use super::fake_disk::FakeDisk;
use super::frame::{Format, FrameReader, Framer, empty_frame};
use super::{BackupReader, backup, checkpoint, segment};
use crate::api::Error;
use crate::base::Lsn;

/// A folder in which the input is the only log segment.
pub(crate) fn log_folder(input: &[u8]) -> FakeDisk {
    let disk = FakeDisk::default();
    disk.overwrite(&segment::name(Lsn(0)), &file(segment::FORMAT, input));
    disk
}

/// A folder in which the input is the checkpoint, before an empty segment.
pub(crate) fn checkpoint_folder(input: &[u8]) -> FakeDisk {
    let disk = FakeDisk::default();
    disk.overwrite(checkpoint::NAME, &file(checkpoint::FORMAT, input));
    disk.overwrite(&segment::name(Lsn(0)), &Framer::new(segment::FORMAT, Lsn(0)).1);
    disk
}

pub(crate) fn backup_file(input: &[u8]) -> Vec<u8> {
    file(backup::FORMAT, input)
}

pub(crate) fn open_backup(bytes: &[u8]) -> Result<BackupReader, Error> {
    let source = FakeDisk::default();
    source.overwrite("backup", bytes);
    FrameReader::open(&source, "backup", backup::FORMAT).map(BackupReader)
}

fn file(format: Format, input: &[u8]) -> Vec<u8> {
    let (base, mut rest) = match input {
        [mode, base, rest @ ..] if mode % 2 == 1 => (Lsn((*base).into()), rest),
        _ => return input.get(1..).unwrap_or_default().to_vec(),
    };
    let (mut framer, mut bytes) = Framer::new(format, base);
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
