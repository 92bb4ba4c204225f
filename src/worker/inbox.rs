//! A worker's queue of messages. The worker takes all that are waiting in one go.

use std::sync::mpsc::Sender;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::Shortage;
use crate::session::Outlet;
use crate::store::Timestamp;
use crate::sync::Arc;
use crate::{Account, Call, OpenTransaction};

pub(crate) enum Message {
    Calls(Arc<Outlet>, Vec<Call>),
    /// The session has ended.
    Close(Arc<Outlet>),
    /// Something that the transaction with this serial number waited for has happened.
    Wake(u64),
    /// Asks for this many of the oldest open transactions.
    List(usize, Sender<Vec<OpenTransaction>>),
    /// Aborts the transaction with this serial number, and says whether that was possible.
    Abort(u64, Sender<bool>),
    /// Ends transactions of this client while the shortage lasts.
    Shed(Account, Shortage),
    /// Aborts the transactions with a snapshot at or before this time.
    Unpin(Timestamp),
    /// The last message.
    Stop,
}

#[derive(Default)]
pub(crate) struct Inbox {
    queue: Mutex<Queue>,
    arrival: Condvar,
}

#[derive(Default)]
struct Queue {
    messages: Vec<Message>,
    stopped: bool,
}

impl Inbox {
    /// Gives the message back if the worker has been told to stop.
    pub(crate) fn send(&self, message: Message) -> Result<(), Message> {
        let mut queue = self.queue.lock();
        if queue.stopped {
            return Err(message);
        }
        queue.stopped = matches!(message, Message::Stop);
        queue.messages.push(message);
        drop(queue);
        self.arrival.notify_one();
        Ok(())
    }

    /// Swaps the waiting messages into the empty `batch`.
    pub(super) fn take(&self, batch: &mut Vec<Message>) {
        std::mem::swap(&mut self.queue.lock().messages, batch);
    }

    pub(crate) fn calls(&self) -> usize {
        let count = |message: &Message| {
            if let Message::Calls(_, calls) = message { calls.len() } else { 0 }
        };
        self.queue.lock().messages.iter().map(count).sum()
    }

    #[cfg(test)]
    pub(crate) fn is_empty(&self) -> bool {
        self.queue.lock().messages.is_empty()
    }

    /// Sleeps until there is a message, or for at most `timeout`.
    pub(crate) fn wait(&self, timeout: Option<Duration>) {
        let mut queue = self.queue.lock();
        let is_empty = |queue: &mut Queue| queue.messages.is_empty();
        match timeout {
            Some(timeout) => _ = self.arrival.wait_while_for(&mut queue, is_empty, timeout),
            None => self.arrival.wait_while(&mut queue, is_empty),
        }
    }
}
