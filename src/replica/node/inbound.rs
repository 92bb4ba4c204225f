//! Taking packets in, and keeping from Raft those that it must not see.

use bytes::Bytes;
use prost::Message as _;
use raft::GetEntriesContext;
use raft::eraftpb::MessageType;

use super::{Life, Node};
use crate::api::Error;
use crate::log::BACKLOG_BYTES;
use crate::replica::stored::Entry;
use crate::replica::wire::{self, Body, Packet, Raft, Verdict};
use crate::shard::FIRST_SHARD;

/// A follower takes no more entries while this much waits for its disk, or for its store.
const QUEUED_BYTES: usize = if cfg!(test) { 4096 } else { BACKLOG_BYTES };

impl Node {
    pub(crate) fn receive(&mut self, packets: impl IntoIterator<Item = Bytes>) {
        for mut packet in packets.into_iter().filter_map(|bytes| Packet::decode(bytes).ok()) {
            let is_news = match packet.body.take_if(|body| body.is_across()) {
                _ if self.life == Life::Over => true,
                Some(body) => self.take_across(&packet, body),
                None if packet.shard != self.shard() => false,
                None => {
                    self.take(packet);
                    true
                }
            };
            if is_news {
                self.advance();
            }
        }
    }

    fn take(&mut self, mut packet: Packet) {
        let body = match packet.body.take() {
            Some(Body::Greeting(greeting)) => return self.take_greeting(&packet, greeting),
            Some(body) => body,
            None => return,
        };
        let is_ours = packet.cluster != 0
            && (packet.cluster == self.cluster
                || self.cluster == 0 && !self.has_own_data && self.life == Life::Running);
        if !(is_ours && packet.version == wire::VERSION && packet.echo == self.run)
            || self.members.departed.contains(&packet.from)
            || !self.peers.hear(&packet, self.ticks)
        {
            return;
        }
        // Only a leader that has let it in speaks to a node that is in no cluster.
        if std::mem::replace(&mut self.cluster, packet.cluster) == 0 && self.shard() != FIRST_SHARD
        {
            self.database = packet.database;
        }
        match body {
            _ if !self.takes_part() => {}
            Body::Raft(message) => self.step(packet.from, &message),
            Body::Piece(piece) => self.take_piece(packet.from, piece),
            Body::Want(want) => self.take_want(packet.from, &want),
            Body::Greeting(_) | Body::Parcel(_) | Body::Note(_) | Body::Gossip(_) => {}
        }
    }

    fn step(&mut self, from: u64, message: &Raft) {
        let Some(mut message) = message.to_raft(from, self.id()) else { return };
        let (term, last) = (self.raft.raft.term, self.raft.raft.raft_log.last_index());
        if !matches!(
            message.msg_type,
            MessageType::MsgRequestPreVote
                | MessageType::MsgRequestPreVoteResponse
                | MessageType::MsgRequestVote
                | MessageType::MsgRequestVoteResponse
        ) {
            self.peers.note_in_step(from, self.ticks);
        }
        let is_taken = match message.msg_type {
            // The leader's log was trimmed while it made the message.
            MessageType::MsgAppend if message.index > 0 && message.log_term == 0 => false,
            MessageType::MsgAppend => {
                message.entries.is_empty()
                    || self.parts.log.writes.weight().max(self.parts.jobs.weight()) < QUEUED_BYTES
            }
            MessageType::MsgAppendResponse => message.term != term || message.index <= last,
            // A leader names only an entry that this node has acknowledged.
            MessageType::MsgHeartbeat if message.term >= term && message.commit > last => {
                self.verdict = Verdict::Forgetful;
                false
            }
            MessageType::MsgRequestPreVote | MessageType::MsgRequestVote => {
                self.may_vote_for((message.log_term, message.index))
            }
            MessageType::MsgTimeoutNow => self.may_stand() && self.members.voters().count() > 1,
            MessageType::MsgSnapshot => self.attach_checkpoint(&mut message),
            _ => true,
        };
        if is_taken {
            // It fails only for an answer from a node that is no member any more.
            let _ = self.raft.step(message);
        }
    }

    /// The courier has read the entries from `first` on, which Raft wants to send to a laggard.
    pub(in crate::replica) fn fetched(
        &mut self,
        first: u64,
        entries: Result<Vec<Entry>, Error>,
        context: GetEntriesContext,
    ) {
        self.raft.store().asked.borrow_mut().remove(&first);
        let is_kept = self.parts.journal.index.lock().start.index < first;
        match entries {
            Ok(entries) if !entries.is_empty() && self.takes_part() => {
                self.raft.mut_store().fetched = entries;
                self.raft.on_entries_fetched(context);
                self.raft.mut_store().fetched = Vec::new();
                self.advance();
            }
            // Another node can then lead, and send its own copy.
            Err(damage) if is_kept => self.break_down(&damage),
            _ => {}
        }
    }
}
