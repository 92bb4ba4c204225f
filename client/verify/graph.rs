//! From a history to its graph of dependencies, and the anomalies that show without a cycle.

use std::collections::HashMap;

use sennitdb_client::Isolation;

use super::anomaly::{Anomaly, Kind};
use super::history::{History, Key, List, Op};
use super::lives::{Lives, Position};

/// Why one transaction must come before another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Dependency {
    /// The second appended to, or deleted, what the first wrote.
    WriteWrite,
    /// The second read what the first wrote.
    WriteRead,
    /// The first read a list that the second then appended to, or deleted.
    ReadWrite,
    /// The first scanned a range in which the second then created a key.
    Predicate,
}

#[derive(Clone, Copy)]
pub(super) struct Edge {
    pub from: usize,
    pub to: usize,
    pub dependency: Dependency,
    pub key: Key,
    /// "append" or "delete": the write that was read, or else that of the second transaction.
    write: &'static str,
}

impl Edge {
    pub(super) fn is_anti(&self) -> bool {
        matches!(self.dependency, Dependency::ReadWrite | Dependency::Predicate)
    }

    pub(super) fn describe(&self) -> String {
        let Self { from, to, key, write, .. } = self;
        let why = match self.dependency {
            Dependency::WriteWrite => format!("T{to} wrote key {key} after it"),
            Dependency::WriteRead => format!("T{to} read key {key} after its {write}"),
            Dependency::ReadWrite => format!("it read key {key} without T{to}'s {write}"),
            Dependency::Predicate => {
                format!("its scan did not find key {key}, which T{to} created")
            }
        };
        format!("T{from} comes before T{to}: {why}")
    }
}

/// The edges out of each transaction.
pub(super) type Graph = Vec<Vec<Edge>>;

/// A state of a key, named by the number of the write that made it.
type Version = (Key, u64);

struct Written<'h> {
    txn: usize,
    /// What a read returns after it.
    value: &'h [u64],
    /// The transaction did not write the key again.
    is_final: bool,
}

struct Builder<'h> {
    history: &'h History,
    /// Keep only the edges that the levels of their transactions make obligatory (Adya, 3.3).
    mixed: bool,
    lives: Lives<'h>,
    written: HashMap<Version, Written<'h>>,
    /// The committed transactions that overwrote each list. There should be at most one.
    extenders: HashMap<Version, Vec<usize>>,
    graph: Graph,
    anomalies: Vec<Anomaly>,
}

pub(super) fn build(history: &History, mixed: bool) -> (Graph, Vec<Anomaly>) {
    let graph = vec![Vec::new(); history.txns.len()];
    let (written, extenders, anomalies) = Default::default();
    let lives = Lives::new(history);
    let mut builder = Builder { history, mixed, lives, written, extenders, graph, anomalies };
    builder.index_writes();
    for (reader, txn) in history.committed() {
        let mut own = HashMap::new();
        for op in &txn.ops {
            match op {
                Op::Append { key, list } | Op::Delete { key, list } => {
                    if own.insert(key, value(op)).is_none() {
                        builder.write(reader, *key, list);
                    }
                }
                Op::Read { key, list, by_scan } => match own.get(key) {
                    None => match list.last() {
                        Some(last) => builder.read(reader, (*key, *last), list),
                        None => builder.read_absent(reader, *key, *by_scan),
                    },
                    Some(written) if written == list => {}
                    Some(written) => {
                        builder.report(
                            Kind::Internal,
                            format!("T{reader} wrote {written:?} to key {key} and read {list:?}"),
                        );
                    }
                },
            }
        }
    }
    (builder.graph, builder.anomalies)
}

/// What the key holds after the operation.
fn value(op: &Op) -> &[u64] {
    match op {
        Op::Read { list, .. } | Op::Append { list, .. } => list,
        Op::Delete { .. } => &[],
    }
}

/// The version that a write of this list replaced, unless the key was absent.
fn replaced(key: Key, list: &List) -> Option<Version> {
    list.iter().rev().nth(1).map(|number| (key, *number))
}

impl Builder<'_> {
    fn index_writes(&mut self) {
        for (number, txn) in self.history.txns.iter().enumerate() {
            for op in &txn.ops {
                let Some((key, list)) = op.written() else { continue };
                let written = Written { txn: number, value: value(op), is_final: true };
                self.written.extend(list.last().map(|last| ((key, *last), written)));
                let Some(extended) = replaced(key, list) else { continue };
                match self.written.get_mut(&extended).filter(|written| written.txn == number) {
                    Some(own) => own.is_final = false,
                    None if txn.committed => {
                        self.extenders.entry(extended).or_default().push(number)
                    }
                    None => {}
                }
            }
        }
    }

    fn name_write(&self, txn: usize, key: Key) -> &'static str {
        if self.history.txns[txn].deletes(key) { "delete" } else { "append" }
    }

    fn report(&mut self, kind: Kind, evidence: String) {
        self.anomalies.push(Anomaly { kind, evidence: vec![evidence] });
    }

    fn link(&mut self, from: usize, to: usize, dependency: Dependency, key: Key) {
        let level = |txn: usize| self.history.txns[txn].level;
        let is_obligatory = match dependency {
            Dependency::WriteWrite => true,
            Dependency::WriteRead => level(to) != Isolation::ReadUncommitted,
            Dependency::ReadWrite => {
                matches!(level(from), Isolation::Serializable | Isolation::RepeatableRead)
            }
            Dependency::Predicate => level(from) == Isolation::Serializable,
        };
        if from != to && self.history.txns[from].committed && (is_obligatory || !self.mixed) {
            let write =
                self.name_write(if dependency == Dependency::WriteRead { from } else { to }, key);
            self.graph[from].push(Edge { from, to, dependency, key, write });
        }
    }

    /// The transaction's first write to the key.
    fn write(&mut self, txn: usize, key: Key, list: &List) {
        let Some(extended) = replaced(key, list) else { return self.create(txn, key) };
        if let Some(previous) = self.written.get(&extended).map(|written| written.txn) {
            self.link(previous, txn, Dependency::WriteWrite, key);
        }
        let mut extenders = self.extenders.get(&extended).into_iter().flatten();
        if let Some(rival) = extenders.find(|other| **other != txn) {
            self.lost_update(txn, *rival, key);
        }
    }

    /// The transaction's first write to a key that it found absent.
    fn create(&mut self, txn: usize, key: Key) {
        let lives = self.lives.of(key);
        let Some(own) = lives.iter().find(|life| life.creator == txn) else { return };
        let (mut deleters, mut rival) = (Vec::new(), None);
        for other in lives.iter().filter(|life| life.creator != txn) {
            match (self.lives.position(txn, other), self.lives.position(other.creator, own)) {
                (Position::After { deleter, .. }, _) => deleters.push(deleter),
                (Position::Before, Position::Before) => rival = Some(other.creator),
                _ => {}
            }
        }
        for deleter in deleters {
            self.link(deleter, txn, Dependency::WriteWrite, key);
        }
        if let Some(rival) = rival {
            self.lost_update(txn, rival, key);
        }
    }

    /// Whichever of the two wrote second overwrote the other: a cycle of one rw and one ww edge.
    fn lost_update(&mut self, txn: usize, rival: usize, key: Key) {
        let evidence =
            format!("T{txn} and T{rival} both wrote key {key}, and neither saw the other");
        self.report(Kind::GSingle, evidence);
    }

    /// A read of a list that the transaction did not write.
    fn read(&mut self, reader: usize, version @ (key, _): Version, list: &List) {
        match self.written.get(&version).filter(|written| written.value == list) {
            None => self.report(Kind::Garbage, format!("T{reader} read {list:?} from key {key}")),
            Some(&Written { txn, is_final: true, .. }) if self.history.txns[txn].committed => {
                self.link(txn, reader, Dependency::WriteRead, key);
            }
            Some(&Written { txn, .. }) => self.read_dirty(reader, txn, "append", key),
        }
        for writer in self.extenders.get(&version).cloned().unwrap_or_default() {
            self.miss(reader, writer, Dependency::ReadWrite, key);
        }
    }

    /// The key was absent, and not by the transaction's own delete. An edge to or from a life that
    /// is not the nearest stands for a path through the writes in between.
    fn read_absent(&mut self, reader: usize, key: Key, by_scan: bool) {
        let dependency = if by_scan { Dependency::Predicate } else { Dependency::ReadWrite };
        let positions: Vec<_> = (self.lives.of(key).iter())
            .map(|life| (life.creator, self.lives.position(reader, life)))
            .collect();
        // By the time of the last read, no delete that was undone can still be in sight.
        let undone = self.lives.undone_delete(reader, key).filter(|_| !self.is_last(reader));
        for (creator, position) in positions {
            match (position, undone) {
                (Position::Before, Some(deleter)) if self.must_see(reader, creator) => {
                    self.read_dirty(reader, deleter, "delete", key);
                }
                (Position::Before, _) => self.miss(reader, creator, dependency, key),
                (Position::After { deleter, .. }, _) => {
                    self.link(deleter, reader, Dependency::WriteRead, key);
                }
                (Position::Unknown, _) => {}
            }
        }
    }

    /// The reader saw a write that did not last.
    fn read_dirty(&mut self, reader: usize, writer: usize, write: &str, key: Key) {
        let txns = &self.history.txns;
        if self.mixed && txns[reader].level == Isolation::ReadUncommitted {
            return;
        }
        let (kind, fate) = match txns[writer].committed {
            true => (Kind::G1b, "then wrote the key again"),
            false => (Kind::G1a, "aborted"),
        };
        self.report(
            kind,
            format!("T{reader} read key {key} after T{writer}'s {write}, and T{writer} {fate}"),
        );
    }

    /// The reader saw the key as it was before the writer wrote it.
    fn miss(&mut self, reader: usize, writer: usize, dependency: Dependency, key: Key) {
        if self.must_see(reader, writer) {
            let kind = if self.is_last(reader) { Kind::LostWrite } else { Kind::Stale };
            let write = self.name_write(writer, key);
            self.report(kind, format!("T{reader} began after T{writer} had committed, and read key {key} without its {write}"));
        }
        self.link(reader, writer, dependency, key);
    }

    fn must_see(&self, reader: usize, writer: usize) -> bool {
        self.history.txns[writer].ended < self.history.txns[reader].began
    }

    fn is_last(&self, txn: usize) -> bool {
        txn + 1 == self.history.txns.len()
    }
}
