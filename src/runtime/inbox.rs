//! A worker's queue of messages. The worker takes all that are waiting in one go.

use std::sync::mpsc::Sender;
use std::time::Instant;

use parking_lot::{Condvar, Mutex};

use super::outlet::Outlet;
use super::stepper::Next;
use crate::api::{Account, Call, OpenTransaction};
use crate::base::Token;
use crate::base::sync::Arc;
use crate::shard::Letter;
use crate::store::Timestamp;

pub(crate) enum Message {
    Calls(Arc<Outlet>, Vec<Call>),
    /// From other shards.
    Letters(Vec<Letter>),
    /// The session has ended.
    Close(Arc<Outlet>),
    /// The client has gone, and may have left transactions open.
    HungUp(Account),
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
    /// Ends every transaction, since the node stops leading or its store is replaced. The token is
    /// dropped once their replies have left the worker.
    Depose(Token),
    /// Calls a function on the worker's thread.
    Run(fn()),
    /// The last message.
    Stop,
}

#[derive(Clone, Copy)]
pub(crate) enum Shortage {
    Transactions,
    Memory,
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
    is_asleep: bool,
    /// When the worker's thread should wake if no message comes.
    alarm: Option<Instant>,
}

impl Inbox {
    /// Gives the message back if the worker has been told to stop.
    pub(crate) fn send(&self, message: Message) -> Result<(), Message> {
        self.put(message)?;
        self.arrival.notify_one();
        Ok(())
    }

    /// Sends without waking the worker's thread.
    pub(super) fn put(&self, message: Message) -> Result<(), Message> {
        let mut queue = self.queue.lock();
        if queue.stopped {
            return Err(message);
        }
        queue.stopped = matches!(message, Message::Stop);
        queue.messages.push(message);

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

    pub(crate) fn is_empty(&self) -> bool {
        self.queue.lock().messages.is_empty()
    }

    /// Whether the worker's thread sleeps, and has not been sent anything to wake for.
    pub(super) fn is_asleep(&self) -> bool {
        let queue = self.queue.lock();
        queue.is_asleep && queue.messages.is_empty()
    }

    /// The same, whatever it has been sent.
    pub(super) fn is_sleeping(&self) -> bool {
        self.queue.lock().is_asleep
    }

    pub(super) fn ring(&self) {
        self.arrival.notify_one();
    }

    pub(super) fn set_alarm(&self, next: Next) {
        self.queue.lock().alarm = moment_of(next);
    }

    /// Wakes the worker's thread only if it would otherwise sleep past `next`.
    pub(super) fn advance_alarm(&self, next: Next) {
        let Some(moment) = moment_of(next) else { return };
        let mut queue = self.queue.lock();
        if queue.alarm.is_none_or(|alarm| moment < alarm) {
            queue.alarm = Some(moment);
            drop(queue);
            self.arrival.notify_one();
        }
    }

    /// Sleeps until there is a message or the alarm is due.
    pub(super) fn wait(&self) {
        let mut queue = self.queue.lock();
        queue.is_asleep = true;
        while queue.messages.is_empty() {
            match queue.alarm {
                Some(alarm) if alarm <= Instant::now() => break,
                Some(alarm) => _ = self.arrival.wait_until(&mut queue, alarm),
                None => self.arrival.wait(&mut queue),
            }
        }
        queue.is_asleep = false;
    }
}

fn moment_of(next: Next) -> Option<Instant> {
    match next {
        Next::Now | Next::Never => Some(Instant::now()),
        Next::After(pause) => Instant::now().checked_add(pause),
        Next::OnMessage => None,
    }
}
