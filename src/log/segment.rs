//! The files of the redo log. Each is named after the last record before its first.

use std::io;

use super::Identity;
use super::disk::Disk;
use super::frame::{Format, FrameReader, FrameWriter, empty_frame};
use super::record::{decode_marks, encode_identity};
use crate::api::Error;
use crate::base::Lsn;

pub(crate) const FORMAT: Format = Format { magic: *b"SENNITLG", version: 3 };
pub(crate) const TEMPORARY: &str = "log.tmp";

/// Zeros are written ahead of the frames in steps of up to this size. A sync that does not
/// change the file's size need not wait for the file system's journal.
const ZERO_AHEAD_BYTES: u64 = 256 * 1024;

pub(crate) fn name(base: Lsn) -> String {
    format!("{:020}.log", base.0)
}

/// The base of the segment with this file name, if it is one.
pub(crate) fn parse_name(file_name: &str) -> Option<Lsn> {
    let base = Lsn(file_name.strip_suffix(".log")?.parse().ok()?);
    (name(base) == file_name).then_some(base)
}

/// A replica's segments have this ending instead. The layer that writes them gives them a meaning.
pub(crate) const REPLICATED: &str = ".raft";

/// The identity that a segment begins with, if that can be read, and the least of its size that is
/// not zeros written ahead.
pub(crate) fn describe(disk: &dyn Disk, base: Lsn) -> Option<(Identity, u64)> {
    let mut frames = FrameReader::open(disk, &name(base), FORMAT).ok()?;
    frames.next().ok()?.filter(|_| frames.base == base)?;
    Some((
        decode_marks(&mut &frames.payload[..])??,
        frames.size - ZERO_AHEAD_BYTES.min(frames.size / 2),
    ))
}

/// The segment being written.
pub(crate) struct Segment {
    name: String,
    pub base: Lsn,
    /// See [`Found::number`](super::disk::Found::number).
    number: u64,
    frames: FrameWriter,
    /// The size of the file, zeros included.
    size: u64,
}

impl Segment {
    /// Writes the header and the identity under a temporary name. If that fails, the log is as it
    /// was.
    pub(crate) fn prepare(disk: &dyn Disk, identity: &Identity, base: Lsn) -> Result<Self, Error> {
        let mut first = empty_frame();
        encode_identity(&mut first, identity);
        Self::prepare_as(disk, (name(base), FORMAT), base, first)
    }

    /// The same for a file of any name and format, which begins with the frame `first`.
    pub(crate) fn prepare_as(
        disk: &dyn Disk,
        (name, format): (String, Format),
        base: Lsn,
        mut first: Vec<u8>,
    ) -> Result<Self, Error> {
        let mut prepare = || {
            let mut frames = FrameWriter::new(disk.create(TEMPORARY)?, format, base)?;
            frames.write(&mut first, base)?;
            frames.file.sync()?;
            Ok((frames, disk.find(TEMPORARY)?.number))
        };
        let (frames, number) =
            prepare().map_err(|cause| disk.error("create", TEMPORARY, &cause))?;
        Ok(Self { name, base, number, size: frames.offset(), frames })
    }

    /// Gives the file its name, which it gets only now so that a header is never torn.
    pub(crate) fn publish(self, disk: &dyn Disk) -> Result<Self, Error> {
        let renamed = disk.rename(TEMPORARY, &self.name).and_then(|()| disk.sync());
        renamed.map_err(|cause| disk.error("create", &self.name, &cause))?;
        Ok(self)
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.frames.offset()
    }

    /// Writes one frame, whose last record is `last`, and makes it durable.
    pub(crate) fn append(&mut self, frame: &mut [u8], last: Lsn) -> io::Result<()> {
        self.frames.write(frame, last)?;
        let end = self.frames.offset();
        if end > self.size {
            let ahead = end.min(ZERO_AHEAD_BYTES);
            self.frames.file.write(end, &vec![0; ahead as usize])?;
            self.size = end + ahead;
        }
        self.frames.file.sync()
    }

    /// Fails unless a restart would find the file. Writes to one that has lost its name succeed.
    pub(crate) fn check(&self, disk: &dyn Disk) -> Result<(), Error> {
        let checked = disk.find(&self.name).and_then(|found| {
            let is_whole = found.number == self.number && found.size >= self.size;
            is_whole.then_some(()).ok_or_else(|| io::Error::other("it was replaced or cut short"))
        });
        checked.map_err(|cause| disk.error("find", &self.name, &cause))
    }

    /// Ends the segment with an empty frame, so that damage to the last frame with records in it
    /// can be told from a torn write.
    pub(crate) fn seal(&mut self, last: Lsn) -> io::Result<()> {
        self.frames.write(&mut empty_frame(), last)?;
        self.frames.file.truncate(self.frames.offset())?;
        self.frames.file.sync()
    }
}
