//! Writing the journal. All that the node has queued goes into one frame, with one sync.

use parking_lot::Mutex;
use prost::Message;

use super::folder::{self, CheckpointReader, INCOMING};
use super::journal::{self, Place, SegmentInfo};
use super::node::Node;
use super::parts::Parts;
use super::stored::{Entry, Frame, Position, State, Summary};
use crate::api::Error;
use crate::base::Lsn;
use crate::base::sync::Arc;
use crate::log::Disk;
use crate::log::frame::{FRAME_HEADER_BYTES, empty_frame};
use crate::log::segment::Segment;
use crate::log::{checkpoint, put_in_place};

/// The most buffer space kept after a large commit has passed through.
const SPARE_BYTES: usize = 1 << 20;

/// What has to be on disk before the node may say so.
pub(super) struct Write {
    pub state: State,
    /// The incoming checkpoint, which is to take the place of the whole log.
    pub checkpoint: Option<Arc<Summary>>,
    pub entries: Vec<Entry>,
}

pub(crate) struct Writer {
    parts: Arc<Parts>,
    node: Arc<Mutex<Node>>,
    /// `None` until the node is in a cluster.
    segment: Option<Segment>,
    /// The number of the last frame, and the last entry written.
    flushes: u64,
    last: Position,
    /// The last attempt to start a new segment failed.
    is_stuck: bool,
    buffer: Vec<u8>,
    /// How many replies the last proposal had.
    replies: usize,
}

impl Writer {
    pub(super) fn new(parts: Arc<Parts>, node: Arc<Mutex<Node>>, flushes: u64) -> Self {
        let (last, buffer) = (parts.journal.index.lock().last(), empty_frame());
        Self { parts, node, segment: None, flushes, last, is_stuck: false, buffer, replies: 0 }
    }

    /// Proposes and flushes until the queue is closed.
    pub(super) fn run(mut self) {
        let mut pause = None;
        while self.parts.log.writes.wait(pause) {
            if self.parts.log.take_request() {
                self.parts.engine.hub.held.gather(self.replies, false);
                self.replies = self.node.lock().propose();
            }
            self.flush();
            // Ticks are too far apart to end an epoch of a fixed length.
            if self.parts.node.sharding.epoch.is_some() {
                let mut node = self.node.lock();
                node.advance();
                pause = node.epoch_pause();
            }
        }
        self.flush();
    }

    /// Has the node propose what the workers have logged, if they have asked for that.
    #[cfg(all(test, not(feature = "race-tests")))]
    pub(crate) fn propose(&mut self) -> bool {
        self.parts.log.take_request().then(|| self.node.lock().propose()).is_some()
    }

    /// Returns whether there was anything to write.
    pub(crate) fn flush(&mut self) -> bool {
        let writes = Vec::from_iter(std::iter::from_fn(|| self.parts.log.writes.pop()));
        let count = writes.len();
        if count == 0 || self.parts.log.breakdown().is_some() {
            return false;
        }
        let outcome = self.write(writes).and_then(|(state, installed)| {
            self.node.lock().saved(count, (self.flushes, state.commit), installed);
            let full_bytes = self.parts.config.checkpoint_log_bytes / 4;
            let is_full = self.segment.as_ref().is_some_and(|it| it.used_bytes() >= full_bytes);
            if is_full { self.roll_over(state) } else { Ok(()) }
        });
        if let Err(cause) = outcome {
            self.node.lock().break_down(&cause);
        }
        true
    }

    /// Also returns the checkpoints that it has put in place, open for reading.
    fn write(&mut self, writes: Vec<Write>) -> Result<(State, Vec<CheckpointReader>), Error> {
        let (mut frame, mut installed) = (Frame::default(), Vec::new());
        for Write { state, checkpoint, entries } in writes {
            if self.segment.is_none() {
                // It must not yet tell of any commit, or of a term whose vote it lacks.
                self.start_segment(State { commit: 0, ..state })?;
            }
            if let Some(summary) = checkpoint {
                (frame.follows, frame.entries) = (Some(summary.position), Vec::new());
                installed.push(self.install(summary)?);
            }
            frame.entries.extend(entries);
            frame.state = state;
        }
        self.append(&frame).map(|()| (frame.state, installed))
    }

    fn append(&mut self, frame: &Frame) -> Result<(), Error> {
        let (Parts { journal, log, engine, .. }, disk) = (&*self.parts, &*self.parts.journal.disk);
        let Some(segment) = &mut self.segment else { return Ok(()) };
        let (offset, started) = (segment.used_bytes(), engine.common.clock.now());
        self.buffer.reserve(frame.encoded_len());
        frame.encode_raw(&mut self.buffer);
        let appended = segment.append(&mut self.buffer, Lsn(self.flushes + 1));
        self.buffer.truncate(FRAME_HEADER_BYTES);
        self.buffer.shrink_to(SPARE_BYTES);
        appended.map_err(|cause| disk.error("write", segment.name(), &cause))?;
        segment.check(disk)?;
        log.flush_latency.record(engine.common.clock.now().since(started));

        self.flushes += 1;
        self.last =
            frame.entries.last().map(Entry::position).or(frame.follows).unwrap_or(self.last);
        let place = Place { segment: segment.base.0, offset, end: segment.used_bytes() };
        let mut index = journal.index.lock();
        frame.entries.iter().for_each(|entry| index.note_written(entry, place));
        index.segments.back_mut().into_iter().for_each(|segment| segment.bytes = place.end);
        Ok(())
    }

    fn install(&mut self, summary: Arc<Summary>) -> Result<CheckpointReader, Error> {
        let (journal, disk) = (&self.parts.journal, &*self.parts.journal.disk);
        let (_files, reader) = (journal.files.lock(), CheckpointReader::open(disk, INCOMING)?);
        put_in_place(disk, INCOMING)
            .map_err(|cause| disk.error("write", checkpoint::NAME, &cause))?;
        journal.index.lock().checkpoint = Some((summary, reader.0.size));
        folder::remove_single_log(disk);
        Ok(reader)
    }

    /// If the file cannot be made, as when the process is out of descriptors, the journal stays where
    /// it is and the next flush tries again.
    fn roll_over(&mut self, state: State) -> Result<(), Error> {
        let prepared = self.prepare(state);
        let was_stuck = std::mem::replace(&mut self.is_stuck, prepared.is_err());
        match prepared {
            Ok(segment) => return self.publish(segment),
            Err(cause) if !was_stuck => tracing::warn!("the log stays in its segment: {cause}"),
            Err(_) => {}
        }
        Ok(())
    }

    /// Each run has segments of its own, so that it never writes behind a torn tail.
    pub(super) fn start_segment(&mut self, state: State) -> Result<(), Error> {
        self.prepare(state).and_then(|segment| self.publish(segment))
    }

    /// Begins the journal of a cluster's first node.
    pub(super) fn found(parts: &Parts, state: State, follows: Position) -> Result<(), Error> {
        let disk = &*parts.journal.disk;
        publish(disk, prepare(parts, 0, state, follows)?).map(drop)
    }

    fn prepare(&mut self, state: State) -> Result<Segment, Error> {
        if self.segment.is_none() && self.flushes == 0 {
            // The node may have founded a cluster since this writer was made.
            let checkpointed = self.parts.journal.index.lock().checkpointed();
            self.last = if self.last.index == 0 { checkpointed } else { self.last };
        }
        prepare(&self.parts, self.flushes, state, self.last)
    }

    fn publish(&mut self, segment: Segment) -> Result<(), Error> {
        let segment = self.segment.insert(publish(&*self.parts.journal.disk, segment)?);
        let (base, bytes) = (segment.base.0, segment.used_bytes());
        let segments = &mut self.parts.journal.index.lock().segments;
        segments.pop_back_if(|replaced| replaced.base == base);
        segments.push_back(SegmentInfo { base, follows: self.last.index, bytes });
        Ok(())
    }
}

fn publish(disk: &dyn Disk, segment: Segment) -> Result<Segment, Error> {
    segment.publish(disk).inspect(|segment| drop(journal::mark_newest(disk, segment.base.0)))
}

fn prepare(parts: &Parts, base: u64, state: State, follows: Position) -> Result<Segment, Error> {
    let mut first = empty_frame();
    Frame { state, follows: Some(follows), entries: Vec::new() }.encode_raw(&mut first);
    let file = (journal::name(base), journal::FORMAT);
    Segment::prepare_as(&*parts.journal.disk, file, Lsn(base), first)
}
