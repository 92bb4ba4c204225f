//! The layout that log segments, checkpoints and backups share: a header, then checksummed frames.
//!
//! A frame's header checksum covers the file's random salt and the frame's own offset. Bytes of a
//! user's value, or left over from another file, therefore never pass for a frame.

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::path::PathBuf;

use super::disk::{Disk, File, file_error};
use crate::api::Error;
use crate::base::Lsn;

const FILE_HEADER_BYTES: usize = 32;
pub(crate) const FRAME_HEADER_BYTES: usize = 24;

/// A kind of file.
#[derive(Clone, Copy)]
pub(crate) struct Format {
    /// Its first eight bytes.
    pub magic: [u8; 8],
    /// The version that is written. Each only adds to the one before, so one reader serves all.
    pub version: u32,
}

/// Fills in the headers of one file's frames.
pub(crate) struct Framer {
    salt: u64,
    /// Where the next frame goes.
    offset: u64,
}

impl Framer {
    /// Also returns the file header. `base` is the last record before those that the file
    /// accounts for.
    pub(crate) fn new(Format { magic, version }: Format, base: Lsn) -> (Self, Vec<u8>) {
        let salt = RandomState::new().hash_one(base.0);
        let version = version.to_le_bytes();
        let mut header =
            [&magic[..], &version, &salt.to_le_bytes(), &base.0.to_le_bytes()].concat();
        header.extend(crc32fast::hash(&header).to_le_bytes());
        (Self { salt, offset: FILE_HEADER_BYTES as u64 }, header)
    }

    /// Completes the next `frame`, whose first [`FRAME_HEADER_BYTES`] are left free for the header.
    pub(crate) fn seal(&mut self, frame: &mut [u8], lsn: Lsn) {
        let (header, payload) = frame.split_at_mut(FRAME_HEADER_BYTES);
        header[..8].copy_from_slice(&(payload.len() as u64).to_le_bytes());
        header[8..16].copy_from_slice(&lsn.0.to_le_bytes());
        header[16..20].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
        let checksum = header_checksum(self.salt, self.offset, header);
        header[20..].copy_from_slice(&checksum);
        self.offset += frame.len() as u64;
    }
}

/// Appends frames to a new file. It is not used again after an error.
pub(crate) struct FrameWriter {
    pub file: Box<dyn File>,
    framer: Framer,
}

impl FrameWriter {
    pub(crate) fn new(file: Box<dyn File>, format: Format, base: Lsn) -> io::Result<Self> {
        let (framer, header) = Framer::new(format, base);
        file.write(0, &header).map(|()| Self { file, framer })
    }

    /// Where the next frame goes.
    pub(crate) fn offset(&self) -> u64 {
        self.framer.offset
    }

    pub(crate) fn write(&mut self, frame: &mut [u8], lsn: Lsn) -> io::Result<()> {
        let offset = self.offset();
        self.framer.seal(frame, lsn);
        self.file.write(offset, frame)
    }
}

/// A buffer with room for a frame header and no payload yet.
pub(crate) fn empty_frame() -> Vec<u8> {
    vec![0; FRAME_HEADER_BYTES]
}

fn header_checksum(salt: u64, offset: u64, header: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&salt.to_le_bytes());
    hasher.update(&offset.to_le_bytes());
    hasher.update(&header[..20]);
    hasher.finalize().to_le_bytes()
}

fn u64_at(bytes: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|index| bytes[offset + index]))
}

/// Reads the frames of a file, up to the first that is not whole.
pub(crate) struct FrameReader {
    path: PathBuf,
    pub file: Box<dyn File>,
    salt: u64,
    pub version: u32,
    pub base: Lsn,
    pub size: u64,
    /// The end of the last whole frame read.
    pub offset: u64,
    /// Its start.
    pub last_start: u64,
    /// Its payload.
    pub payload: Vec<u8>,
}

impl FrameReader {
    pub(crate) fn open(disk: &dyn Disk, name: &str, format: Format) -> Result<Self, Error> {
        Self::new(disk.open(name), disk.path(name), format)
    }

    pub(crate) fn new(
        file: io::Result<Box<dyn File>>,
        path: PathBuf,
        Format { magic, version: newest }: Format,
    ) -> Result<Self, Error> {
        let unreadable = |cause| file_error("read", &path, &cause);
        let file = file.map_err(unreadable)?;
        let size = file.size().map_err(unreadable)?;
        let (salt, base, payload) = (0, Lsn(0), Vec::new());
        let mut reader =
            Self { path, file, salt, version: 0, base, size, offset: 0, last_start: 0, payload };

        let mut header = [0; FILE_HEADER_BYTES];
        if size >= FILE_HEADER_BYTES as u64 {
            reader.read(0, &mut header)?;
        }
        if header[..8] != magic || header[28..] != crc32fast::hash(&header[..28]).to_le_bytes() {
            return Err(
                reader.damaged(&format!("it lacks a valid {} header", magic.escape_ascii()))
            );
        }
        let version = u64_at(&header, 8) as u32;
        if !(1..=newest).contains(&version) {
            return Err(Error::unavailable(format!(
                "{:?} has format version {version}, and this release reads 1 to {newest}",
                reader.path
            )));
        }
        reader.version = version;
        (reader.salt, reader.base) = (u64_at(&header, 12), Lsn(u64_at(&header, 20)));
        (reader.offset, reader.last_start) = (FILE_HEADER_BYTES as u64, FILE_HEADER_BYTES as u64);
        Ok(reader)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Error> {
        self.file.read(offset, buffer).map_err(|cause| file_error("read", &self.path, &cause))
    }

    fn is_header(&self, offset: u64, header: &[u8]) -> bool {
        header.iter().any(|&byte| byte != 0)
            && header[20..] == header_checksum(self.salt, offset, header)
    }

    /// Reads the next frame into `payload` and returns its LSN, if the frame is whole.
    pub(crate) fn next(&mut self) -> Result<Option<Lsn>, Error> {
        let start = self.offset + FRAME_HEADER_BYTES as u64;
        let Some(room) = self.size.checked_sub(start) else { return Ok(None) };
        let mut header = [0; FRAME_HEADER_BYTES];
        self.read(self.offset, &mut header)?;
        let length = u64_at(&header, 0);
        if !self.is_header(self.offset, &header) || length > room {
            return Ok(None);
        }
        let mut payload = std::mem::take(&mut self.payload);
        payload.resize(length as usize, 0);
        self.read(start, &mut payload)?;
        if header[16..20] != crc32fast::hash(&payload).to_le_bytes() {
            return Ok(None);
        }
        (self.payload, self.last_start, self.offset) = (payload, self.offset, start + length);
        Ok(Some(Lsn(u64_at(&header, 8))))
    }

    /// Whether some frame was begun after the one that [`FrameReader::next`] stopped at.
    pub(crate) fn has_later_frame(&self) -> Result<bool, Error> {
        const BLOCK_BYTES: u64 = 1 << 20;
        // No frame is longer than this, which spares nearly every offset its checksum.
        const LONGEST_FRAME: u64 = 1 << 40;
        let mut block = Vec::new();
        for start in (self.offset + 1..self.size).step_by(BLOCK_BYTES as usize) {
            let length = (self.size - start).min(BLOCK_BYTES + FRAME_HEADER_BYTES as u64);
            block.resize(length as usize, 0);
            self.read(start, &mut block)?;
            let mut candidates = (start..).zip(block.windows(FRAME_HEADER_BYTES));
            if candidates.any(|(at, h)| u64_at(h, 0) < LONGEST_FRAME && self.is_header(at, h)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether anything but zeros follows the last whole frame read.
    pub(crate) fn has_torn_tail(&self) -> Result<bool, Error> {
        let mut block = vec![0; (self.size - self.offset).min(1 << 20) as usize];
        for start in (self.offset..self.size).step_by(block.len().max(1)) {
            block.truncate((self.size - start).min(1 << 20) as usize);
            self.read(start, &mut block)?;
            if block.iter().any(|byte| *byte != 0) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Writes the last whole frame again, because after a failed sync Linux serves it from a cache
    /// that it no longer means to write out. A sync must follow.
    pub(crate) fn rewrite_last(&self) -> io::Result<()> {
        let mut frame = vec![0; (self.offset - self.last_start) as usize];
        self.file.read(self.last_start, &mut frame)?;
        self.file.write(self.last_start, &frame)
    }

    pub(crate) fn malformed(&self) -> Error {
        self.damaged("the frame that ends there does not hold the records it should")
    }

    /// The error for damage at the current offset.
    pub(crate) fn damaged(&self, why: &str) -> Error {
        let path = &self.path;
        Error::unavailable(format!("{path:?} is damaged at offset {}: {why}", self.offset))
    }
}
