//! Writing the log. One thread flushes whenever there is work, and seals the log at the end.
//!
//! Flushes do not overlap. Recovery could then no longer take a bad frame before a good one for damage,
//! and on a fast disk a flush seldom has to wait for the one before it.

use std::time::Duration;

use super::frame::{FRAME_HEADER_BYTES, empty_frame};
use super::redo::Pending;
use super::segment::Segment;
use super::{Log, RedoLog};
use crate::api::{Durability, Error};
use crate::base::sync::{Arc, Release};
use crate::base::{Clock, Lsn};
use crate::store::Timestamp;

/// The most buffer space kept after a large commit has passed through.
const SPARE_BYTES: usize = 1 << 20;
/// The pause between flushes when nobody waits for them.
const ASYNC_PAUSE: Duration = Duration::from_millis(5);

pub(crate) struct Flusher {
    log: Arc<RedoLog>,
    clock: Arc<dyn Clock>,
    segment: Segment,
    /// The size at which a segment is full.
    segment_bytes: u64,
    /// The last attempt to start a new segment failed.
    is_stuck: bool,
    frame: Vec<u8>,
    /// The frame's [commits](Pending::commits), until it is durable.
    commits: Vec<Timestamp>,
}

impl Flusher {
    pub(super) fn new(
        log: Arc<RedoLog>,
        clock: Arc<dyn Clock>,
        segment: Segment,
        segment_bytes: u64,
    ) -> Self {
        let (frame, commits) = (empty_frame(), Vec::new());
        Self { log, clock, segment, segment_bytes, is_stuck: false, frame, commits }
    }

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
        let (last, wants_segment, wants_inspection) = {
            let mut pending = self.log.pending.lock();
            std::mem::swap(&mut pending.frame, &mut self.frame);
            std::mem::swap(&mut pending.commits, &mut self.commits);
            (pending.appended, pending.wants_segment, std::mem::take(&mut pending.wants_inspection))
        };
        let has_records = self.frame.len() > FRAME_HEADER_BYTES;
        if has_records {
            self.attempt(|flusher| flusher.write(last));
        }
        self.commits.clear();
        if has_records && self.log.durable() == last {
            self.log.feed.publish(&self.frame[FRAME_HEADER_BYTES..], last);
        }
        announce(&self.log);
        self.frame.truncate(FRAME_HEADER_BYTES);
        self.frame.shrink_to(SPARE_BYTES);
        if wants_inspection {
            self.attempt(|flusher| flusher.inspect());
        }
        if wants_segment || has_records && self.segment.used_bytes() >= self.segment_bytes {
            self.attempt(|flusher| flusher.roll_over(last));
        }
        if wants_segment {
            self.log.pending.lock().wants_segment = false;
        }
    }

    fn write(&mut self, last: Lsn) -> Result<(), Error> {
        let (log, started) = (&*self.log, self.clock.now());
        let appended = self.segment.append(&mut self.frame, last);
        appended.map_err(|cause| log.disk.error("write", self.segment.name(), &cause))?;
        self.segment.check(&*log.disk)?;
        log.flush_latency.record(self.clock.now().since(started));
        log.durable.store(last.0, Release);

        let mut files = log.files.lock();
        files.flushes += 1;
        if let Some((_, bytes)) = files.segments.back_mut() {
            *bytes = self.segment.used_bytes();
        }
        if files.wants_checkpoint() {
            log.grown.notify_one();
        }
        Ok(())
    }

    /// Fails unless a restart would find every file, and no other server has got in.
    fn inspect(&self) -> Result<(), Error> {
        let disk = &*self.log.disk;
        self.segment.check(disk)?;
        // The lock keeps a checkpoint from deleting a segment in between.
        for name in self.log.files.lock().names() {
            disk.find(&name).map_err(|cause| disk.error("find", &name, &cause))?;
        }
        disk.renew_lock().map_err(|cause| disk.error("keep", "lock", &cause))
    }

    /// Starts a new segment, unless this one is empty. If that cannot be done, as when the process
    /// is out of file descriptors, the log stays where it is and the next flush tries again.
    fn roll_over(&mut self, last: Lsn) -> Result<(), Error> {
        if self.segment.base == last {
            return Ok(());
        }
        let prepared = Segment::prepare(&*self.log.disk, &self.log.feed.identity(), last);
        let was_stuck = std::mem::replace(&mut self.is_stuck, prepared.is_err());
        match prepared {
            Ok(segment) => {
                self.segment = segment.publish(&*self.log.disk)?;
                self.log.files.lock().segments.push_back((last, self.segment.used_bytes()));
                self.log.grown.notify_one();
            }
            Err(cause) if !was_stuck => tracing::warn!("the log stays in its segment: {cause}"),
            Err(_) => {}
        }
        Ok(())
    }

    pub(crate) fn seal(&mut self) {
        self.attempt(|flusher| flusher.inspect());
        self.attempt(|Self { log, segment, .. }| {
            let sealed = segment.seal(log.durable());
            sealed.map_err(|cause| log.disk.error("write", segment.name(), &cause))
        });
    }

    /// Runs `io`, unless the log has stopped. If it fails, the log stops for good: the file's
    /// contents are then unknown, and a later sync that succeeds would not prove otherwise.
    fn attempt(&mut self, io: impl FnOnce(&mut Self) -> Result<(), Error>) {
        if self.log.failure().is_none()
            && let Err(cause) = io(self)
        {
            self.log.fail(&cause, &self.commits);
        }
    }
}
