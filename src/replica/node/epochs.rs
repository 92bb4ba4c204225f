//! A leader's part in the epochs: reporting them, taking the rulings, and on shard 0 making those.
//!
//! A shard has one report out at a time, and goes on working in the next epoch meanwhile. If the ruling
//! is a roll-back, all its later epochs fall too, and the leader ends its tenure.
//!
//! Whoever leads next, be it the same node, finds provisional records without an outcome in the log. It
//! never guesses. It *resigns* their epochs, logs what the coordinator answers, and only then serves.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use raft::eraftpb::{Message, MessageType};

use super::Node;
use super::tenure::Phase;
use crate::api::Response;
use crate::base::{Lsn, Moment};
use crate::log::Log;
use crate::replica::across::coordinator::Coordinator;
use crate::replica::across::facts::{Facts, Ruling, Void};
use crate::replica::across::wire::{Dealings, Note, NoteKind};
use crate::replica::outside::{CommitMode, Lane};
use crate::replica::stored::Entry;
use crate::replica::wire::Body;
use crate::runtime::held::Held;
use crate::shard::{Epoch, FIRST_SHARD, Guard, LinkId, ShardId, epoch_rolled_back};

/// A report or a resignation is sent again after this long.
const REPEAT_TICKS: u64 = 4;
const MOST_CALLS: usize = 16;

/// What a tenure keeps about them.
#[derive(Default)]
pub(super) struct Epochs {
    /// The one that waits for its ruling, and the tick at which that was last asked for.
    reported: Option<(Epoch, u64)>,
    /// When the last one was closed.
    closed: Moment,
    /// Those that the coordinator has called for.
    called: Vec<Epoch>,
    /// The replies that have nothing else to wait for.
    pub replies: Vec<Held>,
    /// All that are undecided are rolled back.
    pub are_void: bool,
}

/// What a leader keeps about them, with a tenure or without.
#[derive(Default)]
pub(super) struct Office {
    term: u64,
    /// What it has yet to propose.
    pub news: Facts,
    /// No entry after this one has records.
    pub last_records: u64,
    resigned: Option<u64>,
    /// The last epoch whose outcome it has proposed after a resignation.
    resolved: Epoch,
    pub coordinator: Option<Coordinator>,
    /// The ticks at which it gave out charters, or found them unused.
    pub chartered: BTreeMap<ShardId, u64>,
}

fn note(kind: NoteKind, epoch: Epoch) -> Note {
    Note { kind: kind.into(), epoch, ..Note::default() }
}

impl Node {
    /// Whether it leads, and has been handed all that earlier leaders have committed.
    pub(super) fn is_in_office(&self) -> bool {
        self.is_leader() && self.takes_part() && self.committed_term == self.raft.raft.term
    }

    /// Drops what it had kept in an earlier term.
    pub(super) fn take_office(&mut self) {
        if self.office.term != self.raft.raft.term {
            self.office = Office { term: self.raft.raft.term, ..Office::default() };
            // It may have had a ruling that it could not log before its last term ended.
            self.office.news.decided = self.parts.journal.facts.lock().decided;
            self.proclaim();
        }
    }

    /// Does whatever has become possible. It may make Raft ready.
    pub(super) fn pursue_epochs(&mut self) {
        if !self.is_divided() || !self.is_in_office() {
            return;
        }
        self.take_office();
        if self.shard() == FIRST_SHARD {
            self.take_ruling(self.parts.journal.ruling(FIRST_SHARD));
        }
        if self.tenure.is_some() {
            self.report()
        } else {
            self.resign()
        }
        self.hand_out_rulings();
        // Without a pause, the store might never catch up with the log, and no tenure begin.
        if self.tenure.is_none() && self.parts.journal.facts.lock().is_in_doubt() {
            self.propose_news();
        }
    }

    pub(super) fn tick_epochs(&mut self) {
        if !self.is_divided() || !self.is_in_office() {
            return;
        }
        self.take_office();
        // Without a coordinator, work that needs no other shard goes on as under multi-commit.
        let has_coordinator =
            self.shard() == FIRST_SHARD || self.directory.fresh(FIRST_SHARD, self.ticks).is_some();
        let doubts_all = self.parts.node.sharding.commit == CommitMode::Epoch && has_coordinator;
        self.parts.sharding().doubts_all.store(doubts_all, SeqCst);
        if self.shard() == FIRST_SHARD {
            self.coordinator().tick();
        }
        if !self.office.news.is_empty() {
            self.parts.log.request_flush();
        }
    }

    pub(super) fn propose_news(&mut self) {
        if self.office.news.is_empty() || self.office.term != self.raft.raft.term {
            return;
        }
        let entry = Entry { facts: Some(self.office.news.clone().into()), ..Entry::default() };
        let entries = vec![entry.to_raft()].into();
        let proposal = Message { msg_type: MessageType::MsgPropose, entries, ..Message::default() };
        if self.raft.raft.step(proposal).is_ok() {
            self.office.news = Facts::default();
        }
    }

    /// How long it is until the current epoch is to be closed, if that is all that it waits for.
    pub(in crate::replica) fn epoch_pause(&self) -> Option<Duration> {
        let epochs = &self.tenure.as_ref()?.epochs;
        let due = epochs.closed.after(self.parts.node.sharding.epoch?);
        let ledger = self.parts.sharding().ledger.lock();
        (ledger.first_undecided() == Some(ledger.current()) && !epochs.are_void)
            .then(|| due.since(self.parts.engine.common.clock.now()))
    }

    fn report(&mut self) {
        let (Some(tenure), parts) = (&mut self.tenure, &*self.parts) else { return };
        let (epochs, mut notes) = (&mut tenure.epochs, Vec::new());
        let mut ledger = parts.sharding().ledger.lock();
        let current = ledger.current();
        if ledger.first_undecided() == Some(current) {
            let now = parts.engine.common.clock.now();
            if parts.node.sharding.epoch.is_none_or(|length| now.since(epochs.closed) >= length) {
                ledger.close(current);
            }
        }
        if let Some((epoch, tally)) = ledger.prepared(parts.log.durable_up_to())
            && epochs.reported.is_none_or(|(_, sent)| self.ticks - sent >= REPEAT_TICKS)
            && !epochs.are_void
        {
            if epochs.reported.replace((epoch, self.ticks)).is_none() {
                epochs.closed = parts.engine.common.clock.now();
            }
            let line = |(link, count): (&LinkId, &u64)| Dealings {
                home: link.home,
                surrogate: link.surrogate,
                link: link.number,
                transactions: *count,
            };
            notes.push(Note {
                tally: tally.iter().map(line).collect(),
                ..note(NoteKind::Report, epoch)
            });
        }
        let absent = epochs.called.extract_if(.., |epoch| ledger.is_absent_from(*epoch));
        notes.extend(absent.map(|epoch| note(NoteKind::Absent, epoch)));
        drop(ledger);
        notes.into_iter().for_each(|note| self.send_note(FIRST_SHARD, note));
    }

    fn resign(&mut self) {
        let newest = self.in_doubt().filter(|newest| *newest > self.office.resolved);
        if let Some(newest) = newest
            && self.office.resigned.is_none_or(|sent| self.ticks - sent >= REPEAT_TICKS)
        {
            self.office.resigned = Some(self.ticks);
            self.send_note(FIRST_SHARD, note(NoteKind::Resign, newest));
        }
    }

    /// For a leader without a tenure: its last epoch, if some are undecided and no record can follow.
    pub(super) fn in_doubt(&self) -> Option<Epoch> {
        let facts = self.parts.journal.facts.lock();
        let is_final = self.tenure.is_none()
            && self.is_in_office()
            && self.raft.raft.raft_log.applied >= self.office.last_records;
        (is_final && facts.is_in_doubt()).then_some(facts.newest)
    }

    fn take_ruling(&mut self, ruling: Ruling) {
        if let Some(newest) = self.in_doubt()
            && (self.office.resolved + 1..=ruling.decided).contains(&newest)
            && self.office.term == self.raft.raft.term
        {
            let after = self.parts.journal.facts.lock().decided.max(ruling.committed);
            let void = Void { after, through: newest, index: self.raft.raft.raft_log.last_index() };
            (self.office.resolved, self.office.resigned) = (newest, None);
            self.office.news.decided = newest;
            self.office.news.voids.extend((after < newest).then_some(void));
            if after < newest {
                self.traffic.rolled_back_epochs += 1;
                tracing::warn!("rolling back the commits that were in doubt when a shard failed");
            }
        }
        let Some(tenure) = &mut self.tenure else { return };
        let Some((epoch, _)) = tenure.epochs.reported.take_if(|it| it.0 <= ruling.decided) else {
            return;
        };
        if ruling.committed < epoch {
            tenure.epochs.are_void = true;
            if !matches!(tenure.phase, Phase::Draining(..)) {
                self.hand_over(None);
            }
            return;
        }
        self.traffic.committed_epochs += 1;
        self.parts.sharding().ledger.lock().commit(epoch);
        // The followers are told with the next entry. Until then the coordinator remembers.
        (self.parts.journal.facts.lock().decided, self.office.news.decided) = (epoch, epoch);
        let mut replies =
            Vec::from_iter(tenure.epochs.replies.extract_if(.., |it| it.epoch <= epoch));
        self.settle_backlog();
        let engine = &self.parts.engine;
        engine.hub.held.deliver(&mut replies, engine.common.clock.now(), |_| None);
    }

    /// Answers the replies that still waited for a ruling when their tenure ended.
    pub(super) fn end_epochs(&self, mut epochs: Epochs) {
        let (engine, rolled_back) = (&self.parts.engine, |_: Lsn| Some(epoch_rolled_back()));
        // The commit that a duplicate speaks of need not be in the epoch that it has waited for.
        let is_void = |it: &mut Held| {
            epochs.are_void && !it.reply.result.as_ref().is_ok_and(Response::is_duplicate)
        };
        let mut void = Vec::from_iter(epochs.replies.extract_if(.., is_void));
        engine.hub.held.deliver(&mut void, Moment::default(), rolled_back);
        self.deliver_in_doubt(&mut epochs.replies);
    }

    fn send_note(&mut self, to: ShardId, note: Note) {
        let own = self.shard();
        let note =
            Note { term: self.raft.raft.term, address: self.parts.node.address.clone(), ..note };
        if to == own {
            return self.take_note(own, note);
        }
        if let Some(bulletin) = self.directory.get(to) {
            self.send_to(&bulletin.leader, 0, Lane::Bulk, Body::Note(note));
            self.traffic.epoch_packets += 1;
        }
    }

    pub(super) fn take_note(&mut self, from: ShardId, note: Note) {
        let (kind, epoch) = (note.kind(), note.epoch);
        match kind {
            _ if !self.is_in_office() || self.office.term != self.raft.raft.term => {}
            NoteKind::Ruling if from == FIRST_SHARD => {
                self.take_ruling(Ruling {
                    shard: self.shard(),
                    decided: epoch,
                    committed: note.committed,
                });
            }
            NoteKind::Call if from == FIRST_SHARD => self.take_call(epoch),
            _ if self.shard() != FIRST_SHARD => {}
            NoteKind::Report | NoteKind::Resign
                if self.parts.journal.ruling(from).decided >= epoch =>
            {
                self.send_ruling(self.parts.journal.ruling(from));
            }
            _ => {
                let coordinator = self.coordinator();
                coordinator.hear(from);
                let line = |it: Dealings| {
                    (
                        LinkId { home: it.home, surrogate: it.surrogate, number: it.link },
                        it.transactions,
                    )
                };
                match kind {
                    NoteKind::Report => {
                        coordinator.take_report(
                            from,
                            epoch,
                            note.tally.into_iter().map(line).collect(),
                        );
                    }
                    NoteKind::Absent => coordinator.take_absence(from, epoch),
                    NoteKind::Resign => coordinator.take_resignation(from, epoch),
                    NoteKind::Busy | NoteKind::Call | NoteKind::Ruling => {}
                }
            }
        }
    }

    fn take_call(&mut self, epoch: Epoch) {
        let Some(epochs) = self.tenure.as_mut().map(|it| &mut it.epochs).filter(|it| !it.are_void)
        else {
            return self.send_note(FIRST_SHARD, note(NoteKind::Absent, epoch));
        };
        self.parts.sharding().ledger.lock().close(epoch);
        if epochs.called.contains(&epoch) {
            return self.send_note(FIRST_SHARD, note(NoteKind::Busy, epoch));
        }
        epochs.called.drain(..epochs.called.len().saturating_sub(MOST_CALLS));
        epochs.called.push(epoch);
        self.report();
    }

    pub(super) fn coordinator(&mut self) -> &mut Coordinator {
        let (parts, sharding) = (&*self.parts, &self.parts.node.sharding);
        let new = || Coordinator::new(&parts.journal.facts.lock());
        let coordinator = self.office.coordinator.get_or_insert_with(new);
        if coordinator.now != self.ticks {
            let is_one_group = sharding.commit == CommitMode::Epoch;
            let shards = || parts.sharding().placement.own().shards();
            coordinator.now = self.ticks;
            coordinator.everyone = is_one_group.then(shards).unwrap_or_default();
            coordinator.calls_at_once = is_one_group || sharding.epoch.is_some();
            coordinator.checks_tallies = parts.sharding().has(Guard::Tallies);
        }
        coordinator
    }

    /// Sends the coordinator's calls, and has its rulings logged.
    fn hand_out_rulings(&mut self) {
        while let Some((shard, epoch)) =
            self.office.coordinator.as_mut().and_then(|it| it.calls.pop())
        {
            self.send_note(shard, note(NoteKind::Call, epoch));
        }
        if let Some(coordinator) =
            self.office.coordinator.as_mut().filter(|it| !it.new_rulings.is_empty())
        {
            coordinator
                .new_rulings
                .drain(..)
                .for_each(|ruling| self.office.news.add_ruling(ruling));
            // They share a flush with the shard's own commits.
            self.parts.log.request_flush();
        }
    }

    /// Acts on the facts of an entry that has been committed.
    pub(super) fn take_facts(&mut self, facts: &Facts) {
        if !facts.charters.is_empty() {
            self.load_charters();
        }
        if self.is_in_office() {
            facts.rulings.iter().for_each(|ruling| self.send_ruling(*ruling));
        }
    }

    /// Shard 0 finds its own among its facts.
    fn send_ruling(&mut self, Ruling { shard, decided, committed }: Ruling) {
        if shard != FIRST_SHARD {
            self.send_note(shard, Note { committed, ..note(NoteKind::Ruling, decided) });
        }
    }
}
