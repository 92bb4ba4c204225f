//! What is known of the journal without reading it: where each entry is, and the newest entries.

use std::collections::VecDeque;

use crate::base::Lsn;
use crate::base::sync::Arc;
use crate::replica::stored::{Entry, Position, Summary};

/// Beyond this, entries that are applied and written leave the memory.
const CACHED_BYTES: usize = if cfg!(test) { 1024 } else { 8 << 20 };

#[derive(Default)]
pub(crate) struct Index {
    /// The entries after this one are kept.
    pub start: Position,
    slots: VecDeque<Slot>,
    /// The last entries, among them all that Raft has not yet handed out as committed.
    cache: VecDeque<Entry>,
    cached_bytes: usize,
    /// Oldest first.
    pub segments: VecDeque<SegmentInfo>,
    /// The one on disk, with its size.
    pub checkpoint: Option<(Arc<Summary>, u64)>,
    /// It cannot be read any more, so another is due, however new it is.
    pub is_checkpoint_damaged: bool,
    /// How many this run has taken.
    pub checkpoints: u64,
}

struct Slot {
    term: u64,
    lsn: u64,
    /// Its `end` is 0 until it is written.
    place: Place,
}

/// Where a frame is.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Place {
    pub segment: u64,
    pub offset: u64,
    pub end: u64,
}

pub(crate) struct SegmentInfo {
    pub base: u64,
    /// The index of the last entry when it was begun. Earlier segments have no later one.
    pub follows: u64,
    pub bytes: u64,
}

impl Index {
    pub(crate) fn last(&self) -> Position {
        self.position(self.start.index + self.slots.len() as u64).unwrap_or(self.start)
    }

    fn slot(&self, index: u64) -> Option<&Slot> {
        self.slots.get(usize::try_from(index.checked_sub(self.start.index + 1)?).ok()?)
    }

    pub(crate) fn position(&self, index: u64) -> Option<Position> {
        let kept = self.slot(index).map(|slot| Position { index, term: slot.term, lsn: slot.lsn });
        kept.or((index == self.start.index).then_some(self.start))
    }

    /// The last position with no later commit than this.
    pub(crate) fn last_up_to(&self, commit: Lsn) -> Option<Position> {
        let entries = self.slots.partition_point(|slot| slot.lsn <= commit.0);
        self.position(self.start.index + entries as u64).filter(|it| it.lsn <= commit.0)
    }

    pub(crate) fn cached(&self, index: u64) -> Option<&Entry> {
        self.cache.get(usize::try_from(index.checked_sub(self.cache.front()?.index)?).ok()?)
    }

    /// The entry's frame and its term.
    pub(super) fn written_at(&self, index: u64) -> Option<(Place, u64)> {
        self.slot(index).filter(|slot| slot.place.end > 0).map(|slot| (slot.place, slot.term))
    }

    /// Forgets all entries.
    pub(crate) fn restart_at(&mut self, start: Position) {
        (self.slots, self.cache, self.cached_bytes) = Default::default();
        self.start = start;
    }

    /// Adds an entry that comes after the start, in place of any from its index on.
    pub(crate) fn append(&mut self, entry: &mut Entry) {
        self.slots.truncate((entry.index - self.start.index - 1) as usize);
        while let Some(replaced) = self.cache.pop_back_if(|it| it.index >= entry.index) {
            self.cached_bytes -= replaced.weight();
        }
        entry.lsn = entry.lsn.max(self.last().lsn);
        self.slots.push_back(Slot { term: entry.term, lsn: entry.lsn, place: Place::default() });
    }

    /// Keeps the entry that follows those in the cache.
    pub(crate) fn cache(&mut self, entry: Entry) {
        self.cached_bytes += entry.weight();
        self.cache.push_back(entry);
    }

    /// Takes entries that were read before any was cached.
    pub(crate) fn fill_cache(&mut self, entries: Vec<Entry>) {
        entries.into_iter().for_each(|entry| self.cache(entry));
    }

    /// Notes the frame of an entry, unless that has been replaced since.
    pub(crate) fn note_written(&mut self, entry: &Entry, place: Place) {
        if self.slot(entry.index).is_some_and(|slot| slot.term == entry.term) {
            self.slots[(entry.index - self.start.index - 1) as usize].place = place;
        }
    }

    /// Lets go of old entries, but of none after `applied`.
    pub(crate) fn evict(&mut self, applied: u64) {
        while self.cached_bytes > CACHED_BYTES
            && let Some(oldest) = self.cache.pop_front_if(|it| it.index <= applied)
        {
            self.cached_bytes -= oldest.weight();
        }
    }

    pub(crate) fn checkpointed(&self) -> Position {
        self.checkpoint.as_ref().map(|(summary, _)| summary.position).unwrap_or_default()
    }

    pub(crate) fn checkpoint_bytes(&self) -> u64 {
        self.checkpoint.as_ref().map_or(0, |(_, bytes)| *bytes)
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.segments.iter().map(|segment| segment.bytes).sum()
    }

    /// The size of the log that comes after the checkpoint.
    pub(crate) fn log_bytes(&self) -> u64 {
        self.written_at(self.checkpointed().index + 1).map_or(0, |(first, _)| {
            let later = self.segments.iter().filter(|segment| segment.base >= first.segment);
            later.map(|segment| segment.bytes).sum::<u64>().saturating_sub(first.offset)
        })
    }

    /// Gives up the oldest segment, unless it may have an entry after the checkpoint or after
    /// `pinned`, or less than `history_bytes` would be left.
    pub(super) fn take_needless(&mut self, pinned: u64, history_bytes: u64) -> Option<u64> {
        let needed_after = self.checkpointed().index.min(pinned);
        self.segments.get(1).filter(|next| next.follows <= needed_after)?;
        let bytes = self.bytes();
        let oldest = self.segments.pop_front_if(|it| bytes - it.bytes >= history_bytes)?;
        let is_in_it = |slot: &mut Slot| slot.place.end > 0 && slot.place.segment == oldest.base;
        while let Some(Slot { term, lsn, .. }) = self.slots.pop_front_if(is_in_it) {
            self.start = Position { index: self.start.index + 1, term, lsn };
        }
        while let Some(gone) = self.cache.pop_front_if(|it| it.index <= self.start.index) {
            self.cached_bytes -= gone.weight();
        }
        Some(oldest.base)
    }
}
