//! One watch as the dispatcher sees it, and how it catches up when it is not among the live ones.

use std::ops::Range;

use super::across::Marker;
use super::cursor;
use super::mailbox::{Mailbox, Refused};
use crate::api::{Change, Error, Watch};
use crate::base::sync::Arc;
use crate::base::{Blob, KeyRange, Lsn};
use crate::log::{Batch, History, Identity, Item, Place, Reader, Source};
use crate::shard::Handover;

pub(super) struct Follower {
    pub range: KeyRange,
    keys_only: bool,
    /// Set if it is a leg of a watch across shards.
    marker: Option<Marker>,
    /// The record before the last step that it has marked, and whether it sends that step's rows.
    marked: Option<(Lsn, bool)>,
    identity: Arc<Identity>,
    pub mailbox: Arc<Mailbox>,
    /// Where it goes on. It is not kept up while the watch is live.
    place: Place,
    stage: Stage,
    /// The record before that of its latest change.
    last_change: Option<Lsn>,
    /// It has sent something, which can no longer be taken back.
    has_posted: bool,
    /// How much log it has caught up on since it last posted.
    unreported_bytes: usize,
}

enum Stage {
    /// This much of the initial contents is left to copy.
    Copying(KeyRange),
    /// Its first cursor will be this one.
    Starting(Lsn),
    Following,
}

/// What a follower needs after its turn.
pub(super) enum Need {
    AnotherTurn,
    /// A commit is busy with the next key to copy.
    Patience,
    /// More of the log has to become durable.
    Log,
    /// Its mailbox is full.
    Reader,
    /// Its client has to read its other watches first.
    Room,
    /// It has caught up.
    Nothing,
}

/// What a follower's turn works with.
pub(super) struct Turn<'a> {
    pub history: &'a History,
    pub reader: &'a mut Reader,
    pub source: &'a dyn Source,
    /// The last record that the live watches have been given.
    pub live: Lsn,
    /// A watch with no changes is sent a cursor after this much log.
    pub progress_bytes: usize,
}

/// The key that an entry of the log changes. The rules are stored under the empty key.
pub(super) fn changed_key<'a>(item: &Item<'a>) -> Option<&'a [u8]> {
    let (Item::Put { key, .. } | Item::Delete { key, .. }) = *item else { return None };
    Some(key).filter(|key| !key.is_empty())
}

pub(super) fn change(key: &[u8], item: &Item) -> Change {
    let value = if let Item::Put { value, .. } = item { Some(Blob::new(value)) } else { None };
    Change { key: key.into(), value, expired: matches!(item, Item::Delete { expired: true, .. }) }
}

impl Follower {
    pub(super) fn new(
        watch: &Watch,
        marker: Option<Marker>,
        identity: Arc<Identity>,
        Range { start: base, end: first }: Range<Lsn>,
        mailbox: Arc<Mailbox>,
    ) -> Self {
        let range = KeyRange::new(&watch.start, &watch.end);
        let copies = watch.initial && !range.is_empty();
        Self {
            stage: if copies { Stage::Copying(range.clone()) } else { Stage::Starting(first) },
            range,
            keys_only: watch.keys_only,
            marker,
            marked: None,
            identity,
            mailbox,
            place: Place::after(base),
            last_change: None,
            has_posted: false,
            unreported_bytes: 0,
        }
    }

    /// Hands over the change that comes at `place`. If it is not taken, the watch stops before it.
    pub(super) fn offer(&mut self, place: Place, change: Change) -> Result<(), Need> {
        let starts_transaction =
            self.last_change != Some(place.after) && matches!(self.stage, Stage::Following);
        let offered = self.put(change, starts_transaction.then_some(place.after));
        match offered {
            Ok(()) => self.last_change = Some(place.after),
            Err(_) => self.place = place,
        }
        offered
    }

    /// For a live watch, which takes a step that concerns it in a turn of its own.
    pub(super) fn stops_at(&mut self, place: Place, handover: &Handover) -> bool {
        let stops = self.marker.is_some_and(|marker| marker.concerns(handover, &self.range));
        if stops {
            self.place = place;
        }
        stops
    }

    /// Ends the response before the step at `place`, if that concerns it. Returns whether it does.
    fn mark(&mut self, batch: &Batch, place: Place, handover: &[u8]) -> bool {
        let step = self.marker.and_then(|marker| Some((marker, Handover::decode(handover)?)));
        let Some((marker, handover)) = step.filter(|(_, it)| self.stops_at(place, it)) else {
            return false;
        };
        let (sends_rows, record) =
            (marker.sends_rows(&handover), batch.items(place, Lsn(place.after.0 + 1)));
        let keys = record.take_while(|_| sends_rows).filter_map(|(_, item)| changed_key(&item));
        let rows = keys.filter(|key| self.range.contains(key)).count();
        self.mailbox.mark(marker.mark(&handover, &self.range, rows as u64));
        (self.marked, self.last_change) = (Some((place.after, sends_rows)), Some(place.after));
        self.post(matches!(self.stage, Stage::Following).then_some(place.after), true);
        true
    }

    /// `boundary` is the commit before the change, if the watch could end a response there.
    fn put(&mut self, mut change: Change, boundary: Option<Lsn>) -> Result<(), Need> {
        change.value =
            change.value.map(|value| if self.keys_only { Blob::default() } else { value });
        self.mailbox.offer(change, boundary.is_some()).map_err(|refused| match refused {
            Refused::NoRoom => Need::Room,
            Refused::Full => {
                self.post(boundary, true);
                Need::Reader
            }
        })
    }

    pub(super) fn post(&mut self, after: Option<Lsn>, is_paused: bool) {
        (self.has_posted, self.unreported_bytes) = (true, 0);
        self.mailbox.post(after.map(|after| cursor::encode(&self.identity, after)), is_paused);
    }

    /// Does a bounded amount of catching up.
    pub(super) fn take_turn(&mut self, turn: Turn) -> Result<Need, Error> {
        let (at, live) = (self.place.after, turn.live);
        Ok(match self.stage {
            _ if at > live => Need::Log,
            Stage::Copying(ref rest) => self.copy(rest.clone(), &turn),
            Stage::Starting(first) if at == first => {
                if !self.has_posted {
                    self.mailbox.compact();
                }
                self.stage = Stage::Following;
                self.post(Some(first), true);
                Need::Reader
            }
            Stage::Starting(_) if at == live => Need::Log,
            Stage::Starting(first) => self.replay(first.min(live), turn)?,
            Stage::Following if at == live => Need::Nothing,
            Stage::Following => self.replay(live, turn)?,
        })
    }

    fn copy(&mut self, mut range: KeyRange, turn: &Turn) -> Need {
        let chunk = turn.source.chunk_unchanged_since(&range, self.place.after);
        for entry in chunk.entries.into_iter().filter(|entry| !entry.key.is_empty()) {
            let change =
                Change { key: entry.key.clone(), value: Some(entry.value), expired: false };
            if let Err(need) = self.put(change, None) {
                range.start = entry.key;
                self.stage = Stage::Copying(range);
                return need;
            }
        }
        let has_moved = chunk.rest.as_ref() != Some(&range);
        self.stage =
            chunk.rest.map_or_else(|| Stage::Starting(turn.history.appended()), Stage::Copying);
        if has_moved { Need::AnotherTurn } else { Need::Patience }
    }

    /// Reads one batch of the log, but not beyond the record `until`.
    fn replay(&mut self, until: Lsn, turn: Turn) -> Result<Need, Error> {
        let Some(batch) = turn.reader.after(turn.history, self.place.after)? else {
            return Ok(Need::AnotherTurn);
        };
        let (until, mut has_changes) = (until.min(batch.last), false);
        for (place, item) in batch.items(self.place, until) {
            let sends_rows = self.marked.filter(|(at, _)| *at == place.after).map(|(_, it)| it);
            if let Item::Handover(handover) = item {
                if sends_rows.is_none() && self.mark(&batch, place, handover) {
                    return Ok(Need::Reader);
                }
                // A cursor follows every step that has been marked.
                has_changes |= sends_rows.is_some();
            }
            let is_wanted = |key: &&[u8]| sends_rows != Some(false) && self.range.contains(key);
            if let Some(key) = changed_key(&item).filter(is_wanted) {
                if let Err(need) = self.offer(place, change(key, &item)) {
                    return Ok(need);
                }
                has_changes = true;
            }
        }
        self.place = Place::after(until);
        self.unreported_bytes += batch.bytes();
        if matches!(self.stage, Stage::Following)
            && (has_changes || self.unreported_bytes >= turn.progress_bytes)
        {
            self.post(Some(until), false);
        }
        Ok(Need::AnotherTurn)
    }
}
