//! The data folder, behind traits that tests can make fail or lose power.

use std::fs::{self, DirBuilder, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::api::Error;

/// A flat folder of files. Changes to its names survive a power loss only after [`Disk::sync`].
pub(crate) trait Disk: Send + Sync {
    fn list(&self) -> io::Result<Vec<String>>;
    /// Makes an empty file, in place of any that has the name.
    fn create(&self, name: &str) -> io::Result<Box<dyn File>>;
    fn open(&self, name: &str) -> io::Result<Box<dyn File>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    #[cfg_attr(test, track_caller)]
    fn sync(&self) -> io::Result<()>;
    /// The file as messages should name it.
    fn path(&self, name: &str) -> PathBuf;

    /// The error for a failed attempt to `verb` the file.
    fn error(&self, verb: &str, name: &str, cause: &io::Error) -> Error {
        file_error(verb, &self.path(name), cause)
    }
}

pub(super) fn file_error(verb: &str, path: &Path, cause: &io::Error) -> Error {
    Error::unavailable(format!("cannot {verb} {path:?}: {cause}"))
}

/// An open file. Changes to it survive a power loss only after [`File::sync`].
pub(crate) trait File: Send {
    fn size(&self) -> io::Result<u64>;
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn truncate(&self, size: u64) -> io::Result<()>;
    #[cfg_attr(test, track_caller)]
    fn sync(&self) -> io::Result<()>;
}

/// A folder of the real file system, locked against other servers for as long as it is open.
pub(crate) struct Folder {
    path: PathBuf,
    /// Kept open, so that a shortage of file descriptors cannot fail a sync.
    directory: fs::File,
    lock: fs::File,
}

impl Folder {
    /// Lets another server in. Nothing may be written afterwards.
    pub(crate) fn unlock(&self) {
        // Closing the file unlocks it in any case.
        let _ = self.lock.unlock();
    }

    pub(crate) fn open(path: &Path) -> Result<Self, Error> {
        let unusable = |cause: io::Error| {
            Error::unavailable(format!("cannot use {path:?} as the data folder: {cause}"))
        };
        if path.as_os_str().is_empty() {
            return Err(Error::invalid("the name of the data folder is empty"));
        }
        create_folder(&std::path::absolute(path).map_err(unusable)?).map_err(unusable)?;
        let lock = options().create(true).open(path.join("lock")).map_err(unusable)?;
        let directory = fs::File::open(path).map_err(unusable)?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path: path.into(), directory, lock }),
            Err(TryLockError::Error(cause)) => Err(unusable(cause)),
            Err(TryLockError::WouldBlock) => Err(Error::unavailable(format!(
                "the data folder {path:?} is locked by another server"
            ))),
        }
    }
}

/// Creates `path` and its missing parents, each durably.
fn create_folder(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.exists()) else { return Ok(()) };
    create_folder(parent)?;
    DirBuilder::new().mode(0o700).recursive(true).create(path)?;
    fs::File::open(parent)?.sync_all()
}

fn options() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.read(true).write(true).mode(0o600);
    options
}

impl Disk for Folder {
    fn list(&self) -> io::Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        fs::read_dir(&self.path)?.map(|entry| entry.map(name)).collect()
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(options().create(true).truncate(true).open(self.path(name))?))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(options().open(self.path(name))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        fs::rename(self.path(from), self.path(to))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path(name))
    }

    fn sync(&self) -> io::Result<()> {
        self.directory.sync_all()
    }

    fn path(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }
}

impl File for fs::File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.read_exact_at(buffer, offset)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}
