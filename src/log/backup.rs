//! Backup files: writing one, checking one, and making a data folder from one.

use std::io;
use std::path::Path;

use super::disk::Disk;
use super::frame::{FRAME_HEADER_BYTES, Format, FrameReader, FrameWriter, Framer, empty_frame};
use super::record::{Item, Note, decode_record, encode_note, encode_put, end_record};
use super::segment::{self, Segment};
use super::{Identity, checkpoint, copy};
use crate::api::Error;
use crate::base::{Date, Lsn};

pub(super) const FORMAT: Format = Format { magic: *b"SENNITBK", version: 4 };
const PIECE_BYTES: usize = if cfg!(test) { 24 } else { 1 << 20 };
/// A restored folder starts this far beyond the log that it replaces, so that no recovery can take
/// the two for one.
const RESTORE_GAP: u64 = 1 << 40;

/// Makes the bytes of a backup, a piece at a time.
pub(crate) struct BackupWriter {
    /// `None` once the last piece has been taken.
    framer: Option<Framer>,
    header: Vec<u8>,
    frame: Vec<u8>,
    entries: u64,
}

impl BackupWriter {
    /// It takes the oldest format that will do, so that older programs can read the file.
    pub(crate) fn new(has_notes: bool, has_expiries: bool) -> Self {
        let version = match (has_notes, has_expiries) {
            (false, false) => 2,
            (true, false) => 3,
            (_, true) => 4,
        };
        let (framer, header) = Framer::new(Format { version, ..FORMAT }, Lsn(0));
        Self { framer: Some(framer), header, frame: empty_frame(), entries: 0 }
    }

    pub(crate) fn push(&mut self, key: &[u8], value: &[u8], expires: Option<Date>) {
        encode_put(&mut self.frame, key, value, expires);
        end_record(&mut self.frame);
        self.entries += 1;
    }

    pub(crate) fn push_note(&mut self, note: &Note) {
        encode_note(&mut self.frame, note);
        end_record(&mut self.frame);
        self.entries += 1;
    }

    pub(crate) fn is_full(&self) -> bool {
        self.frame.len() >= FRAME_HEADER_BYTES + PIECE_BYTES
    }

    /// The bytes so far, and unless there are `more`, the empty frame that ends the file.
    pub(crate) fn take(&mut self, more: bool) -> Vec<u8> {
        let Some(framer) = &mut self.framer else { return Vec::new() };
        let rows = std::mem::replace(&mut self.frame, empty_frame());
        let rows = Some(rows).filter(|rows| rows.len() > FRAME_HEADER_BYTES);
        let mut bytes = std::mem::take(&mut self.header);
        for mut frame in rows.into_iter().chain((!more).then(empty_frame)) {
            framer.seal(&mut frame, Lsn(self.entries));
            bytes.append(&mut frame);
        }
        self.framer.take_if(|_| !more);
        bytes
    }
}

/// Judges the entries of a backup one by one, and says whether each is well formed.
type Accept<'a> = &'a mut dyn FnMut(Item) -> bool;

/// A backup file that is open for reading.
pub(crate) struct BackupReader(pub(super) FrameReader);

impl BackupReader {
    pub(crate) fn open(path: &Path) -> Result<Self, Error> {
        let file = std::fs::File::open(path).map(|file| Box::new(file) as _);
        FrameReader::new(file, path.into(), FORMAT).map(Self)
    }

    /// Reads the whole file and verifies its checksums.
    pub(crate) fn check(mut self, accept: Accept) -> Result<(), Error> {
        read(&mut self.0, accept, &mut |_| Ok(()))
    }
}

/// Hands each verified payload to `take`.
fn read(
    reader: &mut FrameReader,
    accept: Accept,
    take: &mut dyn FnMut(&[u8]) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut entries = 0;
    while let Some(count) = reader.next()? {
        let mut payload = &reader.payload[..];
        let mut count_entry = |item: Item| {
            entries += 1;
            accept(item)
        };
        while !payload.is_empty() {
            decode_record(&mut payload, &mut count_entry).ok_or_else(|| reader.malformed())?;
        }
        if count != Lsn(entries) {
            return Err(reader.malformed());
        }
        if !reader.payload.is_empty() {
            take(&reader.payload)?;
        } else if reader.offset == reader.size {
            return Ok(());
        } else {
            return Err(reader.damaged("there are bytes after the end of the backup"));
        }
    }
    Err(reader.damaged("it is cut short, or a frame fails its checksum"))
}

/// The backup becomes the checkpoint before a new, empty segment. A crash leaves the old data, the
/// new data, or between the two renames a folder that recovery refuses.
pub(crate) fn restore_into(
    disk: &dyn Disk,
    mut backup: BackupReader,
    overwrite: bool,
    accept: Accept,
) -> Result<(), Error> {
    let names = disk.list().map_err(|cause| disk.error("list", "", &cause))?;
    let segments: Vec<Lsn> = names.iter().filter_map(|name| segment::parse_name(name)).collect();
    let has_data = |name: &String| name == checkpoint::NAME || name.ends_with(segment::REPLICATED);
    if !overwrite && (!segments.is_empty() || names.iter().any(has_data)) {
        let folder = disk.path("");
        return Err(Error::precondition(format!("the folder {folder:?} already holds a database")));
    }
    let base = Lsn(segments.iter().max().map_or(0, |last| last.0).saturating_add(RESTORE_GAP));
    write_checkpoint(disk, &mut backup.0, base, accept)
        .inspect_err(|_| drop(disk.remove(checkpoint::TEMPORARY)))?;

    Segment::prepare(disk, &Identity::new(), base)?.publish(disk)?;
    copy::put_in_place(disk, checkpoint::TEMPORARY)
        .map_err(|cause| disk.error("write", checkpoint::NAME, &cause))?;
    // Recovery removes whichever of them are left.
    segments.into_iter().for_each(|old| drop(disk.remove(&segment::name(old))));
    let replicated = names.iter().filter(|name| name.ends_with(segment::REPLICATED));
    replicated.for_each(|old| drop(disk.remove(old)));
    Ok(())
}

fn write_checkpoint(
    disk: &dyn Disk,
    backup: &mut FrameReader,
    base: Lsn,
    accept: Accept,
) -> Result<(), Error> {
    let unwritable = |cause: io::Error| disk.error("write", checkpoint::TEMPORARY, &cause);
    let file = disk.create(checkpoint::TEMPORARY).map_err(unwritable)?;
    let mut frames = FrameWriter::new(file, checkpoint::FORMAT, base).map_err(unwritable)?;
    read(backup, accept, &mut |payload| {
        frames.write(&mut [&empty_frame(), payload].concat(), base).map_err(unwritable)
    })?;
    copy::end_file(&mut frames, base, &[]).map_err(unwritable)
}
