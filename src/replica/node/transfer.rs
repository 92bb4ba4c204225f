//! Sending the checkpoint to a node whose next entry is no longer kept.
//!
//! Raft's own message only names the checkpoint. The leader holds it back until the file has crossed,
//! one piece at a time, so neither side has more than a piece in memory.

use raft::SnapshotStatus;
use raft::eraftpb::Message;

use super::Node;
use crate::api::Error;
use crate::base::sync::Arc;
use crate::replica::across::facts::Backlog;
use crate::replica::courier::{Errand, Outgoing};
use crate::replica::outside::Lane;
use crate::replica::stored::{Position, Summary};
use crate::replica::wire::{Body, Piece, Raft};

/// A piece that has had no answer for this long is sent again.
const RESEND_TICKS: u64 = 20;
/// The courier is given no more pieces to write while it has this much.
const QUEUED_BYTES: usize = 4 << 20;

pub(super) struct Sending {
    message: Raft,
    file: Outgoing,
    /// What the receiver wants next, whether the courier is reading it, and when a piece last left.
    offset: u64,
    is_asked: bool,
    sent: u64,
}

#[derive(Default)]
pub(super) struct Receiving {
    /// The sender's run, and the position of its checkpoint. Together they name one file.
    source: (u64, Position),
    /// Rises whenever the file is begun afresh.
    serial: u64,
    /// Known once the file is whole.
    summary: Option<Arc<Summary>>,
    /// Raft has accepted the file, and the writer has yet to rename it.
    pub is_installing: bool,
}

impl Node {
    pub(super) fn begin_sending(&mut self, message: &Message) {
        let name = self.members.find(message.to).map(|member| &*member.name);
        tracing::info!(name, "sending the checkpoint to a node that is behind");
        let (file, message_to) = (Outgoing::default(), message.to);
        let sending =
            Sending { message: Raft::of(message), file, offset: 0, is_asked: false, sent: 0 };
        self.sending.insert(message_to, sending);
        self.ask_for_piece(message_to);
        self.pin_log();
        // The node will have no history before the checkpoint, and may be the next leader.
        self.parts.engine.watches.renew_cursors();
    }

    fn ask_for_piece(&mut self, to: u64) {
        let Some(sending) = self.sending.get_mut(&to).filter(|it| !it.is_asked) else { return };
        let (index, offset, file) = (sending.message.index, sending.offset, sending.file.clone());
        sending.is_asked = true;
        self.parts.errands.push(Errand::Send { to, index, offset, file }, 0);
    }

    /// The courier has read a piece of the checkpoint with this index.
    pub(in crate::replica) fn send_piece(
        &mut self,
        to: u64,
        index: u64,
        piece: Result<Option<Piece>, Error>,
    ) {
        let Some(sending) = self.sending.get_mut(&to).filter(|it| it.message.index == index) else {
            return;
        };
        (sending.is_asked, sending.sent) = (false, self.ticks);
        match piece {
            Ok(Some(piece)) => return self.send(to, Lane::Bulk, Body::Piece(piece)),
            Ok(None) => {}
            Err(cause) => tracing::error!("cannot send the checkpoint: {cause}"),
        }
        self.end_sending(to, SnapshotStatus::Failure);
        self.advance();
    }

    pub(super) fn take_want(&mut self, from: u64, want: &Piece) {
        let is_meant = |it: &&mut Sending| it.message.index == want.position.index;
        let Some(sending) = self.sending.get_mut(&from).filter(is_meant) else { return };
        if want.offset >= want.size {
            let message = Body::Raft(sending.message.clone());
            self.send(from, Lane::Bulk, message);
            self.end_sending(from, SnapshotStatus::Finish);
        } else if std::mem::replace(&mut sending.offset, want.offset) != want.offset {
            self.ask_for_piece(from);
        }
    }

    fn end_sending(&mut self, to: u64, status: SnapshotStatus) {
        self.sending.remove(&to);
        self.raft.report_snapshot(to, status);
    }

    pub(super) fn tick_transfers(&mut self) {
        for to in Vec::from_iter(self.sending.keys().copied()) {
            let (sending, raft) = (&self.sending[&to], &self.raft.raft);
            let is_wanted = self.is_leader()
                && sending.message.term == raft.term
                && raft
                    .prs()
                    .get(to)
                    .is_some_and(|it| it.pending_snapshot == sending.message.index);
            if !is_wanted {
                self.sending.remove(&to);
            } else if !self.can_reach(to) {
                self.end_sending(to, SnapshotStatus::Failure);
            } else if self.ticks - sending.sent >= RESEND_TICKS {
                self.ask_for_piece(to);
            }
        }
    }

    pub(super) fn take_piece(&mut self, from: u64, piece: Piece) {
        let receiving = &mut self.receiving;
        if from != self.raft.raft.leader_id
            || receiving.is_installing
            || self.parts.errands.weight() >= QUEUED_BYTES
        {
            return;
        }
        let source = (self.peers.get(from).map_or(0, |peer| peer.run), piece.position);
        if receiving.source != source {
            *receiving = Receiving { source, serial: receiving.serial + 1, ..Receiving::default() };
        }
        let (serial, weight) = (receiving.serial, piece.bytes.len());
        self.parts.errands.push(Errand::Keep { from, serial, piece }, weight);
    }

    /// The courier has written a piece down.
    pub(in crate::replica) fn kept_piece(
        &mut self,
        from: u64,
        serial: u64,
        want: Piece,
        summary: Option<Arc<Summary>>,
    ) {
        if serial == self.receiving.serial {
            self.receiving.summary = summary.filter(|summary| summary.cluster == self.cluster);
            self.send(from, Lane::Control, Body::Want(want));
        }
    }

    /// Completes Raft's message from the file that has arrived. Returns false if none has.
    pub(super) fn attach_checkpoint(&mut self, message: &mut Message) -> bool {
        let named = (message.index, message.log_term);
        let is_named = |it: &&Arc<Summary>| (it.position.index, it.position.term) == named;
        let Some(summary) = self.receiving.summary.as_ref().filter(is_named) else { return false };
        let mut members = summary.members.to_raft();
        // The checkpoint may be older than the entry that let this node in, which is yet to come.
        if summary.members.find(self.id()).is_none() {
            members.learners.push(self.id());
        }
        let metadata = message.mut_snapshot().mut_metadata();
        (metadata.index, metadata.term) = named;
        metadata.set_conf_state(members);
        true
    }

    /// Raft has dropped its log for the checkpoint that has arrived.
    pub(super) fn accept_checkpoint(&mut self) -> Arc<Summary> {
        let summary = self.receiving.summary.take().expect("Raft is told only of a whole file");
        let serial = self.receiving.serial + 1;
        self.receiving = Receiving { serial, is_installing: true, ..Receiving::default() };
        self.parts.log.begin_upheaval();
        self.upheavals += 1;
        self.parts.journal.index.lock().restart_at(summary.position);
        self.members = summary.members.clone().into();
        self.backlog = Backlog::default();
        summary.facts.iter().for_each(|facts| self.parts.journal.facts.lock().merge(facts));
        self.load_charters();
        summary
    }
}
