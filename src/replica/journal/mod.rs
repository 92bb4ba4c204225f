//! The journal: a replica's only log on disk, with its entries and its votes.
//!
//! It is a row of segments whose frames are numbered without gaps. Nothing in it is ever
//! overwritten. When a new leader replaces an entry, the replacement is simply written later, and
//! wins at the next start. The [`Index`] knows which frame holds each entry that still counts.

mod index;
mod newest;
mod recovery;

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;

pub(super) use index::{Index, Place, SegmentInfo};
pub(super) use newest::{check_newest, mark_newest, parse_mark};
pub(super) use recovery::{Replayed, replay};

use super::across::facts::{Facts, Ruling};
use super::stored::{Entry, Frame};
use crate::api::{Config, Error};
use crate::base::sync::Arc;
use crate::log::frame::{Format, FrameReader};
use crate::log::{Disk, checkpoint, segment};
use crate::shard::ShardId;

pub(super) const FORMAT: Format = Format { magic: *b"SENNITRL", version: 4 };
/// The log is kept for a laggard until it is this many times what a checkpoint would call for.
const MOST_KEPT_CHECKPOINTS: u64 = 8;

/// A segment is named after the number of the last frame before its own.
pub(super) fn name(base: u64) -> String {
    format!("{base:020}{}", segment::REPLICATED)
}

fn parse_name(file_name: &str) -> Option<u64> {
    let base = file_name.strip_suffix(segment::REPLICATED)?.parse().ok()?;
    (name(base) == file_name).then_some(base)
}

pub(crate) struct Journal {
    pub(super) disk: Arc<dyn Disk>,
    /// It is never held while the disk is used.
    pub(crate) index: Mutex<Index>,
    /// All that the committed entries say, and on a leader the rulings that it has had.
    pub(crate) facts: Mutex<Facts>,
    /// Held while the checkpoint is replaced or opened, and while segments are deleted.
    pub(super) files: Mutex<()>,
    /// The entries after this one are kept for a node that is catching up.
    pub(super) pinned: AtomicU64,
}

impl Journal {
    pub(super) fn new(disk: Arc<dyn Disk>, index: Index) -> Self {
        let pinned = AtomicU64::new(u64::MAX);
        let (facts, files) = Default::default();
        Self { disk, index: Mutex::new(index), facts, files, pinned }
    }

    pub(super) fn ruling(&self, shard: ShardId) -> Ruling {
        self.facts.lock().ruling(shard)
    }

    /// [`Journal::read`] for entries that are settled, without their records that are void.
    pub(super) fn read_settled(
        &self,
        wanted: Range<u64>,
        most_bytes: usize,
    ) -> Result<Vec<Entry>, Error> {
        // First, since a void is forgotten once its entries are gone.
        let facts = Facts { voids: self.facts.lock().voids.clone(), ..Facts::default() };
        let mut entries = self.read(wanted, most_bytes)?;
        entries.iter_mut().for_each(|entry| facts.purge(entry));
        Ok(entries)
    }

    /// The first of these entries that fit `most_bytes`, and at least one unless they are gone.
    pub(crate) fn read(&self, wanted: Range<u64>, most_bytes: usize) -> Result<Vec<Entry>, Error> {
        let (mut entries, mut bytes) = (Vec::<Entry>::new(), 0);
        let mut file: Option<(u64, FrameReader)> = None;
        let mut frame: Option<(Place, Vec<Entry>)> = None;
        for number in wanted {
            let (cached, slot) = {
                let index = self.index.lock();
                (index.cached(number).cloned(), index.written_at(number))
            };
            let entry = match (cached, slot) {
                (Some(entry), _) => entry,
                (None, Some((place, term))) => {
                    let held = match frame.take_if(|(held, _)| *held == place) {
                        Some((_, held)) => held,
                        None => self.read_frame(place, &mut file)?.entries,
                    };
                    let (_, held) = frame.insert((place, held));
                    let found = held.iter().rfind(|it| (it.index, it.term) == (number, term));
                    let lacking = || format!("{:?} lacks entry {number}", self.path(place));
                    found.cloned().ok_or_else(|| Error::unavailable(lacking()))?
                }
                (None, None) => break,
            };
            bytes += entry.weight();
            entries.push(entry);
            if bytes >= most_bytes {
                break;
            }
        }
        Ok(entries)
    }

    fn path(&self, place: Place) -> std::path::PathBuf {
        self.disk.path(&name(place.segment))
    }

    fn read_frame(
        &self,
        place: Place,
        file: &mut Option<(u64, FrameReader)>,
    ) -> Result<Frame, Error> {
        // A reader knows only the frames that its file had when it was opened.
        let reader = match file.take_if(|(base, it)| *base == place.segment && place.end <= it.size)
        {
            Some((_, reader)) => reader,
            None => FrameReader::open(&*self.disk, &name(place.segment), FORMAT)?,
        };
        let (_, reader) = file.insert((place.segment, reader));
        reader.offset = place.offset;
        reader.next()?.ok_or_else(|| reader.damaged("a frame is missing or fails its checksum"))?;
        decode(reader)
    }

    /// Deletes the segments that neither a restart, a watch nor a laggard needs.
    pub(crate) fn trim(&self, config: &Config) -> Result<(), Error> {
        let _files = self.files.lock();
        loop {
            let mut index = self.index.lock();
            let usual = config.checkpoint_log_bytes.max(index.checkpoint_bytes());
            let most = (usual.saturating_mul(MOST_KEPT_CHECKPOINTS))
                .saturating_add(config.watch_history_bytes);
            let pinned = if index.bytes() > most { u64::MAX } else { self.pinned.load(SeqCst) };
            let Some(base) = index.take_needless(pinned, config.watch_history_bytes) else {
                return Ok(());
            };
            let start = index.start.index;
            drop(index);
            self.facts.lock().voids.retain(|void| void.index > start);
            let name = name(base);
            self.disk.remove(&name).map_err(|cause| self.disk.error("remove", &name, &cause))?;
        }
    }

    /// Fails unless a restart would find every file, and no other server has got in.
    pub(super) fn inspect(&self) -> Result<(), Error> {
        let (_files, disk) = (self.files.lock(), &*self.disk);
        let names = {
            let index = self.index.lock();
            let checkpoint = index.checkpoint.as_ref().map(|_| checkpoint::NAME.to_owned());
            Vec::from_iter(index.segments.iter().map(|it| name(it.base)).chain(checkpoint))
        };
        for name in names {
            disk.find(&name).map_err(|cause| disk.error("find", &name, &cause))?;
        }
        disk.renew_lock().map_err(|cause| disk.error("keep", "lock", &cause))
    }
}

/// The frame that the reader has just read.
fn decode(reader: &mut FrameReader) -> Result<Frame, Error> {
    let payload = Bytes::from(std::mem::take(&mut reader.payload));
    Frame::decode(payload).map_err(|_| reader.malformed())
}
