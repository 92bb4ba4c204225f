//! A disk in memory that can fail, and can lose whatever was not synced.

#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::panic::Location;
use std::path::PathBuf;

use parking_lot::Mutex;
use rand::prelude::*;

use super::disk::{Disk, File, Found};
use crate::base::sync::Arc;

/// A write that is not synced may survive in any subset of pieces of this size.
const PIECE_BYTES: usize = 16;

#[derive(Clone, Default)]
pub(crate) struct FakeDisk(Arc<Mutex<Contents>>);

/// A line of the engine's source that syncs a file or the folder.
pub(crate) type SyncSite = &'static Location<'static>;

#[derive(Clone, Default)]
struct Contents {
    /// Shared with the disk's copies.
    sync_sites: Arc<Mutex<BTreeSet<SyncSite>>>,
    ignored_sync: Option<SyncSite>,
    /// By file number.
    files: Vec<Journaled<Vec<u8>, Change>>,
    names: Journaled<BTreeMap<String, usize>, Relink>,
    operations: u64,
    /// The operations that fail, by their number.
    failing: std::ops::Range<u64>,
}

/// Something as it reads now, as it was last synced, and the changes in between.
#[derive(Clone)]
struct Journaled<T, C> {
    current: T,
    synced: T,
    changes: Vec<C>,
}

impl<T: Default, C> Default for Journaled<T, C> {
    fn default() -> Self {
        Self { current: T::default(), synced: T::default(), changes: Vec::new() }
    }
}

trait Apply<T> {
    fn apply(&self, target: &mut T);
}

impl<T: Clone, C: Apply<T>> Journaled<T, C> {
    fn change(&mut self, change: C) {
        change.apply(&mut self.current);
        self.changes.push(change);
    }

    fn sync(&mut self) {
        self.changes.drain(..).for_each(|change| change.apply(&mut self.synced));
    }

    fn keep_only(&mut self, survivors: Vec<C>) {
        self.changes = survivors;
        self.sync();
        self.current = self.synced.clone();
    }
}

#[derive(Clone)]
enum Change {
    Write(usize, Vec<u8>),
    Truncate(usize),
}

impl Apply<Vec<u8>> for Change {
    fn apply(&self, file: &mut Vec<u8>) {
        match self {
            Self::Write(offset, bytes) => {
                file.resize(file.len().max(offset + bytes.len()), 0);
                file[*offset..][..bytes.len()].copy_from_slice(bytes);
            }
            Self::Truncate(size) => file.resize(*size, 0),
        }
    }
}

impl Journaled<Vec<u8>, Change> {
    /// Some pieces of the changes that are not synced.
    fn survivors(&self, random: &mut impl Rng) -> Vec<Change> {
        let survival = *[0.0, 0.5, 0.9, 1.0].choose(random).unwrap();
        let pieces = self.changes.iter().flat_map(|change| match change {
            Change::Write(offset, bytes) => {
                let pieces = (*offset..).step_by(PIECE_BYTES).zip(bytes.chunks(PIECE_BYTES));
                pieces.map(|(at, piece)| Change::Write(at, piece.into())).collect()
            }
            Change::Truncate(_) => vec![change.clone()],
        });
        pieces.filter(|_| random.random_bool(survival)).collect()
    }
}

/// Removes a name and adds one, atomically.
#[derive(Clone)]
struct Relink(Option<String>, Option<(String, usize)>);

impl Apply<BTreeMap<String, usize>> for Relink {
    fn apply(&self, names: &mut BTreeMap<String, usize>) {
        self.0.iter().for_each(|name| _ = names.remove(name));
        names.extend(self.1.clone());
    }
}

impl FakeDisk {
    /// The number of operations so far that change or sync something.
    pub(crate) fn operations(&self) -> u64 {
        self.0.lock().operations
    }

    /// Makes `count` operations fail, after letting `after` more succeed.
    pub(crate) fn fail(&self, after: u64, count: u64) {
        let mut contents = self.0.lock();
        let first = contents.operations + after;
        contents.failing = first..first.saturating_add(count);
    }

    /// A copy as the next process finds it: everything is there, but no more is synced than was.
    pub(crate) fn after_kill(&self) -> Self {
        Self(Arc::new(Mutex::new(Contents { failing: 0..0, ..self.0.lock().clone() })))
    }

    /// A copy in which each change that was not synced is there, or not, or there in part.
    pub(crate) fn after_power_loss(&self, random: &mut impl Rng) -> Self {
        let copy = self.after_kill();
        let mut contents = copy.0.lock();
        for file in &mut contents.files {
            let survivors = file.survivors(random);
            file.keep_only(survivors);
        }
        let relinks = contents.names.changes.iter().filter(|_| random.random()).cloned().collect();
        contents.names.keep_only(relinks);
        drop(contents);
        copy
    }

    /// Every line that has synced this disk or a copy of it.
    pub(crate) fn sync_sites(&self) -> BTreeSet<SyncSite> {
        self.0.lock().sync_sites.lock().clone()
    }

    /// A disk on which the engine behaves as if that line were removed.
    pub(crate) fn ignoring(site: SyncSite) -> Self {
        Self(Arc::new(Mutex::new(Contents { ignored_sync: Some(site), ..Contents::default() })))
    }

    fn ignores(&self, site: SyncSite) -> bool {
        let contents = self.0.lock();
        contents.sync_sites.lock().insert(site);
        contents.ignored_sync == Some(site)
    }

    /// The name and the bytes of every file.
    pub(crate) fn files(&self) -> Vec<(String, Vec<u8>)> {
        let names = self.list().unwrap_or_default().into_iter();
        names.map(|name| (name.clone(), self.bytes(&name))).collect()
    }

    pub(crate) fn bytes(&self, name: &str) -> Vec<u8> {
        let contents = self.0.lock();
        contents.files[contents.names.current[name]].current.clone()
    }

    pub(crate) fn overwrite(&self, name: &str, bytes: &[u8]) {
        self.create(name).and_then(|file| file.write(0, bytes)).unwrap();
    }

    fn operate<T>(&self, operation: impl FnOnce(&mut Contents) -> io::Result<T>) -> io::Result<T> {
        let mut contents = self.0.lock();
        contents.operations += 1;
        if contents.failing.contains(&(contents.operations - 1)) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        operation(&mut contents)
    }
}

impl Contents {
    fn find(&self, name: &str) -> io::Result<usize> {
        self.names.current.get(name).copied().ok_or(io::ErrorKind::NotFound.into())
    }
}

impl Disk for FakeDisk {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.lock().names.current.keys().cloned().collect())
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.operate(|contents| {
            contents.names.change(Relink(None, Some((name.into(), contents.files.len()))));
            contents.files.push(Journaled::default());
            Ok(())
        })?;
        self.open(name)
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(FakeFile { disk: self.clone(), number: self.0.lock().find(name)? }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.operate(|contents| {
            let number = contents.find(from)?;
            contents.names.change(Relink(Some(from.into()), Some((to.into(), number))));
            Ok(())
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.operate(|contents| {
            contents.find(name).map(|_| contents.names.change(Relink(Some(name.into()), None)))
        })
    }

    fn sync(&self) -> io::Result<()> {
        if self.ignores(Location::caller()) {
            return Ok(());
        }
        self.operate(|contents| {
            contents.names.sync();
            Ok(())
        })
    }

    fn find(&self, name: &str) -> io::Result<Found> {
        let contents = self.0.lock();
        let number = contents.find(name)?;
        Ok(Found { number: number as u64, size: contents.files[number].current.len() as u64 })
    }

    fn renew_lock(&self) -> io::Result<()> {
        Ok(())
    }

    fn path(&self, name: &str) -> PathBuf {
        PathBuf::from("data").join(name)
    }
}

struct FakeFile {
    disk: FakeDisk,
    number: usize,
}

impl FakeFile {
    fn operate(&self, operation: impl FnOnce(&mut Journaled<Vec<u8>, Change>)) -> io::Result<()> {
        self.disk.operate(|contents| {
            operation(&mut contents.files[self.number]);
            Ok(())
        })
    }
}

impl File for FakeFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.0.lock().files[self.number].current.len() as u64)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let contents = self.disk.0.lock();
        let rest = contents.files[self.number].current.get(offset as usize..);
        io::Read::read_exact(&mut rest.unwrap_or_default(), buffer)
    }

    /// A write that fails leaves its first half behind.
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let write = |bytes: &[u8]| Change::Write(offset as usize, bytes.into());
        self.operate(|file| file.change(write(bytes))).inspect_err(|_| {
            self.disk.0.lock().files[self.number].change(write(&bytes[..bytes.len() / 2]))
        })
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.operate(|file| file.change(Change::Truncate(size as usize)))
    }

    /// As on Linux, what a failed sync did not write stays readable, and no later sync writes it.
    fn sync(&self) -> io::Result<()> {
        if self.disk.ignores(Location::caller()) {
            return Ok(());
        }
        self.operate(Journaled::sync).inspect_err(|_| {
            let mut random = SmallRng::seed_from_u64(self.disk.operations());
            let file = &mut self.disk.0.lock().files[self.number];
            file.changes = file.survivors(&mut random);
            file.sync();
        })
    }
}
