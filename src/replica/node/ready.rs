//! Handing out what Raft wants sent, written and applied.

use prost::Message as _;
use raft::eraftpb::{Message, MessageType};

use super::{Life, Node};
use crate::base::sync::Arc;
use crate::base::{KeyRange, Lsn};
use crate::replica::applier::{Job, Replacing};
use crate::replica::folder::CheckpointReader;
use crate::replica::outside::Lane;
use crate::replica::stored::{Entry, Summary};
use crate::replica::wire::{self, Body, Packet, Raft};
use crate::replica::writer::Write;
use crate::txn::StoredReceipts;

/// More messages than this do not wait for one write. Raft sends again what is lost.
const MOST_WAITING: usize = 256;
/// A frame that stays the last for this long gets another behind it. Damage to it can then be told
/// from a torn write.
const SEAL_TICKS: u64 = 4;

/// The same entries are sent again no sooner than this, and than they take at 20 MiB a second.
const REPEAT_TICKS: u64 = 2;
const BYTES_PER_TICK: usize = 1 << 20;

/// What waits for one write.
pub(super) struct Unsaved {
    /// The tick at which it was queued.
    pub since: u64,
    /// The number of the last of Raft's `Ready`s that it completes.
    ready: u64,
    messages: Vec<Message>,
}

impl Node {
    /// Does whatever the last event has made possible.
    pub(crate) fn advance(&mut self) {
        self.renew_id();
        loop {
            self.fence();
            self.pursue_epochs();
            self.pursue_handover();
            if !(self.takes_part() && self.raft.has_ready()) {
                break;
            }
            self.handle_ready();
        }
        self.open_tenure();
        self.update_duty();
        self.announce();
    }

    fn handle_ready(&mut self) {
        let mut ready = self.raft.ready();
        let checkpoint = (!ready.snapshot().is_empty()).then(|| self.accept_checkpoint());
        if let Some(summary) = &checkpoint {
            // Raft's own way to say so waits for the write, and it must not look before the checkpoint.
            self.raft.raft.raft_log.applied = summary.position.index;
        }
        let mut entries = Vec::from_iter(ready.entries().iter().map(Entry::of));
        let mut index = self.parts.journal.index.lock();
        for entry in &mut entries {
            index.append(entry);
            index.cache(entry.clone());
        }
        index.evict(self.raft.raft.raft_log.applied);
        drop(index);
        if ready.must_sync() {
            self.save(checkpoint, entries);
        }
        let (number, committed) = (ready.number(), ready.take_committed_entries());
        let (early, late, reads) =
            (ready.take_messages(), ready.take_persisted_messages(), ready.take_read_states());
        self.raft.advance_append_async(ready);

        // The leader sends while it flushes. An answer to a heartbeat promises nothing about the disk.
        let is_heartbeats = |it: &Message| it.msg_type == MessageType::MsgHeartbeatResponse;
        let (prompt, late): (Vec<_>, Vec<_>) = late.into_iter().partition(is_heartbeats);
        early.into_iter().chain(prompt).for_each(|message| self.send_raft(message));
        match self.unsaved.back_mut() {
            Some(unsaved) => {
                unsaved.ready = number;
                let room = MOST_WAITING.saturating_sub(unsaved.messages.len());
                unsaved.messages.extend(late.into_iter().take(room));
            }
            None => self.release(Unsaved { since: self.ticks, ready: number, messages: late }),
        }
        committed.iter().for_each(|entry| self.commit(entry.index));
        if !committed.is_empty() {
            self.raft.advance_apply();
        }
        self.finish_rounds(&reads);
    }

    /// Queues a write of the node's state, with whatever else belongs in the same frame.
    pub(super) fn save(&mut self, checkpoint: Option<Arc<Summary>>, entries: Vec<Entry>) {
        self.saved = self.state();
        self.seal_due = Some(self.ticks + SEAL_TICKS);
        let weight = entries.iter().map(Entry::weight).sum();
        self.parts.log.writes.push(Write { state: self.saved, checkpoint, entries }, weight);
        self.unsaved.push_back(Unsaved { since: self.ticks, ready: 0, messages: Vec::new() });
    }

    pub(super) fn seal(&mut self) {
        let is_outdated = self.seal_due.is_none() && self.saved != self.state();
        let is_due = is_outdated || self.seal_due.is_some_and(|due| due <= self.ticks);
        // With a `Ready` to come, the state may speak of entries that are not queued yet.
        if is_due && self.unsaved.is_empty() && !self.raft.has_ready() {
            self.save(None, Vec::new());
            self.seal_due = None;
        }
    }

    /// The writer has synced so many writes, and has put these checkpoints in place on the way.
    pub(in crate::replica) fn saved(
        &mut self,
        writes: usize,
        (flushes, commit): (u64, u64),
        installed: Vec<CheckpointReader>,
    ) {
        (self.flushes, self.synced_commit) = (flushes, commit);
        for reader in installed {
            let (limits, clock) = (&self.parts.config.limits, &self.parts.engine.common.clock);
            let receipts = StoredReceipts::new(
                limits.idempotency_window,
                clock.started() + clock.now().uptime(),
            );
            let replacing = Replacing { reader, stale: Some(KeyRange::default()), receipts };
            self.parts.jobs.push(Job::Replace(self.parts.depose(), Box::new(replacing)), 0);
            self.receiving.is_installing = false;
        }
        for _ in 0..writes {
            let unsaved = self.unsaved.pop_front().expect("each write has its entry");
            self.release(unsaved);
        }
        self.advance();
    }

    fn release(&mut self, Unsaved { ready, messages, .. }: Unsaved) {
        self.raft.on_persist_ready(ready);
        messages.into_iter().for_each(|message| self.send_raft(message));
    }

    fn commit(&mut self, index: u64) {
        let entry = self.parts.journal.index.lock().cached(index).cloned();
        let entry = entry.expect("entries are cached until they are applied");
        if let Some(change) = &entry.change {
            self.changed_at = index;
            self.change_members(change);
        }
        let facts = entry.facts.clone();
        self.committed_term = entry.term;
        self.parts.log.set_durable(Lsn(entry.lsn));
        self.backlog.push(&self.parts.journal, entry, self.members.clone());
        facts.into_iter().for_each(|facts| self.take_facts(&facts));
        self.settle_backlog();
    }

    /// Passes on the committed entries that are not in doubt.
    pub(super) fn settle_backlog(&mut self) {
        while let Some((entry, members)) = self.backlog.pop(&self.parts.journal) {
            if self.tenure.is_some() {
                self.settle(&entry, members);
            } else {
                let weight = entry.weight();
                self.parts.jobs.push(Job::Apply(entry, members), weight);
            }
        }
    }

    pub(super) fn send_raft(&mut self, message: Message) {
        use MessageType::{MsgAppend, MsgRequestPreVote, MsgSnapshot};
        let lane = match message.msg_type {
            MsgSnapshot => return self.begin_sending(&message),
            MsgRequestPreVote if !self.may_stand() => return,
            MsgAppend if self.is_hasty_repeat(&message) => return,
            MsgAppend => Lane::Bulk,
            _ => Lane::Control,
        };
        self.send(message.to, lane, Body::Raft(Raft::of(&message)));
    }

    /// Raft repeats its probe of a follower whenever that answers a heartbeat, which may be thousands of
    /// times a second. The probe may be large, and the follower too busy to take it.
    fn is_hasty_repeat(&mut self, append: &Message) -> bool {
        let (probe, now) = ((append.term, append.index), self.ticks);
        let bytes: usize = append.entries.iter().map(|entry| entry.data.len()).sum();
        let Some(last) = self.peers.last_append(append.to).filter(|_| bytes > 0) else {
            return false;
        };
        let is_hasty = last.0 == probe && now < last.1;
        if !is_hasty {
            *last = (probe, now + REPEAT_TICKS + (bytes / BYTES_PER_TICK) as u64);
        }
        is_hasty
    }

    /// A node that has not been greeted would not take the packet, so none is sent to it.
    pub(super) fn send(&self, to: u64, lane: Lane, body: Body) {
        if let Some(peer) = self.peers.get(to) {
            self.send_to(&peer.greeting.address, peer.run, lane, body);
        }
    }

    pub(super) fn send_to(&self, address: &str, echo: u64, lane: Lane, body: Body) {
        if self.life == Life::Over {
            return;
        }
        let packet = Packet {
            version: wire::VERSION,
            cluster: self.cluster,
            from: self.id(),
            run: self.run,
            echo,
            flushes: self.flushes,
            body: Some(body),
            shard: self.shard(),
            database: self.database(),
        };
        self.parts.network.send(address, lane, packet.encode_to_vec().into());
    }
}
