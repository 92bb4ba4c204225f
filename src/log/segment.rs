//! The files of the redo log. Each is named after the last record before its first.

use std::io;

use super::disk::Disk;
use super::frame::{FrameWriter, Magic, empty_frame};
use crate::api::Error;
use crate::base::Lsn;

pub(super) const MAGIC: Magic = *b"SENNITLG";
pub(super) const TEMPORARY: &str = "log.tmp";

/// Zeros are written ahead of the frames in steps of up to this size. A sync that does not
/// change the file's size need not wait for the file system's journal.
const ZERO_AHEAD_BYTES: u64 = 256 * 1024;

pub(super) fn name(base: Lsn) -> String {
    format!("{:020}.log", base.0)
}

/// The base of the segment with this file name, if it is one.
pub(super) fn parse_name(file_name: &str) -> Option<Lsn> {
    let base = Lsn(file_name.strip_suffix(".log")?.parse().ok()?);
    (name(base) == file_name).then_some(base)
}

/// The segment being written.
pub(super) struct Segment {
    name: String,
    frames: FrameWriter,
    /// The size of the file, zeros included.
    size: u64,
}

impl Segment {
    /// Writes the header under a temporary name. If that fails, the log is as it was.
    pub(super) fn prepare(disk: &dyn Disk, base: Lsn) -> Result<Self, Error> {
        let prepare = || {
            let frames = FrameWriter::new(disk.create(TEMPORARY)?, MAGIC, base)?;
            frames.file.sync().map(|()| frames)
        };
        let frames = prepare().map_err(|cause| disk.error("create", TEMPORARY, &cause))?;
        Ok(Self { name: name(base), size: frames.offset(), frames })
    }

    /// Gives the file its name, which it gets only now so that a header is never torn.
    pub(super) fn publish(self, disk: &dyn Disk) -> Result<Self, Error> {
        let renamed = disk.rename(TEMPORARY, &self.name).and_then(|()| disk.sync());
        renamed.map_err(|cause| disk.error("create", &self.name, &cause))?;
        Ok(self)
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn used_bytes(&self) -> u64 {
        self.frames.offset()
    }

    /// Writes one frame, whose last record is `last`, and makes it durable.
    pub(super) fn append(&mut self, frame: &mut [u8], last: Lsn) -> io::Result<()> {
        self.frames.write(frame, last)?;
        let end = self.frames.offset();
        if end > self.size {
            let ahead = end.min(ZERO_AHEAD_BYTES);
            self.frames.file.write(end, &vec![0; ahead as usize])?;
            self.size = end + ahead;
        }
        self.frames.file.sync()
    }

    /// Ends the segment with an empty frame, so that damage to the last frame with records in it
    /// can be told from a torn write.
    pub(super) fn seal(&mut self, last: Lsn) -> io::Result<()> {
        self.frames.write(&mut empty_frame(), last)?;
        self.frames.file.truncate(self.frames.offset())?;
        self.frames.file.sync()
    }
}
