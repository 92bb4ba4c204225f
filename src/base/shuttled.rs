//! `shuttle`'s locks in the shape of those that the engine uses.

use std::borrow::Borrow;
use std::collections::BTreeSet;
use std::marker::PhantomData;

use shuttle::sync;

#[derive(Default)]
pub(crate) struct Mutex<T>(sync::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> sync::MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }
}

#[derive(Default)]
pub(crate) struct RwLock<T>(sync::RwLock<T>);

impl<T> RwLock<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(sync::RwLock::new(value))
    }

    pub(crate) fn read(&self) -> sync::RwLockReadGuard<'_, T> {
        self.0.read().unwrap()
    }

    pub(crate) fn write(&self) -> sync::RwLockWriteGuard<'_, T> {
        self.0.write().unwrap()
    }
}

/// A `DashSet` of one shard.
pub(crate) struct DashSet<T, S>(RwLock<BTreeSet<T>>, PhantomData<S>);

impl<T, S> DashSet<T, S> {
    pub(crate) fn with_capacity_and_hasher(_: usize, _: S) -> Self {
        Self(RwLock::default(), PhantomData)
    }
}

impl<T: Ord + Clone + Borrow<[u8]>, S> DashSet<T, S> {
    pub(crate) fn get(&self, key: &[u8]) -> Option<std::rc::Rc<T>> {
        self.0.read().get(key).cloned().map(Into::into)
    }

    pub(crate) fn insert(&self, item: T) -> bool {
        self.0.write().insert(item)
    }

    pub(crate) fn remove_if(&self, key: &[u8], agree: impl FnOnce(&T) -> bool) -> Option<T> {
        let mut set = self.0.write();
        set.get(key).is_some_and(agree).then(|| set.take(key))?
    }

    pub(crate) fn len(&self) -> usize {
        self.0.read().len()
    }
}
