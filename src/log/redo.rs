//! Group commit: the buffer that workers append to, and the flusher that empties it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Log;
use super::disk::Disk;
use super::frame::{FRAME_HEADER_BYTES, empty_frame};
use super::recovery::Recovered;
use super::segment::{self, Segment};
use crate::api::{Config, Durability, Error, Status};
use crate::base::sync::{Acquire, Arc, AtomicBool, AtomicU64, Relaxed, Release};
use crate::base::{Clock, Lsn, Timings};

/// Commits hold back while this much waits to be written.
const BACKLOG_BYTES: usize = 32 << 20;
/// The most buffer space kept after a large commit has passed through.
const SPARE_BYTES: usize = 1 << 20;
/// The pause between flushes when nobody waits for them.
const ASYNC_PAUSE: Duration = Duration::from_millis(5);

pub(crate) struct RedoLog {
    pub(super) disk: Arc<dyn Disk>,
    /// Held while a checkpoint is taken.
    pub checkpointing: Mutex<()>,
    durability: Durability,
    checkpoint_log_bytes: u64,
    pending: Mutex<Pending>,
    /// Wakes the flusher.
    work: Condvar,
    files: Mutex<Files>,
    /// Wakes the checkpointer.
    grown: Condvar,
    clock: Arc<dyn Clock>,
    flush_latency: Timings,
    durable: AtomicU64,
    backlogged: AtomicBool,
}

/// What the next flush will take.
struct Pending {
    frame: Vec<u8>,
    appended: Lsn,
    /// A flush is due even if there is nothing to write.
    is_requested: bool,
    failure: Option<Error>,
    alerts: Vec<Box<dyn FnOnce() + Send>>,
    closing: bool,
}

/// What is on disk.
#[derive(Default)]
struct Files {
    /// The base and size of each segment, oldest first.
    segments: VecDeque<(Lsn, u64)>,
    checkpoint_bytes: u64,
    checkpoints: u64,
    flushes: u64,
    checkpoints_stopped: bool,
}

impl Files {
    fn log_bytes(&self) -> u64 {
        self.segments.iter().map(|(_, bytes)| bytes).sum()
    }
}

impl RedoLog {
    /// Starts a new segment after what was recovered.
    pub(crate) fn open(
        disk: Arc<dyn Disk>,
        clock: Arc<dyn Clock>,
        config: &Config,
        recovered: Recovered,
    ) -> Result<(Arc<Self>, Flusher), Error> {
        let Recovered { last, mut segments, checkpoint_bytes } = recovered;
        let segment = Segment::prepare(&*disk, last)?.publish(&*disk)?;
        segments.retain(|(base, _)| *base != last);
        segments.push_back((last, segment.used_bytes()));
        let log = Arc::new(Self {
            disk,
            checkpointing: Mutex::new(()),
            durability: config.durability,
            checkpoint_log_bytes: config.checkpoint_log_bytes,
            pending: Mutex::new(Pending {
                frame: empty_frame(),
                appended: last,
                is_requested: false,
                failure: None,
                alerts: Vec::new(),
                closing: false,
            }),
            work: Condvar::new(),
            files: Mutex::new(Files { segments, checkpoint_bytes, ..Files::default() }),
            grown: Condvar::new(),
            clock,
            flush_latency: Timings::default(),
            durable: AtomicU64::new(last.0),
            backlogged: AtomicBool::new(false),
        });
        let flusher = Flusher { log: log.clone(), segment, is_stuck: false, frame: empty_frame() };
        Ok((log, flusher))
    }

    pub(super) fn appended(&self) -> Lsn {
        self.pending.lock().appended
    }

    pub(crate) fn durable(&self) -> Lsn {
        Lsn(self.durable.load(Acquire))
    }

    pub(crate) fn failure(&self) -> Option<Error> {
        self.pending.lock().failure.clone()
    }

    pub(crate) fn on_failure(&self, alert: Box<dyn FnOnce() + Send>) {
        let mut pending = self.pending.lock();
        if pending.failure.is_none() {
            return pending.alerts.push(alert);
        }
        drop(pending);
        alert();
    }

    /// Lets the flusher finish. The workers must have stopped.
    pub(crate) fn close(&self) {
        self.pending.lock().closing = true;
        self.work.notify_one();
    }

    pub(crate) fn report(&self, status: &mut Status) {
        status.failure = self.failure().map(|failure| failure.to_string());
        status.log_queued_bytes = (self.pending.lock().frame.len() - FRAME_HEADER_BYTES) as u64;
        self.flush_latency.add_to(&mut status.flush_latency);
        let files = self.files.lock();
        status.log_bytes = files.log_bytes();
        (status.log_flushes, status.checkpoints) = (files.flushes, files.checkpoints);
    }

    /// Waiting until the log outweighs the last checkpoint keeps the bytes written for
    /// checkpoints in proportion to those written for the log.
    fn wants_checkpoint(&self, files: &Files) -> bool {
        files.segments.len() > 1
            && files.log_bytes() >= self.checkpoint_log_bytes.max(files.checkpoint_bytes)
    }

    /// Waits for `pause`, then until a checkpoint is due. Returns false if they were stopped.
    pub(crate) fn await_checkpoint(&self, pause: Duration) -> bool {
        let mut files = self.files.lock();
        self.grown.wait_while_until(&mut files, |f| !f.checkpoints_stopped, Instant::now() + pause);
        self.grown.wait_while(&mut files, |f| !f.checkpoints_stopped && !self.wants_checkpoint(f));
        !files.checkpoints_stopped
    }

    pub(crate) fn stop_checkpoints(&self) {
        self.files.lock().checkpoints_stopped = true;
        self.grown.notify_one();
    }

    pub(crate) fn checkpoints_stopped(&self) -> bool {
        self.files.lock().checkpoints_stopped
    }

    /// Deletes the segments made needless by a durable checkpoint of everything up to `base`.
    pub(super) fn checkpointed(&self, base: Lsn, bytes: u64) -> Result<(), Error> {
        let mut files = self.files.lock();
        files.checkpoint_bytes = bytes;
        files.checkpoints += 1;
        let needless = files.segments.partition_point(|(first, _)| *first <= base) - 1;
        let needless: Vec<_> = files.segments.drain(..needless).collect();
        drop(files);
        needless.into_iter().try_for_each(|(base, _)| {
            let name = segment::name(base);
            self.disk.remove(&name).map_err(|cause| self.disk.error("remove", &name, &cause))
        })
    }
}

impl Log for RedoLog {
    fn append(&self, record: &[u8]) -> Result<Lsn, Error> {
        let (lsn, bytes) = {
            let mut pending = self.pending.lock();
            if let Some(failure) = &pending.failure {
                return Err(failure.clone());
            }
            pending.frame.extend_from_slice(record);
            pending.appended.0 += 1;
            (pending.appended, pending.frame.len())
        };
        if bytes > BACKLOG_BYTES {
            self.backlogged.store(true, Relaxed);
        }
        Ok(lsn)
    }

    fn settled(&self) -> Lsn {
        if self.durability == Durability::Sync { self.durable() } else { Lsn(u64::MAX) }
    }

    fn request_flush(&self) {
        self.pending.lock().is_requested = true;
        self.work.notify_one();
    }

    fn is_backlogged(&self) -> bool {
        if !self.backlogged.load(Relaxed) {
            return false;
        }
        self.backlogged.store(false, Relaxed);
        let backlogged = self.pending.lock().frame.len() > BACKLOG_BYTES;
        self.backlogged.fetch_or(backlogged, Relaxed);
        backlogged
    }
}

/// Writes the log. One thread flushes whenever there is work, and seals the log at the end.
pub(crate) struct Flusher {
    log: Arc<RedoLog>,
    segment: Segment,
    /// The last attempt to start a new segment failed.
    is_stuck: bool,
    frame: Vec<u8>,
}

impl Flusher {
    /// Sleeps until a flush is due. Returns false once the log is closed and all is flushed.
    pub(crate) fn await_work(&mut self) -> bool {
        let mut pending = self.log.pending.lock();
        let idle = |p: &Pending| p.frame.len() == FRAME_HEADER_BYTES && !p.is_requested;
        self.log.work.wait_while(&mut pending, |p| idle(p) && !p.closing);
        let has_work = !idle(&pending);
        pending.is_requested = false;
        has_work
    }

    /// Lets commits gather between two flushes, if nobody waits for them.
    pub(crate) fn pause(&self) {
        if self.log.durability == Durability::Async {
            std::thread::sleep(ASYNC_PAUSE);
        }
    }

    /// Makes everything appended so far durable. `announce` runs as soon as that is done or has
    /// failed, before any housekeeping.
    pub(crate) fn flush(&mut self, announce: impl FnOnce(&RedoLog)) {
        let (last, failed) = {
            let mut pending = self.log.pending.lock();
            std::mem::swap(&mut pending.frame, &mut self.frame);
            (pending.appended, pending.failure.is_some())
        };
        let has_records = self.frame.len() > FRAME_HEADER_BYTES && !failed;
        let written = has_records && self.attempt(|flusher| flusher.write(last));
        self.frame.truncate(FRAME_HEADER_BYTES);
        self.frame.shrink_to(SPARE_BYTES);
        announce(&self.log);
        if written {
            self.attempt(|flusher| flusher.account(last));
        }
    }

    fn write(&mut self, last: Lsn) -> Result<(), Error> {
        let started = self.log.clock.now();
        let appended = self.segment.append(&mut self.frame, last);
        appended.map_err(|cause| self.log.disk.error("write", self.segment.name(), &cause))?;
        self.log.flush_latency.record(self.log.clock.now().since(started));
        self.log.durable.store(last.0, Release);
        Ok(())
    }

    /// Notes the flush, starts a new segment if this one is full, and calls for a checkpoint.
    fn account(&mut self, last: Lsn) -> Result<(), Error> {
        let used_bytes = self.segment.used_bytes();
        let full = used_bytes >= self.log.checkpoint_log_bytes / 4 && self.roll_over(last)?;
        let mut files = self.log.files.lock();
        files.flushes += 1;
        if let Some((_, bytes)) = files.segments.back_mut() {
            *bytes = used_bytes;
        }
        if full {
            files.segments.push_back((last, self.segment.used_bytes()));
        }
        if self.log.wants_checkpoint(&files) {
            self.log.grown.notify_one();
        }
        Ok(())
    }

    /// Returns false if it has to stay with the current segment, as when the process is out of file
    /// descriptors. The next flush tries again.
    fn roll_over(&mut self, last: Lsn) -> Result<bool, Error> {
        let prepared = Segment::prepare(&*self.log.disk, last);
        let was_stuck = std::mem::replace(&mut self.is_stuck, prepared.is_err());
        match prepared {
            Ok(segment) => self.segment = segment.publish(&*self.log.disk)?,
            Err(cause) if !was_stuck => tracing::warn!("the log stays in its segment: {cause}"),
            Err(_) => {}
        }
        Ok(!self.is_stuck)
    }

    pub(crate) fn seal(&mut self) {
        if self.log.failure().is_none() {
            self.attempt(|Self { log, segment, .. }| {
                let sealed = segment.seal(log.durable());
                sealed.map_err(|cause| log.disk.error("write", segment.name(), &cause))
            });
        }
    }

    /// Runs `io`. If it fails, the log stops for good: the file's contents are then unknown, and
    /// a later sync that succeeds would not prove otherwise.
    fn attempt(&mut self, io: impl FnOnce(&mut Self) -> Result<(), Error>) -> bool {
        let Err(cause) = io(self) else { return true };
        let failure = Error::unavailable(format!("commits are stopped until a restart: {cause}"));
        tracing::error!("{failure}");
        let mut pending = self.log.pending.lock();
        pending.failure = Some(failure);
        let alerts = std::mem::take(&mut pending.alerts);
        drop(pending);
        alerts.into_iter().for_each(|alert| alert());
        false
    }
}
