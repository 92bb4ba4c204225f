//! The memory of one record: a counted block that ends in the key's bytes.
//!
//! Every key pays for every byte here. Built from `Arc` and two `Mutex`es, the block would spend
//! 32 bytes on its counts and on the padding of its locks. Here those take 10, because the locks
//! stand side by side, apart from what they guard.
//!
//! ```text
//! word │ state │ newest version │ link to older ones │ holders, length, two locks │ key ...
//! ```
//!
//! The safety of every `unsafe` block rests on three rules:
//!
//! 1. The memory lives until `holders` falls to zero, and each [`Block`] counts for one.
//! 2. A cell is reached only through a [`Guarded`], which pairs it with its own lock.
//! 3. The key and its length never change.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::mem::offset_of;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, fence};

use crate::base::sync::{Acquire, AtomicU64, Mutex, Relaxed, Release};

/// A counted reference. `S` and `N` are each behind a lock, and `L` looks after itself.
pub(super) struct Block<S, N, L>(NonNull<Header<S, N, L>>, PhantomData<Header<S, N, L>>);

#[repr(C)]
struct Header<S, N, L> {
    word: AtomicU64,
    state: UnsafeCell<S>,
    newest: UnsafeCell<N>,
    link: L,
    holders: AtomicU32,
    key_bytes: u32,
    state_lock: Mutex<()>,
    newest_lock: Mutex<()>,
    /// The key starts here, in what would otherwise be padding.
    key: [u8; 0],
}

// SAFETY: these are the bounds of `Arc<(Mutex<S>, Mutex<N>, L)>`, which is what a block amounts to.
unsafe impl<S: Send, N: Send, L: Send + Sync> Send for Block<S, N, L> {}
// SAFETY: as above.
unsafe impl<S: Send, N: Send, L: Send + Sync> Sync for Block<S, N, L> {}

/// A value with the lock that guards it.
pub(crate) struct Guarded<'b, T> {
    lock: &'b Mutex<()>,
    cell: &'b UnsafeCell<T>,
}

impl<T> Guarded<'_, T> {
    /// Runs `visit` under the lock.
    pub(crate) fn with<R>(&self, visit: impl FnOnce(&mut T) -> R) -> R {
        let _locked = self.lock.lock();
        // SAFETY: by rule 2 nobody else is at the cell, and the borrow ends before the lock does.
        visit(unsafe { &mut *self.cell.get() })
    }
}

impl<S: Default, N: Default, L: Default> Block<S, N, L> {
    pub(super) fn new(key: &[u8]) -> Self {
        let header = Header::<S, N, L> {
            word: AtomicU64::new(0),
            state: UnsafeCell::default(),
            newest: UnsafeCell::default(),
            link: L::default(),
            holders: AtomicU32::new(1),
            key_bytes: key.len().try_into().expect("no message holds a key of 4 GiB"),
            state_lock: Mutex::new(()),
            newest_lock: Mutex::new(()),
            key: [],
        };
        let layout = Self::layout(key.len());
        // SAFETY: the layout is not empty, and has room for the header and the key. The key is
        // written last, since writing the header may overwrite its padding.
        unsafe {
            let start = NonNull::new(alloc::alloc(layout));
            let start = start.unwrap_or_else(|| alloc::handle_alloc_error(layout));
            start.cast().write(header);
            start.add(Self::KEY_OFFSET).as_ptr().copy_from_nonoverlapping(key.as_ptr(), key.len());
            Self(start.cast(), PhantomData)
        }
    }
}

impl<S, N, L> Block<S, N, L> {
    /// The bytes in front of the key.
    pub(super) const KEY_OFFSET: usize = offset_of!(Header<S, N, L>, key);

    fn layout(key_bytes: usize) -> Layout {
        let header = Layout::new::<Header<S, N, L>>();
        let size = header.size().max(Self::KEY_OFFSET + key_bytes);
        Layout::from_size_align(size, header.align()).expect("the key is in memory already")
    }

    fn header(&self) -> &Header<S, N, L> {
        // SAFETY: rule 1. Only cells and atomics in it ever change.
        unsafe { self.0.as_ref() }
    }

    pub(super) fn key(&self) -> &[u8] {
        // SAFETY: `new` has put that many bytes there (rules 1 and 3). The pointer comes from the
        // allocation, and not from a reference to the header, which would not cover them.
        unsafe {
            let start = self.0.cast::<u8>().add(Self::KEY_OFFSET);
            std::slice::from_raw_parts(start.as_ptr(), self.header().key_bytes as usize)
        }
    }

    pub(super) fn word(&self) -> &AtomicU64 {
        &self.header().word
    }

    pub(super) fn state(&self) -> Guarded<'_, S> {
        Guarded { lock: &self.header().state_lock, cell: &self.header().state }
    }

    pub(super) fn newest(&self) -> Guarded<'_, N> {
        Guarded { lock: &self.header().newest_lock, cell: &self.header().newest }
    }

    pub(super) fn link(&self) -> &L {
        &self.header().link
    }

    /// The number of references. Whatever was done through one that is gone is visible afterwards.
    pub(super) fn holders(&self) -> usize {
        self.header().holders.load(Acquire) as usize
    }

    #[cold]
    #[inline(never)]
    fn free(&mut self) {
        fence(Acquire);
        let layout = Self::layout(self.key().len());
        // SAFETY: this was the last holder (rule 1), and `new` allocated with the same layout.
        unsafe {
            self.0.drop_in_place();
            alloc::dealloc(self.0.as_ptr().cast(), layout);
        }
    }
}

impl<S, N, L> Clone for Block<S, N, L> {
    fn clone(&self) -> Self {
        // A count that wrapped would break rule 1.
        if self.header().holders.fetch_add(1, Relaxed) > u32::MAX / 2 {
            std::process::abort();
        }
        Self(self.0, PhantomData)
    }
}

impl<S, N, L> Drop for Block<S, N, L> {
    fn drop(&mut self) {
        if self.header().holders.fetch_sub(1, Release) == 1 {
            self.free();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::sync::{Arc, race_point};

    type Owner = Option<Arc<()>>;

    /// Threads clone, change and drop one block. No change is lost, and all is dropped once.
    fn share(rounds: usize, run: impl FnOnce(Vec<Box<dyn FnOnce() + Send>>)) {
        let (block, owned) = (Block::<usize, (usize, Owner), ()>::new(b"key"), Arc::new(()));
        block.newest().with(|newest| newest.1 = Some(owned.clone()));
        let count = |number: &mut usize| {
            let before = *number;
            race_point();
            *number = before + 1;
            *number
        };
        let totals = Arc::new(parking_lot::Mutex::new((0, 0)));
        let thread = |block: Block<usize, (usize, Owner), ()>| {
            let totals = totals.clone();
            Box::new(move || {
                for copy in std::iter::repeat_n(block, rounds) {
                    let counts =
                        (copy.state().with(count), copy.newest().with(|it| count(&mut it.0)));
                    let mut totals = totals.lock();
                    *totals = (totals.0.max(counts.0), totals.1.max(counts.1));
                    assert_eq!(copy.key(), b"key");
                }
            }) as _
        };
        run(std::iter::repeat_n(block, 3).map(thread).collect());
        assert_eq!((*totals.lock(), Arc::strong_count(&owned)), ((3 * rounds, 3 * rounds), 1));
    }

    #[cfg(feature = "race-tests")]
    #[test]
    fn races_for_a_block() {
        let run = |threads: Vec<_>| {
            let threads = Vec::from_iter(threads.into_iter().map(shuttle::thread::spawn));
            threads.into_iter().for_each(|thread| thread.join().unwrap());
        };
        shuttle::check_random(move || share(2, run), 2_000);
    }

    #[cfg(not(feature = "race-tests"))]
    #[test]
    fn real_threads_share_a_block() {
        share(100_000, |threads| {
            std::thread::scope(|scope| threads.into_iter().for_each(|it| drop(scope.spawn(it))));
        });
    }

    #[cfg(not(feature = "race-tests"))]
    #[test]
    fn a_key_of_any_length_is_not_disturbed_by_its_neighbours() {
        for length in (0..40).chain([70_000]) {
            let key = Vec::from_iter((1..=255).cycle().take(length));
            let block = Block::<u64, u64, ()>::new(&key);
            block.word().store(u64::MAX, Relaxed);
            block.state().with(|state| block.newest().with(|newest| (*state, *newest) = (!0, !0)));
            assert_eq!((block.clone().key(), block.holders()), (&key[..], 2));
        }
    }
}
