//! Opening and closing watches. Any thread may do so; the dispatcher hears of it as an [`Event`].

use std::fmt;
use std::ops::Range;
use std::task::{Context, Poll};

use parking_lot::Mutex;

use super::across::{Marker, Step};
use super::cursor;
use super::follower::Follower;
use super::mailbox::Mailbox;
use crate::api::{Account, Changes, Error, Watch};
use crate::base::sync::Arc;
use crate::base::{Lsn, Token};
use crate::log::History;

/// The watches of an engine.
pub(crate) struct Watches {
    pub history: History,
    limit: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    open: usize,
    last_id: u64,
    events: Vec<Event>,
    is_stopped: bool,
}

pub(super) enum Event {
    Opened(u64, Box<Follower>),
    /// Its reader wants more.
    Resumed(u64),
    Closed(u64),
    /// Ends the watches that are open. The token is dropped once none of them reads any more.
    Interrupted(Error, Token),
    /// Asks for a cursor for every watch that is up to date.
    CursorsDue,
    /// The last event.
    Stopped,
}

impl Watches {
    pub(crate) fn new(history: History, limit: usize) -> Self {
        Self { history, limit, state: Mutex::default() }
    }

    /// The watch's range must have been checked.
    pub(crate) fn open(
        self: &Arc<Self>,
        account: &Account,
        watch: &Watch,
    ) -> Result<Watcher, Error> {
        self.open_from(account, watch, None, || {
            let resumed = watch.cursor.as_ref().map(|it| cursor::resolve(it, &self.history));
            let base = resumed.unwrap_or_else(|| {
                // First, since with no log on disk only the commits from then on have records.
                self.history.set_followed(true);
                Ok(self.history.appended())
            })?;
            Ok(base..base)
        })
    }

    /// `start` gives the record that the watch starts after, and the one that its first cursor names
    /// unless it has contents to copy.
    pub(super) fn open_from(
        self: &Arc<Self>,
        account: &Account,
        watch: &Watch,
        marker: Option<Marker>,
        start: impl FnOnce() -> Result<Range<Lsn>, Error>,
    ) -> Result<Watcher, Error> {
        watch.check()?;
        // Under the lock, so that no watch slips in behind an interruption.
        let mut state = self.state.lock();
        self.history.check()?;
        if state.is_stopped {
            return Err(Error::stopping());
        }
        if state.open >= self.limit {
            let limit = self.limit;
            return Err(Error::exhausted(format!("the limit of {limit} open watches is reached")));
        }
        let start = start()?;
        self.history.set_followed(true);
        let mailbox = Arc::new(Mailbox::new(account.clone()));
        let identity = self.history.feed.identity();
        let follower = Follower::new(watch, marker, identity, start, mailbox.clone());
        (state.open, state.last_id) = (state.open + 1, state.last_id + 1);
        let id = state.last_id;
        self.tell(&mut state, Event::Opened(id, Box::new(follower)));
        Ok(Watcher { id, mailbox, watches: self.clone() })
    }

    pub(crate) fn len(&self) -> usize {
        self.state.lock().open
    }

    /// See [`Event::Interrupted`].
    pub(crate) fn interrupt(&self, why: Error, token: Token) {
        self.tell(&mut self.state.lock(), Event::Interrupted(why, token));
    }

    /// See [`Event::CursorsDue`].
    pub(crate) fn renew_cursors(&self) {
        self.tell(&mut self.state.lock(), Event::CursorsDue);
    }

    /// Ends every watch, and the dispatcher.
    pub(crate) fn stop(&self) {
        let mut state = self.state.lock();
        self.tell(&mut state, Event::Stopped);
        state.is_stopped = true;
    }

    fn tell(&self, state: &mut State, event: Event) {
        if !state.is_stopped {
            state.events.push(event);
            self.history.feed.request();
        }
    }

    pub(super) fn take_events(&self) -> Vec<Event> {
        std::mem::take(&mut self.state.lock().events)
    }
}

/// An open watch, from [`Engine::watch`](crate::Engine::watch). Dropping it ends the watch.
pub struct Watcher {
    id: u64,
    mailbox: Arc<Mailbox>,
    watches: Arc<Watches>,
}

impl Watcher {
    /// Takes the next changes, or has the context woken when there are some. An error ends the
    /// watch, and is then returned by every call.
    pub fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Result<Changes, Error>> {
        self.poll_marked(context).map_ok(|(changes, _)| changes)
    }

    pub(super) fn poll_marked(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Result<(Changes, Option<Step>), Error>> {
        let resume = || self.watches.tell(&mut self.watches.state.lock(), Event::Resumed(self.id));
        self.mailbox.take(context.waker(), resume)
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        let mut state = self.watches.state.lock();
        state.open -= 1;
        self.watches.history.set_followed(state.open > 0);
        self.watches.tell(&mut state, Event::Closed(self.id));
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Watcher").finish_non_exhaustive()
    }
}
