//! Reading old records from a log's files, while it is being written.

use super::batch::Batch;
use super::feed::BATCH_BYTES;
use super::frame::FrameReader;
use super::record::decode_marks;
use super::{RedoLog, segment};
use crate::api::{Error, ErrorKind};
use crate::base::Lsn;

/// A log on disk, as watches see it.
pub(crate) trait Archive: Send + Sync {
    /// The last commit so far, durable or not.
    fn appended(&self) -> Lsn;

    /// Whether the commits that follow `after` are kept.
    fn keeps(&self, after: Lsn) -> bool;

    /// Fails unless the log goes on.
    fn check(&self) -> Result<(), Error>;

    /// Reads one batch, at or before the record that follows `after`, which must be durable. If it
    /// ends too early, the next call gets further.
    fn read(&self, after: Lsn) -> Result<Batch, Error>;
}

pub(crate) fn too_late() -> Error {
    let why = "the next changes are older than the history that is kept (watch-history); start \
               again with the initial contents";
    Error::new(ErrorKind::OutOfRange, why)
}

fn lost(cause: Error) -> Error {
    Error::new(ErrorKind::OutOfRange, format!("the next changes are lost, since {cause}"))
}

impl Archive for RedoLog {
    fn appended(&self) -> Lsn {
        RedoLog::appended(self)
    }

    fn keeps(&self, after: Lsn) -> bool {
        self.files.lock().segment_after(after).is_some()
    }

    fn check(&self) -> Result<(), Error> {
        RedoLog::check(self)
    }

    /// It starts from the nearest frame whose offset is known.
    fn read(&self, after: Lsn) -> Result<Batch, Error> {
        let durable = self.durable();
        let (oldest, segment) = {
            let files = self.files.lock();
            (files.oldest(), files.segment_after(after).ok_or_else(too_late)?)
        };
        let mut offsets = self.offsets.lock();
        *offsets = offsets.split_off(&oldest);
        let name = segment::name(segment);
        let file = match self.disk.open(&name) {
            // A shortage of descriptors may pass.
            Err(cause) if cause.kind() != std::io::ErrorKind::NotFound => {
                return Err(self.disk.error("read", &name, &cause));
            }
            file => file,
        };
        let mut frames =
            FrameReader::new(file, self.disk.path(&name), segment::FORMAT).map_err(lost)?;
        let known = offsets.range(..=after).next_back().filter(|(lsn, _)| **lsn > segment);
        let base = known.map_or(segment, |(lsn, _)| *lsn);
        frames.offset = known.map_or(frames.offset, |(_, offset)| *offset);

        let (mut last, mut records) = (base, Vec::new());
        while last < durable && records.len() < BATCH_BYTES {
            let Some(lsn) = frames.next().map_err(lost)? else { break };
            let mut payload = &frames.payload[..];
            decode_marks(&mut payload).ok_or_else(|| lost(frames.malformed()))?;
            records.extend_from_slice(payload);
            last = lsn;
        }
        if records.len() >= BATCH_BYTES {
            offsets.insert(last, frames.offset);
        } else if last <= after {
            return Err(lost(frames.damaged("a frame is missing or fails its checksum")));
        }
        Ok(Batch::new(base, last, records))
    }
}
