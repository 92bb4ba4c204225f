//! The simulated store. A transaction is one atomic step, as the engine makes it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::hash::Hash;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;

use super::Fate;
use crate::{Change, Error, Row, Store};

const HASHER: ahash::RandomState = ahash::RandomState::with_seeds(1, 2, 3, 4);

/// What becomes of a transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Delivery {
    Sound,
    /// In these three its caller is told that it has failed.
    Lost,
    Unanswered,
    Late,
}

/// A commit that is still on its way. It takes effect unless what it has read has changed.
pub(super) struct Late {
    read: Vec<(Bytes, Option<Bytes>)>,
    changes: Vec<Change>,
}

#[derive(Clone, Hash, Default)]
pub(super) struct Record {
    /// A hash of all that it has learnt. With its case, that decides what it does next.
    memory: u64,
    steps: u32,
    pub fate: Option<Fate>,
    /// The writers that had been acknowledged before its first step.
    pub follows: Vec<usize>,
}

#[derive(Default)]
pub(super) struct World {
    pub rows: BTreeMap<Bytes, Bytes>,
    expiries: BTreeMap<Bytes, u64>,
    now_ms: u64,
    drawn: u64,
    pub writers: Vec<Record>,
    pub permit: Option<Delivery>,
    pub late: Vec<Late>,
}

pub(super) struct Port {
    pub world: Rc<RefCell<World>>,
    pub writer: Option<usize>,
    pub near: Vec<Bytes>,
}

impl World {
    pub(super) fn new(writers: usize) -> Self {
        Self { writers: vec![Record::default(); writers], ..Self::default() }
    }

    pub(super) fn pass(&mut self, time: Duration) {
        self.now_ms += time.as_millis() as u64;
        for (key, _) in self.expiries.extract_if(.., |_, due| *due <= self.now_ms) {
            self.rows.remove(&key);
        }
    }

    pub(super) fn answer(&mut self, writer: usize, fate: Fate) {
        self.writers[writer].fate = Some(fate);
    }

    pub(super) fn land(&mut self, Late { read, changes }: Late) {
        if read.iter().all(|(key, row)| self.rows.get(key) == row.as_ref()) {
            self.apply(changes);
        }
    }

    /// Equal for two worlds that have the same futures, if the same writers are `running`.
    pub(super) fn digest(&self, running: &[usize]) -> u64 {
        let writers = self.writers.iter().enumerate().map(|(writer, it)| {
            (running.contains(&writer).then_some((it.memory, it.steps)), it.fate, &it.follows)
        });
        HASHER.hash_one((&self.rows, Vec::from_iter(writers)))
    }

    fn apply(&mut self, changes: Vec<Change>) {
        for change in changes {
            if let Change::Put(key, _) | Change::Delete(key) = &change {
                self.expiries.remove(key);
            }
            match change {
                Change::Put(key, value) => _ = self.rows.insert(key, value),
                Change::PutFor(key, time) => {
                    self.expiries.insert(key.clone(), self.now_ms + time.as_millis() as u64);
                    self.rows.insert(key, Bytes::new());
                }
                Change::Delete(key) => _ = self.rows.remove(&key),
                Change::Pause(time) => self.pass(time),
            }
        }
    }
}

impl Store for Port {
    async fn read(&self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Error> {
        self.update(keys, |rows| Ok((Vec::new(), rows.to_vec()))).await
    }

    async fn scan(
        &self,
        start: Bytes,
        end: Bytes,
        limit: usize,
    ) -> Result<(Vec<Row>, bool), Error> {
        assert!(self.writer.is_none(), "no writer scans");
        let world = self.world.borrow();
        let rows = world.rows.range(start..end).take(limit);
        let rows = Vec::from_iter(rows.map(|(key, row)| (key.clone(), row.clone())));
        let more = rows.len() == limit;
        Ok((rows, more))
    }

    async fn write(&self, changes: Vec<Change>) -> Result<(), Error> {
        self.update(&[], |_| Ok((changes.clone(), ()))).await
    }

    async fn update<T>(
        &self,
        keys: &[Bytes],
        mut decide: impl FnMut(&[Option<Bytes>]) -> Result<(Vec<Change>, T), Error>,
    ) -> Result<T, Error> {
        let permit = |_: &mut Context<'_>| match self.writer {
            Some(_) => self.world.borrow_mut().permit.take().map_or(Poll::Pending, Poll::Ready),
            None => Poll::Ready(Delivery::Sound),
        };
        let delivery = poll_fn(permit).await;
        let rows =
            Vec::from_iter(keys.iter().map(|key| self.world.borrow().rows.get(key).cloned()));
        let (changes, result) = decide(&rows)?;
        let world = &mut *self.world.borrow_mut();
        if let Some(writer) = self.writer {
            let is_done = |other: &usize| world.writers[*other].fate == Some(Fate::Acknowledged);
            let done = Vec::from_iter((0..world.writers.len()).filter(is_done));
            let record = &mut world.writers[writer];
            if record.steps == 0 {
                record.follows = done;
            }
            record.steps += 1;
            // A step that returns nothing teaches its writer nothing.
            if size_of::<T>() > 0 {
                record.memory = HASHER.hash_one((record.memory, &rows));
            }
        }
        match delivery {
            Delivery::Sound | Delivery::Unanswered => world.apply(changes),
            Delivery::Late => {
                world.late.push(Late { read: keys.iter().cloned().zip(rows).collect(), changes })
            }
            Delivery::Lost => {}
        }
        (delivery == Delivery::Sound).then_some(result).ok_or(Error::Store("it has failed".into()))
    }

    fn is_near(&self, key: &[u8]) -> bool {
        self.near.iter().any(|near| near == key)
    }

    fn now_ms(&self) -> u64 {
        self.world.borrow().now_ms
    }

    fn random(&self) -> u64 {
        let mut world = self.world.borrow_mut();
        world.drawn += 1;
        HASHER.hash_one(world.drawn)
    }

    async fn pause(&self, time: Duration) {
        self.world.borrow_mut().pass(time);
    }
}
