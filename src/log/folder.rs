//! The data folder on the real file system.
//!
//! Every file is reached through the open directory, never by its path. Whatever is done to the
//! path, the engine therefore writes only into the folder that it has locked.

use std::fs::{self, DirBuilder, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{AtFlags, Dir, Mode, OFlags, fstat, openat, renameat, statat, unlinkat};

use super::disk::{Disk, File, Found};
use crate::api::Error;

const LOCK: &str = "lock";

/// A folder that is locked against other servers for as long as it is open.
pub(crate) struct Folder {
    /// As it was given, for messages.
    path: PathBuf,
    /// Where a restart would look for it.
    absolute: PathBuf,
    /// It bears the lock, which unlike a file's cannot be deleted from under the server.
    directory: fs::File,
    /// The directory's device and inode.
    identity: (u64, u64),
    /// Locked too, since release 0.1.0 knows only this lock, and some network file systems have
    /// none for a directory.
    lock_file: Mutex<fs::File>,
}

impl Folder {
    pub(crate) fn open(path: &Path) -> Result<Self, Error> {
        if path.as_os_str().is_empty() {
            return Err(Error::invalid("the name of the data folder is empty"));
        }
        Self::lock(path).map_err(|cause| {
            Error::unavailable(match cause.kind() {
                io::ErrorKind::WouldBlock => {
                    format!("the data folder {path:?} is locked by another server")
                }
                _ => format!("cannot use {path:?} as the data folder: {cause}"),
            })
        })
    }

    fn lock(path: &Path) -> io::Result<Self> {
        let absolute = std::path::absolute(path)?;
        create_folder(&absolute)?;
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let directory = fs::File::from(rustix::fs::open(&absolute, flags, Mode::empty())?);
        if let Err(taken @ TryLockError::WouldBlock) = directory.try_lock() {
            return Err(taken.into());
        }
        let lock_file = open_in(&directory, LOCK, OFlags::CREATE)?;
        lock_file.try_lock()?;
        let identity = identity(&directory.metadata()?);
        Ok(Self { path: path.into(), absolute, directory, identity, lock_file: lock_file.into() })
    }

    /// Lets another server in. Nothing may be written afterwards.
    pub(crate) fn unlock(&self) {
        // Closing them unlocks them in any case.
        let _ = (self.lock_file.lock().unlock(), self.directory.unlock());
    }
}

/// Creates `path` and its missing parents, each durably.
fn create_folder(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.exists()) else { return Ok(()) };
    create_folder(parent)?;
    DirBuilder::new().mode(0o700).recursive(true).create(path)?;
    fs::File::open(parent)?.sync_all()
}

fn open_in(directory: &fs::File, name: &str, flags: OFlags) -> io::Result<fs::File> {
    let flags = flags | OFlags::RDWR | OFlags::CLOEXEC;
    Ok(openat(directory, name, flags, Mode::RUSR | Mode::WUSR)?.into())
}

fn identity(metadata: &fs::Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

impl Disk for Folder {
    fn list(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in Dir::read_from(&self.directory)? {
            names.push(entry?.file_name().to_string_lossy().into_owned());
        }
        names.retain(|name| name != "." && name != "..");
        Ok(names)
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(open_in(&self.directory, name, OFlags::CREATE | OFlags::TRUNC)?))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        Ok(Box::new(open_in(&self.directory, name, OFlags::empty())?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Ok(renameat(&self.directory, from, &self.directory, to)?)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        Ok(unlinkat(&self.directory, name, AtFlags::empty())?)
    }

    fn sync(&self) -> io::Result<()> {
        self.directory.sync_all()
    }

    fn find(&self, name: &str) -> io::Result<Found> {
        match fs::metadata(&self.absolute) {
            Ok(found) if identity(&found) == self.identity => {}
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => return Err(cause),
            _ => return Err(io::Error::other("the data folder was removed, moved or replaced")),
        }
        // Once a file's times have been asked for, Linux keeps them exactly, and so updates its
        // inode at the next write. That would slow every flush.
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{StatxFlags, statx};
            let wanted = StatxFlags::INO | StatxFlags::SIZE;
            if let Ok(file) = statx(&self.directory, name, AtFlags::empty(), wanted) {
                return Ok(Found { number: file.stx_ino, size: file.stx_size });
            }
        }
        let file = statat(&self.directory, name, AtFlags::empty())?;
        Ok(Found { number: file.st_ino, size: file.st_size.cast_unsigned() })
    }

    fn renew_lock(&self) -> io::Result<()> {
        let mut held = self.lock_file.lock();
        let number = fstat(&*held)?.st_ino;
        if self.find(LOCK).is_ok_and(|found| found.number == number) {
            return Ok(());
        }
        // A shortage of space or descriptors is no reason to stop: the directory is still locked.
        let Ok(file) = open_in(&self.directory, LOCK, OFlags::CREATE) else { return Ok(()) };
        match file.try_lock() {
            Ok(()) => *held = file,
            Err(TryLockError::WouldBlock) if fstat(&file)?.st_ino != number => {
                return Err(io::Error::other("it was removed, and another server has taken it"));
            }
            Err(_) => {}
        }
        Ok(())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }
}
