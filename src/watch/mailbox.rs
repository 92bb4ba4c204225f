//! The one response that a watch has in the making, between the dispatcher and its reader.
//!
//! Changes that arrive before the reader has taken it join it, so a slow reader gets larger
//! responses and not more of them.

use std::collections::BTreeMap;
use std::task::{Poll, Waker};

use parking_lot::Mutex;

use super::across::Step;
use crate::api::{Account, Change, Changes, Error};
use crate::base::Blob;

/// A response of this size takes no further transaction.
const FULL_BYTES: usize = if cfg!(test) { 256 } else { 64 << 10 };
/// One of this size ends even within a transaction. With the largest value that the defaults allow
/// on top, it stays under the 4 MiB that a gRPC client accepts.
const BRIMMING_BYTES: usize = if cfg!(test) { 512 } else { 1 << 20 };

/// An empty response takes a change of this size even if its client has no room left.
const ASSURED_BYTES: usize = 4096;

/// Why a change was not taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Refused {
    /// The response has to be posted and read first.
    Full,
    /// It is empty, but its client's other responses take all the memory that the client may have.
    NoRoom,
}

pub(super) struct Mailbox {
    account: Account,
    contents: Mutex<Contents>,
}

#[derive(Default)]
struct Contents {
    response: Changes,
    /// For a leg, what comes after the response.
    step: Option<Step>,
    bytes: usize,
    /// The reader may take the response.
    is_posted: bool,
    /// The watch stands still until the reader asks for more than this response.
    is_paused: bool,
    ending: Option<Error>,
    reader: Option<Waker>,
}

impl Mailbox {
    pub(super) fn new(account: Account) -> Self {
        Self { account, contents: Mutex::default() }
    }

    pub(super) fn has_room(&self) -> bool {
        self.account.has_room_for_pages()
    }

    /// Adds a change to the response, which must be posted afterwards.
    pub(super) fn offer(&self, change: Change, starts_transaction: bool) -> Result<(), Refused> {
        let Contents { response, bytes, is_posted, .. } = &mut *self.contents.lock();
        let value_bytes = change.value.as_ref().map_or(0, Blob::heap_bytes);
        let added = size_of::<Change>() + change.key.heap_bytes() + value_bytes;
        let limit = if starts_transaction { FULL_BYTES } else { BRIMMING_BYTES };
        match *bytes {
            0 if added > ASSURED_BYTES && !self.has_room() => return Err(Refused::NoRoom),
            1.. if *bytes >= limit || !self.has_room() => return Err(Refused::Full),
            _ => *bytes += added,
        }
        response.charge.raise_to(&self.account, *bytes);
        response.changes.push(change);
        *is_posted = false;
        Ok(())
    }

    /// Leaves the last value of each key that has one, in key order.
    pub(super) fn compact(&self) {
        let changes = &mut self.contents.lock().response.changes;
        let mut last = BTreeMap::new();
        changes.drain(..).for_each(|change| _ = last.insert(change.key.clone(), change));
        changes.extend(last.into_values().filter(|change| change.value.is_some()));
    }

    /// Lets the reader take the response.
    pub(super) fn post(&self, cursor: Option<Blob>, is_paused: bool) {
        self.wake_after(|contents| {
            (contents.response.cursor, contents.is_posted) = (cursor, true);
            contents.is_paused = is_paused;
        });
    }

    /// Ends the response before a step. It must be posted afterwards, with a pause.
    pub(super) fn mark(&self, step: Step) {
        let mut contents = self.contents.lock();
        (contents.step, contents.is_posted) = (Some(step), false);
    }

    /// The reader gets `error` after whatever is posted.
    pub(super) fn end(&self, error: Error) {
        self.wake_after(|contents| contents.ending = Some(error));
    }

    fn wake_after(&self, change: impl FnOnce(&mut Contents)) {
        let mut contents = self.contents.lock();
        change(&mut contents);
        let reader = contents.reader.take();
        drop(contents);
        reader.into_iter().for_each(Waker::wake);
    }

    /// Calls `resume` if the watch has been waiting for its reader to ask.
    pub(super) fn take(
        &self,
        reader: &Waker,
        resume: impl FnOnce(),
    ) -> Poll<Result<(Changes, Option<Step>), Error>> {
        let mut contents = self.contents.lock();
        if std::mem::take(&mut contents.is_posted) {
            contents.bytes = 0;
            return Poll::Ready(Ok((std::mem::take(&mut contents.response), contents.step.take())));
        }
        if let Some(error) = &contents.ending {
            return Poll::Ready(Err(error.clone()));
        }
        contents.reader = Some(reader.clone());
        if std::mem::take(&mut contents.is_paused) {
            drop(contents);
            resume();
        }
        Poll::Pending
    }
}
