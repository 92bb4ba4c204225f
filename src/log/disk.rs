//! The data folder, behind traits that tests can make fail or lose power.

use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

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
    /// The file that has the name now. It fails too if the folder is no longer where it was opened.
    fn find(&self, name: &str) -> io::Result<Found>;
    /// Makes sure that other servers are still kept out.
    fn renew_lock(&self) -> io::Result<()>;
    /// The file as messages should name it.
    fn path(&self, name: &str) -> PathBuf;

    /// The error for a failed attempt to `verb` the file.
    fn error(&self, verb: &str, name: &str, cause: &io::Error) -> Error {
        file_error(verb, &self.path(name), cause)
    }
}

/// What a name leads to.
#[derive(Clone, Copy)]
pub(crate) struct Found {
    /// Tells the file from the others of its folder, for as long as it is open.
    pub number: u64,
    pub size: u64,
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
