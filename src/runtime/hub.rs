//! What sessions and workers share in order to reach each other.

use std::sync::OnceLock;

use crossbeam_utils::CachePadded;

use super::contention::Contention;
use super::held::HeldReplies;
use super::inbox::{Inbox, Message};
use super::seat::Seat;
use crate::api::Account;
use crate::base::sync::{Arc, AtomicUsize};
use crate::shard::{Body, Letter, Post};

pub(crate) struct Hub {
    pub inboxes: Box<[CachePadded<Inbox>]>,
    pub(super) seats: Box<[CachePadded<Seat>]>,
    pub held: Arc<HeldReplies>,
    /// A shard sets it before any transaction runs.
    pub post: OnceLock<Arc<dyn Post>>,
    pub(super) contention: Contention,
    pub(super) open_transactions: CachePadded<AtomicUsize>,
}

impl Hub {
    pub(super) fn new(workers: usize) -> Self {
        Self {
            inboxes: (0..workers).map(|_| CachePadded::default()).collect(),
            seats: (0..workers).map(|_| CachePadded::default()).collect(),
            held: Arc::default(),
            post: OnceLock::new(),
            contention: Contention::new(),
            open_transactions: CachePadded::new(AtomicUsize::new(0)),
        }
    }

    /// What tells the workers that a client has gone. They keep it, so it must not keep them.
    pub(super) fn on_hang_up(hub: &Arc<Self>) -> impl Fn(&Account) + use<> {
        let hub = Arc::downgrade(hub);
        move |gone| {
            if let Some(hub) = hub.upgrade() {
                hub.broadcast(|| Message::HungUp(gone.clone()));
            }
        }
    }

    pub(super) fn post(&self) -> &Arc<dyn Post> {
        self.post.get().expect("only a shard's transactions write letters")
    }

    /// Hands letters to the workers that they concern. Unless it `wakes` them, [`Hub::attend`] must follow.
    pub(crate) fn deliver(&self, letters: Vec<Letter>, wakes: bool) {
        let workers = self.inboxes.len();
        let mut batches = vec![Vec::new(); workers];
        for letter in letters {
            let (worker, serial) = (letter.part.worker as usize, letter.part.serial as usize);
            match letter.body {
                Body::Ask(_) => batches[worker.wrapping_add(serial) % workers].push(letter),
                Body::Answer(_) => batches[worker % workers].push(letter),
                Body::Lost => batches.iter_mut().for_each(|batch| batch.push(letter.clone())),
            }
        }
        for (worker, batch) in batches.into_iter().enumerate().filter(|it| !it.1.is_empty()) {
            let (message, inbox) = (Message::Letters(batch), &self.inboxes[worker]);
            // A worker that has stopped has ended its transactions.
            let _ = if wakes { inbox.send(message) } else { inbox.put(message) };
        }
    }

    /// Wakes the workers that have messages, and runs the last of them on this thread if it sleeps.
    pub(crate) fn attend(&self) {
        let mut busy =
            (0..self.inboxes.len()).filter(|it| !self.inboxes[*it].is_empty()).peekable();
        while let Some(worker) = busy.next() {
            match busy.peek() {
                Some(_) => self.inboxes[worker].ring(),
                None => self.seats[worker].attend(&self.inboxes[worker]),
            }
        }
    }

    /// A worker that has stopped has no transaction left that the message could concern.
    pub(crate) fn broadcast(&self, message: impl Fn() -> Message) {
        self.inboxes.iter().for_each(|inbox| drop(inbox.send(message())));
    }
}
