//! Group commit: the buffer that workers append to, and that the [`Flusher`] empties.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use parking_lot::{Condvar, Mutex};

use super::disk::Disk;
use super::feed::CACHED_BYTES;
use super::files::Files;
use super::frame::{FRAME_HEADER_BYTES, empty_frame};
use super::recovery::Recovered;
use super::segment::{self, Segment};
use super::{Failure, Feed, Flusher, Identity, Log};
use crate::api::{Config, Durability, Error, Status};
use crate::base::sync::{Acquire, Arc, AtomicBool, AtomicU64, Relaxed};
use crate::base::{Clock, Lsn, Timings};
use crate::store::Timestamp;

/// Commits hold back while this much waits to be written.
pub(crate) const BACKLOG_BYTES: usize = 32 << 20;

pub(crate) struct RedoLog {
    pub(super) disk: Arc<dyn Disk>,
    pub feed: Arc<Feed>,
    /// Held while a checkpoint is taken.
    pub checkpointing: Mutex<()>,
    pub(super) durability: Durability,
    /// Every commit writes it, and reads some of the other fields.
    pub(super) pending: CachePadded<Mutex<Pending>>,
    /// Wakes the flusher.
    pub(super) work: Condvar,
    pub(super) files: Mutex<Files>,
    /// Wakes the checkpointer.
    pub(super) grown: Condvar,
    /// For some records, the offset in their segment of the frame that follows them.
    pub(super) offsets: Mutex<BTreeMap<Lsn, u64>>,
    pub(super) flush_latency: Timings,
    pub(super) durable: AtomicU64,
    /// Set with `pending` locked, so that no record is appended that it does not know of.
    failure: OnceLock<Failure>,
    backlogged: AtomicBool,
}

/// What the next flush will take.
#[derive(Default)]
pub(super) struct Pending {
    pub frame: Vec<u8>,
    /// Those of the frame's commits that have added versions and are not yet acknowledged.
    pub commits: Vec<Timestamp>,
    pub appended: Lsn,
    /// A flush is due even if there is nothing to write.
    pub is_requested: bool,
    /// The flusher has yet to start a new segment.
    pub wants_segment: bool,
    /// The flusher has yet to see that the folder is in order.
    pub wants_inspection: bool,
    pub closing: bool,
    alerts: Vec<Box<dyn FnOnce() + Send>>,
}

impl RedoLog {
    /// Starts a new segment after what was recovered.
    pub(crate) fn open(
        disk: Arc<dyn Disk>,
        clock: Arc<dyn Clock>,
        config: &Config,
        mut recovered: Recovered,
    ) -> Result<(Arc<Self>, Flusher), Error> {
        let last = recovered.last;
        let identity = recovered.identity.take().unwrap_or_else(Identity::new).with_new_run(last);
        let segment = Segment::prepare(&*disk, &identity, last)?.publish(&*disk)?;
        recovered.segments.retain(|(base, _)| *base != last);
        recovered.segments.push_back((last, segment.used_bytes()));
        let log = Arc::new(Self {
            disk,
            feed: Arc::new(Feed::new(identity, last, CACHED_BYTES)),
            checkpointing: Mutex::new(()),
            durability: config.durability,
            pending: Mutex::new(Pending {
                frame: empty_frame(),
                appended: last,
                ..Pending::default()
            })
            .into(),
            work: Condvar::new(),
            files: Mutex::new(Files::new(recovered, config)),
            grown: Condvar::new(),
            offsets: Mutex::default(),
            flush_latency: Timings::default(),
            durable: AtomicU64::new(last.0),
            failure: OnceLock::new(),
            backlogged: AtomicBool::new(false),
        });
        let flusher = Flusher::new(log.clone(), clock, segment, config.checkpoint_log_bytes / 4);
        Ok((log, flusher))
    }

    pub(super) fn appended(&self) -> Lsn {
        self.pending.lock().appended
    }

    pub(crate) fn durable(&self) -> Lsn {
        Lsn(self.durable.load(Acquire))
    }

    /// Fails once the log has stopped.
    pub(crate) fn check(&self) -> Result<(), Error> {
        self.failure().map_or(Ok(()), |failure| Err(failure.error.clone()))
    }

    /// Stops the log for good. `unwritten` are the commits of the flush that has failed.
    pub(super) fn fail(&self, cause: &Error, unwritten: &[Timestamp]) {
        let mut pending = self.pending.lock();
        let lost = [unwritten, &pending.commits].concat();
        let failure = self.failure.get_or_init(|| Failure::new(cause, lost));
        let alerts = std::mem::take(&mut pending.alerts);
        drop(pending);
        alerts.into_iter().for_each(|alert| alert());
        self.feed.ring();
        tracing::error!("{}", failure.error);
    }

    pub(crate) fn on_failure(&self, alert: Box<dyn FnOnce() + Send>) {
        let mut pending = self.pending.lock();
        if self.failure().is_none() {
            return pending.alerts.push(alert);
        }
        drop(pending);
        alert();
    }

    /// Has the next flush see whether a restart would still find every file.
    pub(crate) fn request_inspection(&self) {
        self.pending.lock().wants_inspection = true;
        self.request_flush();
    }

    /// Has the next flush end the segment, so that a checkpoint begun afterwards can delete it.
    /// It also inspects the folder, since a checkpoint into a lost one would be of no use.
    pub(crate) fn request_segment(&self) {
        let mut pending = self.pending.lock();
        (pending.wants_segment, pending.wants_inspection) = (true, true);
        drop(pending);
        self.request_flush();
    }

    pub(crate) fn awaits_segment(&self) -> bool {
        self.pending.lock().wants_segment
    }

    /// Lets the flusher finish. The workers must have stopped.
    pub(crate) fn close(&self) {
        self.pending.lock().closing = true;
        self.work.notify_one();
    }

    /// Calls for a checkpoint if the files far outweigh the data, and returns whether one is due.
    pub(crate) fn weigh(&self, data_bytes: u64) -> bool {
        let appended = self.appended();
        let mut files = self.files.lock();
        files.weigh(data_bytes, appended);
        let is_due = self.wants_checkpoint(&files);
        if is_due {
            self.grown.notify_one();
        }
        is_due
    }

    fn wants_checkpoint(&self, files: &Files) -> bool {
        files.wants_checkpoint() && self.failure().is_none()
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
        self.files.lock().checkpointed(base, bytes);
        std::iter::from_fn(|| self.files.lock().take_needless()).try_for_each(|base| {
            let name = segment::name(base);
            match self.disk.remove(&name) {
                Err(cause) if cause.kind() != std::io::ErrorKind::NotFound => {
                    Err(self.disk.error("remove", &name, &cause))
                }
                _ => Ok(()),
            }
        })
    }
}

impl Log for RedoLog {
    fn append(&self, record: &[u8], committed: Option<Timestamp>) -> Result<Lsn, Error> {
        let (lsn, bytes) = {
            let mut pending = self.pending.lock();
            self.check()?;
            pending.frame.extend_from_slice(record);
            pending.commits.extend(committed.filter(|_| self.durability == Durability::Sync));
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

    fn failure(&self) -> Option<&Failure> {
        self.failure.get()
    }

    fn request_flush(&self) {
        self.pending.lock().is_requested = true;
        self.work.notify_one();
    }

    fn report(&self, status: &mut Status) {
        status.failure = self.failure().map(|failure| failure.error.to_string());
        status.log_queued_bytes = (self.pending.lock().frame.len() - FRAME_HEADER_BYTES) as u64;
        self.flush_latency.add_to(&mut status.flush_latency);
        let files = self.files.lock();
        status.log_bytes = files.log_bytes();
        (status.log_flushes, status.checkpoints) = (files.flushes, files.checkpoints);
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
