//! Accounts: what each client holds, so that a limit falls on the client that reached it.
//!
//! Any one client may use a limit in full. When another then needs room, and the first holds at
//! least twice as much, the first loses transactions instead of the other being refused.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::num::NonZeroU64;
use std::panic::AssertUnwindSafe;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::memory_share;

/// Beyond this, a client's pages end after their first row. One that asks for many pages and
/// takes none then costs a bounded amount of memory, and has to wait for nothing.
const UNTAKEN_PAGE_BYTES: usize = 64 << 20;
/// What a client may have in pages even when all clients together have their share.
const ASSURED_PAGE_BYTES: usize = 64 << 10;

/// One client, such as a network connection, however many sessions it uses.
#[derive(Clone, Debug)]
pub struct Account(pub(crate) Arc<Holdings>, Option<Owner>);

/// The hash of the name given to [`Account::on_behalf_of`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Owner(NonZeroU64);

impl Owner {
    pub(crate) fn number(self) -> u64 {
        self.0.get()
    }

    pub(crate) fn from_number(number: u64) -> Option<Self> {
        NonZeroU64::new(number).map(Self)
    }
}

#[derive(Debug)]
pub(crate) struct Holdings {
    pub transactions: AtomicUsize,
    pub transaction_bytes: AtomicUsize,
    /// The scan pages being built or not yet dropped by the receiver.
    page_bytes: AtomicUsize,
    all_pages: Arc<Pages>,
    /// It has made calls in transactions that other accounts began.
    pub has_called_for_others: AtomicBool,
    has_hung_up: AtomicBool,
    on_hang_up: Alert,
}

/// Tells the workers that a client has gone. It only queues a message, which no panic leaves half
/// done, so an account stays safe to unwind over.
#[derive(Clone)]
struct Alert(Arc<AssertUnwindSafe<Box<Callback>>>);

type Callback = dyn Fn(&Account) + Send + Sync;

impl std::fmt::Debug for Alert {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Alert")
    }
}

#[derive(Debug)]
struct Pages {
    bytes: AtomicUsize,
    most_bytes: usize,
}

/// Every account of an engine.
pub(crate) struct Accounts {
    open: Mutex<Vec<Weak<Holdings>>>,
    pages: Arc<Pages>,
    on_hang_up: Alert,
}

impl Accounts {
    pub(crate) fn new(
        memory_bytes: usize,
        on_hang_up: impl Fn(&Account) + Send + Sync + 'static,
    ) -> Self {
        let pages = Pages { bytes: AtomicUsize::new(0), most_bytes: memory_share(memory_bytes) };
        Self {
            open: Mutex::default(),
            pages: Arc::new(pages),
            on_hang_up: Alert(Arc::new(AssertUnwindSafe(Box::new(on_hang_up)))),
        }
    }

    pub(crate) fn open(&self) -> Account {
        let holdings = Arc::new(Holdings {
            transactions: AtomicUsize::new(0),
            transaction_bytes: AtomicUsize::new(0),
            page_bytes: AtomicUsize::new(0),
            all_pages: self.pages.clone(),
            has_called_for_others: AtomicBool::new(false),
            has_hung_up: AtomicBool::new(false),
            on_hang_up: self.on_hang_up.clone(),
        });
        let mut open = self.open.lock();
        if open.len() == open.capacity() {
            open.retain(|holdings| holdings.strong_count() > 0);
        }
        open.push(Arc::downgrade(&holdings));
        Account(holdings, None)
    }

    /// The account with the most of `what`, if that is at least `least`.
    pub(crate) fn greediest(
        &self,
        what: fn(&Holdings) -> &AtomicUsize,
        least: usize,
    ) -> Option<Account> {
        let open = self.open.lock();
        let amounts = open.iter().filter_map(Weak::upgrade).map(|h| (what(&h).load(Relaxed), h));
        let (amount, holdings) = amounts.max_by_key(|(amount, _)| *amount)?;
        (amount >= least).then_some(Account(holdings, None))
    }
}

impl Account {
    /// The same client, acting for `owner`, such as the holder of an access token.
    ///
    /// Idempotency keys outlive a client, so they are counted by owner, over all accounts. An owner
    /// gets another key only while it holds fewer than there is still room for. Without an owner,
    /// an account may use all the room.
    #[must_use]
    pub fn on_behalf_of(&self, owner: impl AsRef<[u8]>) -> Self {
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(owner.as_ref());
        Self(self.0.clone(), Some(Owner(NonZeroU64::MIN | hash)))
    }

    pub(crate) fn with_owner(&self, owner: Option<Owner>) -> Self {
        Self(self.0.clone(), owner)
    }

    pub(crate) fn owner(&self) -> Option<Owner> {
        self.1
    }

    /// Says that the client has gone. A transaction whose latest call it made stays open, since
    /// another account may go on with it, but is aborted within a second if it is in anyone's way.
    pub fn hang_up(&self) {
        self.0.has_hung_up.store(true, SeqCst);
        if self.0.transactions.load(SeqCst) > 0 || self.0.has_called_for_others.load(SeqCst) {
            (self.0.on_hang_up.0.0)(self);
        }
    }

    pub(crate) fn has_hung_up(&self) -> bool {
        self.0.has_hung_up.load(SeqCst)
    }

    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    pub(crate) fn has_room_for_pages(&self) -> bool {
        let (own, all) = (self.0.page_bytes.load(Relaxed), &self.0.all_pages);
        own < ASSURED_PAGE_BYTES
            || own < UNTAKEN_PAGE_BYTES && all.bytes.load(Relaxed) < all.most_bytes
    }
}

/// The share of one page in its account's holdings.
#[derive(Debug, Default)]
pub(crate) struct PageCharge(Option<(Account, usize)>);

impl PageCharge {
    pub(crate) fn raise_to(&mut self, account: &Account, bytes: usize) {
        let (Account(holdings, _), charged) = self.0.get_or_insert_with(|| (account.clone(), 0));
        for total in [&holdings.page_bytes, &holdings.all_pages.bytes] {
            total.fetch_add(bytes - *charged, Relaxed);
        }
        *charged = bytes;
    }
}

impl Drop for PageCharge {
    fn drop(&mut self) {
        if let Some((Account(holdings, _), charged)) = &self.0 {
            for total in [&holdings.page_bytes, &holdings.all_pages.bytes] {
                total.fetch_sub(*charged, Relaxed);
            }
        }
    }
}
