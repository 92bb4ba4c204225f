//! The disk work for a node that has fallen behind: reading old entries and the checkpoint on the
//! leader, and writing that checkpoint down on the node itself.

use std::ops::Range;

use parking_lot::Mutex;
use raft::GetEntriesContext;

use super::folder::{CheckpointReader, INCOMING};
use super::node::Node;
use super::parts::Parts;
use super::stored::{Position, Summary};
use super::wire::Piece;
use crate::api::Error;
use crate::base::sync::Arc;
use crate::log::{File, checkpoint};

const PIECE_BYTES: u64 = if cfg!(test) { 200 } else { 1 << 20 };
const FETCH_BYTES: usize = if cfg!(test) { 400 } else { 1 << 20 };

/// The checkpoint that is being sent to one node. It stays readable if a newer one takes its name.
pub(super) type Outgoing = Arc<Mutex<Option<(Box<dyn File>, Position, u64)>>>;

pub(super) enum Errand {
    /// Reads the first of these entries for Raft.
    Fetch(Range<u64>, GetEntriesContext),
    /// Reads a piece of the checkpoint with this index.
    Send { to: u64, index: u64, offset: u64, file: Outgoing },
    /// Writes a piece down. All pieces of one file have the same `serial`.
    Keep { from: u64, serial: u64, piece: Piece },
}

pub(crate) struct Courier {
    parts: Arc<Parts>,
    node: Arc<Mutex<Node>>,
    incoming: Option<Incoming>,
}

struct Incoming {
    serial: u64,
    file: Box<dyn File>,
    bytes: u64,
    /// Known once the file is whole, and has been checked.
    summary: Option<Arc<Summary>>,
}

impl Courier {
    pub(super) fn new(parts: Arc<Parts>, node: Arc<Mutex<Node>>) -> Self {
        Self { parts, node, incoming: None }
    }

    /// Steps until the queue is closed.
    pub(super) fn run(mut self) {
        while self.parts.errands.wait(None) {
            while self.step() {}
        }
    }

    /// Runs one errand, and returns whether there was one.
    pub(crate) fn step(&mut self) -> bool {
        match self.parts.errands.pop() {
            None => return false,
            Some(Errand::Fetch(wanted, context)) => {
                let entries = self.parts.journal.read(wanted.clone(), FETCH_BYTES);
                self.node.lock().fetched(wanted.start, entries, context);
            }
            Some(Errand::Send { to, index, offset, file }) => {
                let piece = self.read(index, offset, &file);
                self.node.lock().send_piece(to, index, piece);
            }
            Some(Errand::Keep { from, serial, piece }) => match self.keep(serial, &piece) {
                Ok((offset, summary)) => {
                    let want = Piece { offset, bytes: Default::default(), ..piece };
                    self.node.lock().kept_piece(from, serial, want, summary);
                }
                Err(cause) => {
                    tracing::error!("cannot take the leader's checkpoint: {cause}");
                    self.incoming = None;
                    let _ = self.parts.journal.disk.remove(INCOMING);
                }
            },
        }
        true
    }

    /// `None` if the checkpoint has been replaced before its first piece was read.
    fn read(&self, index: u64, offset: u64, outgoing: &Outgoing) -> Result<Option<Piece>, Error> {
        let (journal, mut outgoing) = (&self.parts.journal, outgoing.lock());
        let unreadable = |cause| journal.disk.error("read", checkpoint::NAME, &cause);
        if outgoing.is_none() {
            let _files = journal.files.lock();
            let position = journal.index.lock().checkpointed();
            if position.index == index {
                let checked = CheckpointReader::open(&*journal.disk, checkpoint::NAME)
                    .and_then(|mut reader| reader.read_all(&mut |_| Ok(true)));
                journal.index.lock().is_checkpoint_damaged = checked.is_err();
                checked?;
                let file = journal.disk.open(checkpoint::NAME).map_err(unreadable)?;
                let size = file.size().map_err(unreadable)?;
                *outgoing = Some((file, position, size));
            }
        }
        let Some((file, position, size)) = &*outgoing else { return Ok(None) };
        let mut bytes = vec![0; size.saturating_sub(offset).min(PIECE_BYTES) as usize];
        file.read(offset, &mut bytes).map_err(unreadable)?;
        Ok(Some(Piece { position: *position, size: *size, offset, bytes: bytes.into() }))
    }

    /// Returns the offset that is wanted next, and the summary if the file is whole.
    fn keep(&mut self, serial: u64, piece: &Piece) -> Result<(u64, Option<Arc<Summary>>), Error> {
        let disk = &*self.parts.journal.disk;
        let unwritable = |cause| disk.error("write", INCOMING, &cause);
        let incoming = match self.incoming.take_if(|incoming| incoming.serial == serial) {
            Some(incoming) => incoming,
            None => {
                let file = disk.create(INCOMING).map_err(unwritable)?;
                Incoming { serial, file, bytes: 0, summary: None }
            }
        };
        let incoming = self.incoming.insert(incoming);
        if piece.offset == incoming.bytes && incoming.summary.is_none() {
            incoming.file.write(piece.offset, &piece.bytes).map_err(unwritable)?;
            incoming.file.sync().map_err(unwritable)?;
            incoming.bytes += piece.bytes.len() as u64;
            if incoming.bytes >= piece.size {
                // Damage on the way, or on this disk, must not become this node's state.
                let mut reader = CheckpointReader::open(disk, INCOMING)?;
                let summary = reader.read_all(&mut |_| Ok(true))?;
                if summary.position != piece.position {
                    return Err(reader.0.malformed());
                }
                incoming.summary = Some(summary.into());
            }
        }
        Ok((incoming.bytes, incoming.summary.clone()))
    }
}
