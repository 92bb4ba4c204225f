//! Writing every note and key of a [`Source`] to a checkpoint's temporary file, a step at a time.

use std::io;

use super::checkpoint::{NAME, TEMPORARY};
use super::frame::{FRAME_HEADER_BYTES, Format, FrameWriter, empty_frame};
use super::{Disk, Note, encode_note, encode_put, end_record};
use crate::api::{Entry, Error};
use crate::base::sync::Arc;
use crate::base::{KeyRange, Lsn};

const FRAME_BYTES: usize = 256 * 1024;
/// Syncing as the file grows spares the log's syncs a long queue of dirty pages.
const SYNC_BYTES: u64 = 512 << 10;

/// The data that a checkpoint copies.
pub(crate) trait Source: Send + Sync {
    /// The newest committed values in a leading part of `range`. They include every commit that
    /// was appended to the log before the call.
    fn chunk(&self, range: &KeyRange) -> Chunk {
        self.chunk_unchanged_since(range, Lsn(u64::MAX))
    }

    /// The same, without the keys that a commit after the record `last` has written.
    fn chunk_unchanged_since(&self, range: &KeyRange, last: Lsn) -> Chunk;

    /// The next few notes. They too include every commit appended before the call.
    fn notes(&self, after: Option<&Note>) -> Vec<Note>;
}

pub(crate) struct Chunk {
    pub entries: Vec<Entry>,
    /// What is left of the range. It is all of it if a commit is busy with its first key.
    pub rest: Option<KeyRange>,
}

/// Dropping it before it is put in place removes its file.
pub(crate) struct Copier {
    disk: Arc<dyn Disk>,
    base: Lsn,
    frames: FrameWriter,
    frame: Vec<u8>,
    synced_bytes: u64,
    phase: Phase,
}

enum Phase {
    /// Copying the notes after this one.
    Notes(Option<Note>),
    Keys(KeyRange),
    Copied,
    InPlace,
}

impl Copier {
    pub(crate) fn begin(disk: &Arc<dyn Disk>, format: Format, base: Lsn) -> Result<Self, Error> {
        let frames = (disk.create(TEMPORARY))
            .and_then(|file| FrameWriter::new(file, format, base))
            .map_err(|cause| disk.error("write", TEMPORARY, &cause))?;
        let (disk, phase) = (disk.clone(), Phase::Notes(None));
        Ok(Self { disk, base, frames, frame: empty_frame(), synced_bytes: 0, phase })
    }

    pub(crate) fn has_copied(&self) -> bool {
        matches!(self.phase, Phase::Copied | Phase::InPlace)
    }

    pub(crate) fn is_in_place(&self) -> bool {
        matches!(self.phase, Phase::InPlace)
    }

    /// Copies a little more. Returns false if it has to wait for a commit.
    pub(crate) fn step(&mut self, source: &dyn Source) -> Result<bool, Error> {
        match &self.phase {
            &Phase::Notes(after) => {
                let notes = source.notes(after.as_ref());
                let Some(last) = notes.last() else {
                    self.phase = Phase::Keys(KeyRange::default());
                    return self.step(source);
                };
                self.phase = Phase::Notes(Some(*last));
                notes.iter().for_each(|note| encode_note(&mut self.frame, note));
                end_record(&mut self.frame);
                self.write_full_frame().map(|()| true)
            }
            Phase::Keys(range) => {
                let chunk = source.chunk(range);
                let moved = chunk.rest.as_ref() != Some(range);
                self.copy(chunk).map(|()| moved)
            }
            Phase::Copied | Phase::InPlace => Ok(false),
        }
    }

    fn copy(&mut self, Chunk { entries, rest }: Chunk) -> Result<(), Error> {
        let mut entries = entries.iter().peekable();
        while entries.peek().is_some() {
            while let Some(Entry { key, value }) =
                entries.next_if(|_| self.frame.len() < FRAME_BYTES)
            {
                encode_put(&mut self.frame, key, value, value.expires());
            }
            end_record(&mut self.frame);
            self.write_full_frame()?;
        }
        self.phase = rest.map_or(Phase::Copied, Phase::Keys);
        Ok(())
    }

    /// Adds whole records that are already encoded.
    pub(crate) fn add(&mut self, records: &[u8]) -> Result<(), Error> {
        self.frame.extend_from_slice(records);
        self.write_full_frame()
    }

    fn write_full_frame(&mut self) -> Result<(), Error> {
        if self.frame.len() < FRAME_BYTES {
            return Ok(());
        }
        self.write_frame().map_err(|cause| self.disk.error("write", TEMPORARY, &cause))
    }

    fn write_frame(&mut self) -> io::Result<()> {
        self.frames.write(&mut self.frame, self.base)?;
        self.frame.truncate(FRAME_HEADER_BYTES);
        if self.frames.offset() - self.synced_bytes >= SYNC_BYTES {
            self.frames.file.sync()?;
            self.synced_bytes = self.frames.offset();
        }
        Ok(())
    }

    /// Ends the file with a frame of this number and payload, and makes it the folder's checkpoint.
    /// Returns its size.
    pub(crate) fn put_in_place(&mut self, number: Lsn, payload: &[u8]) -> Result<u64, Error> {
        let mut finish = || {
            if self.frame.len() > FRAME_HEADER_BYTES {
                self.write_frame()?;
            }
            end_file(&mut self.frames, number, payload)?;
            put_in_place(&*self.disk, TEMPORARY)
        };
        finish().map_err(|cause| self.disk.error("write", NAME, &cause))?;
        self.phase = Phase::InPlace;
        Ok(self.frames.offset())
    }
}

pub(super) fn end_file(frames: &mut FrameWriter, number: Lsn, payload: &[u8]) -> io::Result<()> {
    frames.write(&mut [&empty_frame(), payload].concat(), number)?;
    frames.file.sync()
}

/// Makes a file that is synced the folder's checkpoint.
pub(crate) fn put_in_place(disk: &dyn Disk, name: &str) -> io::Result<()> {
    disk.rename(name, NAME)?;
    disk.sync()
}

impl Drop for Copier {
    fn drop(&mut self) {
        if !self.is_in_place() {
            // Recovery removes the file if this fails.
            let _ = self.disk.remove(TEMPORARY);
        }
    }
}
