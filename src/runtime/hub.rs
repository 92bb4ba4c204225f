//! What sessions and workers share in order to reach each other.

use crossbeam_utils::CachePadded;

use super::contention::Contention;
use super::held::HeldReplies;
use super::inbox::{Inbox, Message};
use super::seat::Seat;
use crate::api::Account;
use crate::base::sync::{Arc, AtomicUsize};

pub(crate) struct Hub {
    pub inboxes: Box<[CachePadded<Inbox>]>,
    pub(super) seats: Box<[CachePadded<Seat>]>,
    pub held: Arc<HeldReplies>,
    pub(super) contention: Contention,
    pub(super) open_transactions: CachePadded<AtomicUsize>,
}

impl Hub {
    pub(super) fn new(workers: usize) -> Self {
        Self {
            inboxes: (0..workers).map(|_| CachePadded::default()).collect(),
            seats: (0..workers).map(|_| CachePadded::default()).collect(),
            held: Arc::default(),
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

    /// A worker that has stopped has no transaction left that the message could concern.
    pub(crate) fn broadcast(&self, message: impl Fn() -> Message) {
        self.inboxes.iter().for_each(|inbox| drop(inbox.send(message())));
    }
}
