//! The step machine that moves changes from the log to the mailboxes.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::{Duration, Instant};

use super::Watches;
use super::follower::{Follower, Need, Turn, change, changed_key};
use super::pace::Pace;
use super::registry::Event;
use crate::api::{Config, Error};
use crate::base::sync::Arc;
use crate::base::{EntryId, IntervalTree, Lsn};
use crate::log::{Batch, Item, Place, Reader, Source};
use crate::shard::Handover;

/// How many turns the watches that are behind get between two looks at the new records.
const TURNS: usize = if cfg!(test) { 1 } else { 8 };
/// How long a copy waits for a commit that has staged its next key.
const PATIENCE: Duration = Duration::from_micros(200);
/// The time between two rounds of [`Dispatcher::tidy`].
const TIDY_PAUSE: Duration = Duration::from_millis(200);
/// However little history is kept, idle watches are sent a cursor no more often than this.
const LEAST_PROGRESS_BYTES: usize = if cfg!(test) { 64 } else { 64 << 10 };

pub(crate) struct Dispatcher {
    watches: Arc<Watches>,
    source: Arc<dyn Source>,
    reader: Reader,
    workers: usize,
    /// Each with its entry in `live`, if it has one.
    followers: HashMap<u64, (Box<Follower>, Option<EntryId>), ahash::RandomState>,
    live: IntervalTree<u64>,
    /// The last record that the live watches have been given.
    at: Lsn,
    /// The live watches that have changes to post.
    touched: BTreeSet<u64>,
    /// The watches that are behind and can go on.
    runnable: VecDeque<u64>,
    /// Those that wait for `at` to move, and for their client to have memory to spare.
    awaiting_log: Vec<u64>,
    awaiting_room: Vec<u64>,
    /// A watch with no changes gets a cursor after this much log, so that its last one does not
    /// fall out of the history.
    progress_bytes: usize,
    unreported_bytes: usize,
    /// The responses posted to live watches since the pace was last charged.
    responses: usize,
}

/// When the dispatcher wants its next step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Round {
    Now,
    Soon,
    /// When the feed rings.
    OnNews,
    Never,
}

impl Dispatcher {
    pub(crate) fn new(watches: Arc<Watches>, source: Arc<dyn Source>, config: &Config) -> Self {
        let progress_bytes = usize::try_from(config.watch_history_bytes / 16).unwrap_or(usize::MAX);
        Self {
            watches,
            source,
            reader: Reader::default(),
            workers: config.workers.get(),
            followers: HashMap::default(),
            live: IntervalTree::new(),
            at: Lsn::default(),
            touched: BTreeSet::new(),
            runnable: VecDeque::new(),
            awaiting_log: Vec::new(),
            awaiting_room: Vec::new(),
            progress_bytes: progress_bytes.max(LEAST_PROGRESS_BYTES),
            unreported_bytes: 0,
            responses: 0,
        }
    }

    /// Steps until the watches are stopped.
    pub(crate) fn run(mut self) {
        let mut pace = Pace::new(self.workers, Instant::now());
        let [mut rested, mut tidied] = [Instant::now(); 2];
        loop {
            let now = Instant::now();
            if now >= tidied + TIDY_PAUSE {
                self.tidy();
                tidied = now;
            }
            let round = self.step(now >= rested);
            if now >= rested {
                rested = now + pace.charge(std::mem::take(&mut self.responses), now);
            } else if round == Round::OnNews {
                // This step has not looked for news, and may be why the last bell rang.
                self.watches.history.feed.ring();
            }
            let is_untidy = self.reader.has_cache() || !self.awaiting_room.is_empty();
            match round {
                // Where cores are few, transactions go first.
                Round::Now => std::thread::yield_now(),
                Round::Soon => std::thread::sleep(PATIENCE),
                Round::OnNews => {
                    self.watches.history.feed.wait(rested, is_untidy.then(|| tidied + TIDY_PAUSE));
                }
                Round::Never => return,
            }
        }
    }

    /// The chores that nothing rings for.
    pub(crate) fn tidy(&mut self) {
        self.reader.tidy();
        let has_room =
            |id: &mut u64| self.followers.get(id).is_none_or(|(it, _)| it.mailbox.has_room());
        self.runnable.extend(self.awaiting_room.extract_if(.., has_room));
    }

    /// Without `takes_news`, only the watches that are behind move.
    pub(crate) fn step(&mut self, takes_news: bool) -> Round {
        for event in self.watches.take_events() {
            match event {
                Event::Opened(id, follower) => {
                    self.followers.insert(id, (follower, None));
                    self.runnable.push_back(id);
                }
                Event::Resumed(id) => self.runnable.push_back(id),
                Event::Closed(id) => _ = self.remove(id),
                Event::Interrupted(why, _token) => self.end(|_| true, &why),
                Event::CursorsDue => self.unreported_bytes = self.progress_bytes,
                Event::Stopped => {
                    self.end(|_| true, &Error::stopping());
                    return Round::Never;
                }
            }
        }
        let health = self.watches.history.check();
        if takes_news && let Err(error) = self.advance() {
            self.end(|entry| entry.is_some(), &error);
            return Round::Now;
        }
        if let Err(failure) = health {
            self.end(|_| true, &failure);
        }
        let mut round = Round::Soon;
        for _ in 0..TURNS {
            let Some(id) = self.runnable.pop_front() else { break };
            if self.give_turn(id) {
                round = Round::Now;
            }
        }
        if self.runnable.is_empty() { Round::OnNews } else { round }
    }

    /// Gives the live watches the records that have become durable.
    fn advance(&mut self) -> Result<(), Error> {
        let last = self.watches.history.feed.last();
        if last > self.at {
            self.runnable.extend(self.awaiting_log.drain(..));
        }
        while self.at < last && !self.live.is_empty() {
            if let Some(batch) = self.reader.after(&self.watches.history, self.at)? {
                self.dispatch(&batch, last.min(batch.last));
            }
        }
        self.at = last;
        if self.unreported_bytes >= self.progress_bytes {
            self.unreported_bytes = 0;
            let live = self.followers.iter().filter(|(_, (_, entry))| entry.is_some());
            self.touched.extend(live.map(|(id, _)| *id));
        }
        for id in std::mem::take(&mut self.touched) {
            if let Some((follower, Some(_))) = self.followers.get_mut(&id) {
                follower.post(Some(last), false);
                self.responses += 1;
            }
        }
        Ok(())
    }

    fn dispatch(&mut self, batch: &Batch, until: Lsn) {
        let mut concerned = Vec::new();
        for (place, item) in batch.items(Place::after(self.at), until) {
            let Some(key) = changed_key(&item) else {
                if let Item::Handover(step) = item {
                    Handover::decode(step).into_iter().for_each(|it| self.stop_legs(place, &it));
                }
                continue;
            };
            self.live.containing(key, &mut |id| concerned.push(*id));
            if concerned.is_empty() {
                continue;
            }
            let change = change(key, &item);
            for id in concerned.drain(..) {
                let Some((follower, entry)) = self.followers.get_mut(&id) else { continue };
                let Err(need) = follower.offer(place, change.clone()) else {
                    self.touched.insert(id);
                    continue;
                };
                entry.take().into_iter().for_each(|it| self.live.remove(&follower.range.start, it));
                self.awaiting_room.extend(matches!(need, Need::Room).then_some(id));
            }
        }
        self.at = until;
        self.unreported_bytes = self.unreported_bytes.saturating_add(batch.bytes());
    }

    /// The legs that a step concerns leave the live watches before it.
    fn stop_legs(&mut self, place: Place, handover: &Handover) {
        let mut stopped = BTreeSet::new();
        for (id, (follower, entry)) in &mut self.followers {
            if let Some(entry) = entry.take_if(|_| follower.stops_at(place, handover)) {
                self.live.remove(&follower.range.start, entry);
                stopped.insert(*id);
            }
        }
        self.runnable.extend(stopped);
    }

    /// Returns whether the watch got anywhere.
    fn give_turn(&mut self, id: u64) -> bool {
        let Some((follower, entry)) = self.followers.get_mut(&id) else { return true };
        let need = follower.take_turn(Turn {
            history: &self.watches.history,
            reader: &mut self.reader,
            source: &*self.source,
            live: self.at,
            progress_bytes: self.progress_bytes,
        });
        match &need {
            Ok(Need::AnotherTurn | Need::Patience) => self.runnable.push_back(id),
            Ok(Need::Log) => self.awaiting_log.push(id),
            Ok(Need::Room) => self.awaiting_room.push(id),
            Ok(Need::Reader) => {}
            Ok(Need::Nothing) => *entry = Some(self.live.insert(follower.range.clone(), id)),
            Err(error) => self.remove(id).into_iter().for_each(|it| it.mailbox.end(error.clone())),
        }
        !matches!(need, Ok(Need::Patience))
    }

    fn remove(&mut self, id: u64) -> Option<Box<Follower>> {
        let (follower, entry) = self.followers.remove(&id)?;
        entry.into_iter().for_each(|entry| self.live.remove(&follower.range.start, entry));
        Some(follower)
    }

    /// Ends the watches whose entry among the live ones, or lack of one, `chosen` agrees to.
    fn end(&mut self, chosen: impl Fn(Option<EntryId>) -> bool, error: &Error) {
        let ids = self.followers.iter().filter(|(_, (_, entry))| chosen(*entry)).map(|(id, _)| *id);
        for id in ids.collect::<Vec<_>>() {
            self.remove(id).into_iter().for_each(|follower| follower.mailbox.end(error.clone()));
        }
    }
}
