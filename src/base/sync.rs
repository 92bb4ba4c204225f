//! The synchronisation primitives that the transaction path is built from.
//!
//! They are imported from here so that the race tests can swap in ones whose scheduling they
//! control.

pub(crate) use std::sync::Arc;
pub(crate) use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};

pub(crate) use primitives::*;

#[cfg(not(all(test, feature = "race-tests")))]
mod primitives {
    pub(crate) use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
    pub(crate) use std::thread::yield_now;

    pub(crate) use dashmap::DashSet;
    pub(crate) use parking_lot::{Mutex, RwLock};

    /// Marks a step on memory that the race tests cannot see, so that they may switch there.
    #[inline(always)]
    pub(crate) fn race_point() {}
}

#[cfg(all(test, feature = "race-tests"))]
mod primitives {
    pub(crate) use shuttle::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, AtomicUsize};
    pub(crate) use shuttle::thread::yield_now;

    pub(crate) use crate::base::shuttled::{DashSet, Mutex, RwLock};

    pub(crate) fn race_point() {
        shuttle::thread::sleep(std::time::Duration::ZERO);
    }
}
