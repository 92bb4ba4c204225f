//! Making one watch of its legs. It holds no changes: a leg that has to wait is just not read.

use std::collections::BTreeSet;
use std::task::{Context, Poll};

use super::cursor::{self, Bookmark, MOST_LEGS};
use super::{Leg, Report, Step};
use crate::api::{Changes, Error, ErrorKind, Watch};
use crate::base::{Blob, KeyRange};
use crate::shard::{FIRST_SHARD, Map, ShardId};

/// How many reports may yield nothing before other tasks get a turn.
const SILENT_REPORTS: usize = 32;

/// How a [`Merger`] reaches the leaders of the shards.
pub trait Shards {
    /// A leg that is open or being opened. Dropping it ends the leg.
    type Stream;
    /// Why a leg has ended.
    type Error;

    /// Any failure comes from [`Shards::poll`].
    fn open(&self, shard: ShardId, leg: Leg) -> Self::Stream;

    /// It is not called again after an error.
    fn poll(
        stream: &mut Self::Stream,
        context: &mut Context<'_>,
    ) -> Poll<Result<Report, Self::Error>>;

    /// Whether the shard may have another leader, which can go on.
    fn is_passing(error: &Self::Error) -> bool;

    /// Converts an error of the merger's own.
    fn error(error: Error) -> Self::Error;
}

/// A watch across shards.
pub struct Merger<S: Shards> {
    shards: S,
    watch: Watch,
    legs: Vec<Running<S::Stream>>,
    /// The leg that is asked first, so that a busy one starves no other.
    turn: usize,
    /// It has neither been given a cursor nor given one.
    is_starting: bool,
    /// The last that it has given.
    cursor: Option<Blob>,
}

struct Running<T> {
    stream: T,
    bookmark: Bookmark,
    /// The stream has given a report.
    has_answered: bool,
    /// The bookmark covers all that has been passed on from this leg.
    is_whole: bool,
    /// The stream has yet to reach the step that the bookmark has passed.
    is_skipping: bool,
    /// So many of its next changes are the rows of a step.
    rows: u64,
    /// It stands before this step, until the leg at the other end does too.
    waits_at: Option<Step>,
    is_undivided: bool,
}

impl<S: Shards> Merger<S> {
    /// `map` may be any that is settled, but the newer it is, the sooner the watch starts.
    pub fn new(shards: S, watch: &Watch, map: &Map) -> Result<Self, Error> {
        watch.check()?;
        let bookmarks = match &watch.cursor {
            Some(cursor) => cursor::decode(watch, cursor)?,
            None => {
                let range = KeyRange::new(&watch.start, &watch.end);
                let owners = map.pieces(&range).map(|(_, owner)| owner);
                // An empty range has no pieces.
                let owners = BTreeSet::from_iter(owners.chain([map.owner(&watch.start)]));
                owners.into_iter().map(|shard| Bookmark { shard, ..Bookmark::default() }).collect()
            }
        };
        let (watch, is_starting) = (watch.clone(), watch.cursor.is_none());
        let mut merger =
            Self { shards, watch, legs: Vec::new(), turn: 0, is_starting, cursor: None };
        merger.legs = bookmarks.into_iter().map(|it| merger.open(it, map.version())).collect();
        Ok(merger)
    }

    fn open(&self, bookmark: Bookmark, as_of: u64) -> Running<S::Stream> {
        let wants_rows = self.is_starting && self.watch.initial;
        let cursor = (!bookmark.cursor.is_empty()).then(|| Blob::new(&bookmark.cursor));
        let watch = Watch { initial: wants_rows && cursor.is_none(), cursor, ..self.watch.clone() };
        let leg = Leg { watch, as_of, catches_up: self.is_starting, wants_rows };
        Running {
            stream: self.shards.open(bookmark.shard, leg),
            has_answered: false,
            // The first cursor waits for every leg, so that a watch which cannot go on fails at once.
            is_whole: self.cursor.is_some(),
            is_skipping: bookmark.passed.is_some(),
            rows: 0,
            waits_at: None,
            is_undivided: false,
            bookmark,
        }
    }

    /// Like [`Watcher::poll_next`](crate::Watcher::poll_next), but not to be called after an error.
    pub fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Result<Changes, S::Error>> {
        for _ in 0..SILENT_REPORTS {
            let (index, report) = std::task::ready!(self.poll_legs(context))?;
            let mut changes = self.take(index, report).map_err(S::error)?;
            changes.cursor = self.legs.iter().all(|leg| leg.is_whole).then(|| self.encode());
            let is_news = changes.cursor.is_some() && changes.cursor != self.cursor;
            if is_news {
                (self.cursor, self.is_starting) = (changes.cursor.clone(), false);
            }
            if is_news || !changes.changes.is_empty() {
                return Poll::Ready(Ok(changes));
            }
        }
        context.waker().wake_by_ref();
        Poll::Pending
    }

    /// Legs that keep the watch from giving a cursor go first, and alone.
    fn poll_legs(&mut self, context: &mut Context<'_>) -> Poll<Result<(usize, Report), S::Error>> {
        if self.legs.iter().all(|leg| leg.waits_at.is_some()) {
            let why = "the cursor does not fit the moves that the shards have made; start again \
                       with the initial contents";
            return Poll::Ready(Err(S::error(Error::new(ErrorKind::OutOfRange, why))));
        }
        let is_urgent = |leg: &Running<_>| !leg.is_whole && leg.waits_at.is_none();
        let (any_is_urgent, count) = (self.legs.iter().any(is_urgent), self.legs.len());
        for index in (self.turn..self.turn + count).map(|index| index % count) {
            let leg = &mut self.legs[index];
            if leg.waits_at.is_some() || any_is_urgent && leg.is_whole {
                continue;
            }
            match S::poll(&mut leg.stream, context) {
                Poll::Pending => {}
                Poll::Ready(Ok(report)) => {
                    self.turn = index + 1;
                    return Poll::Ready(Ok((index, report)));
                }
                Poll::Ready(Err(error)) => {
                    let can_resume = leg.has_answered && leg.is_whole && self.cursor.is_some();
                    if !(can_resume && S::is_passing(&error)) {
                        return Poll::Ready(Err(error));
                    }
                    let (bookmark, is_undivided) = (leg.bookmark.clone(), leg.is_undivided);
                    self.legs[index] = Running { is_undivided, ..self.open(bookmark, 0) };
                    context.waker().wake_by_ref();
                }
            }
        }
        Poll::Pending
    }

    /// Returns the changes that are news.
    fn take(&mut self, index: usize, report: Report) -> Result<Changes, Error> {
        let Report { mut changes, step, is_undivided } = report;
        let (leg, is_starting) = (&mut self.legs[index], self.is_starting);
        let rows = leg.rows.min(changes.changes.len() as u64);
        leg.rows -= rows;
        if leg.is_skipping || is_starting && !self.watch.initial {
            changes.changes.clear();
        } else if !is_starting {
            changes.changes.drain(..rows as usize);
        }
        (leg.has_answered, leg.is_undivided) = (true, is_undivided);
        match changes.cursor.take() {
            Some(cursor) => {
                leg.bookmark.cursor = cursor.to_vec();
                leg.bookmark.passed.take_if(|_| !leg.is_skipping);
                leg.is_whole = !(is_starting && leg.is_skipping);
            }
            // The first cursor must not cut a transaction either, though its changes are dropped.
            None => leg.is_whole &= !is_starting && changes.changes.is_empty(),
        }
        match step {
            Some(step) if !leg.is_skipping => self.reach(index, step)?,
            Some(step) if leg.bookmark.passed == Some(step.version) => {
                (leg.is_skipping, leg.rows) = (false, step.rows);
            }
            _ => {}
        }
        Ok(changes)
    }

    fn reach(&mut self, index: usize, step: Step) -> Result<(), Error> {
        let is_there = |leg: &Running<_>| {
            leg.waits_at.as_ref().is_some_and(|other| other.version == step.version)
        };
        let other = self.legs.iter().position(is_there);
        if let Some((shard, cursor)) = &step.starts_leg {
            if self.legs.len() >= MOST_LEGS {
                return Err(Error::exhausted("the watch is behind on too many moves at once"));
            }
            let passed = Some(step.version);
            self.legs
                .push(self.open(Bookmark { shard: *shard, cursor: cursor.to_vec(), passed }, 0));
        } else if other.is_none() {
            self.legs[index].waits_at = Some(step);
            return Ok(());
        }
        self.legs[index].waits_at = Some(step);
        // From the back, since a leg may go.
        for index in BTreeSet::from_iter(other.into_iter().chain([index])).into_iter().rev() {
            self.pass(index);
        }
        Ok(())
    }

    fn pass(&mut self, index: usize) {
        let leg = &mut self.legs[index];
        let Some(step) = leg.waits_at.take() else { return };
        (leg.bookmark.passed, leg.rows) = (Some(step.version), step.rows);
        leg.is_whole &= !self.is_starting;
        if step.ends_leg {
            self.legs.remove(index);
        }
    }

    /// Until a range has moved, it is the cursor of a single server.
    fn encode(&self) -> Blob {
        match &self.legs[..] {
            [Running { bookmark, is_undivided: true, .. }] if bookmark.shard == FIRST_SHARD => {
                Blob::new(&bookmark.cursor)
            }
            legs => {
                cursor::encode(&self.watch, legs.iter().map(|it| it.bookmark.clone()).collect())
            }
        }
    }
}

impl<S: Shards> std::fmt::Debug for Merger<S> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Merger").field("watch", &self.watch).finish_non_exhaustive()
    }
}
