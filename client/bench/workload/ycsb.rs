//! YCSB (Cooper et al., 2010): rows of 1,000 bytes, chosen by a Zipfian distribution.
//!
//! | mix      | a transaction                                                                    |
//! | -------- | -------------------------------------------------------------------------------- |
//! | `a`..`f` | one operation of the core workload of that letter                                |
//! | `waudby` | ten distinct rows: all read, or five read and five written (Waudby, 2.3.2)       |
//! | `scan`   | five operations: 80% reads, 10% scans of up to Q rows, 10% writes (Guo, 6.2)     |
//! | `ingest` | `scan` in four phases, with Q = 100, 800, 800, 100; in the last two, the idle    |
//! |          | half of the sessions write ten rows at a time (Guo, 6.4)                         |
//!
//! A write replaces the whole row. A row names itself and counts its read-modify-writes, and each
//! write carries its transaction's random stamp, so the audit can tell where a value came from.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering::Relaxed};

use anyhow::{Result, ensure};
use bytes::Bytes;
use clap::ValueEnum;
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use rand::prelude::*;
use sennitdb_client::Isolation;

use super::contract::{Ending, Turn, Workload};
use super::findings::{Audit, Findings};
use super::rows::{decode_fields, encode_fields, read_each};
use super::skew::{Zipfian, weighted};
use crate::bench::args::Args;
use crate::bench::connection::{Access, Connection, Fault, Mode, Row, Span};
use crate::common::keyspace::{Cut, Keyspace, LARGEST_PART};
use crate::common::text::count;

const ROW_BYTES: usize = 1000;
const TABLE: u8 = b'u';

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Mix {
    A,
    B,
    C,
    D,
    E,
    F,
    Waudby,
    Scan,
    Ingest,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Op {
    Read,
    Update,
    Insert,
    /// Of this many rows.
    Scan(u32),
    ReadModifyWrite,
}

pub(crate) struct Job {
    kind: &'static str,
    ops: Vec<(Op, u32)>,
    isolation: Option<Isolation>,
    session: u32,
    /// Above 0, which is that of the loaded rows.
    stamp: i64,
}

pub(crate) struct Ycsb {
    keyspace: Keyspace,
    mix: Mix,
    zipfian: Zipfian,
    update_share: f64,
    omega: f64,
    scan_length: u32,
    /// The acknowledged writes of each loaded row.
    writes: Vec<AtomicU32>,
    next_row: AtomicU32,
    /// The rows whose inserts have been chosen and not yet acknowledged.
    inserting: Mutex<BTreeSet<u32>>,
    inserted: Mutex<Vec<u32>>,
    /// What reads and scans have returned wrongly.
    misreads: Mutex<Findings>,
    /// For each session, the stamp of the job that it has not committed yet, or -1.
    unacknowledged: Vec<CachePadded<AtomicI64>>,
}

impl Ycsb {
    pub(crate) fn new(keyspace: &Keyspace, args: &Args) -> Result<Self> {
        let (mix, rows) = (args.mix()?, args.keys());
        ensure!(
            rows >= 20 || !matches!(mix, Mix::Waudby | Mix::Scan | Mix::Ingest),
            "this mix needs --keys of at least 20"
        );
        ensure!(
            mix != Mix::Ingest || args.rate.is_none(),
            "--mix ingest divides the sessions between two jobs, and cannot run at a --rate"
        );
        ensure!(
            keyspace.spread.crossing.is_none() || rows >= 20 * keyspace.spread.count(),
            "with --crossing, this mix needs --keys of at least 20 for each shard"
        );
        let theta = args.theta.unwrap_or(match mix {
            Mix::Waudby => 0.8,
            Mix::Scan | Mix::Ingest => 0.6,
            _ => 0.99,
        });
        Ok(Self {
            keyspace: keyspace.clone(),
            mix,
            zipfian: Zipfian::new(rows, theta)?,
            update_share: args.update_share.unwrap_or(0.5),
            omega: args.omega.unwrap_or(1.0),
            scan_length: args.scan_length.unwrap_or(100),
            writes: (0..rows).map(|_| AtomicU32::new(0)).collect(),
            next_row: AtomicU32::new(rows),
            inserting: Mutex::default(),
            inserted: Mutex::default(),
            misreads: Mutex::default(),
            unacknowledged: (0..args.sessions).map(|_| AtomicI64::new(-1).into()).collect(),
        })
    }

    fn key(&self, row: u32) -> Bytes {
        self.keyspace.key(TABLE, &[row])
    }

    /// Every row below this number exists.
    fn dense_rows(&self) -> u32 {
        let inserting = self.inserting.lock();
        inserting.first().copied().unwrap_or(self.next_row.load(Relaxed).min(LARGEST_PART))
    }

    fn check_read(&self, row: u32, value: Option<&Bytes>) {
        if !decode_fields(value).is_ok_and(|[named]| named == i64::from(row)) {
            self.misreads.lock().check(false, || format!("a read of row {row} did not return it"));
        }
    }

    /// The loaded rows have no gaps, so a scan must return each of those that it covers.
    async fn scan(&self, txn: &mut dyn Connection, first: u32, rows: u32) -> Result<(), Fault> {
        let end = first.saturating_add(rows).min(LARGEST_PART);
        let span = Span { start: self.key(first), end: self.key(end), limit: rows, reverse: false };
        let mut found = txn.scan(span).await?.into_iter().map(|(_, value)| value);
        for row in first..end.min(self.writes.len() as u32) {
            self.check_read(row, found.next().as_ref());
        }
        Ok(())
    }

    /// The rows that a transaction's operations choose from, in turn.
    fn blocks(&self, random: &mut SmallRng) -> [Range<u32>; 2] {
        let (rows, spread) = (self.writes.len() as u32, &self.keyspace.spread);
        if spread.crossing().is_none() {
            return [0..rows, 0..rows];
        }
        let home = random.random_range(0..spread.count());
        [home, spread.second_shard(home, 1.0, random)].map(|shard| spread.block(shard, rows))
    }

    /// Gives each operation a row of its own.
    fn distinct(&self, ops: impl IntoIterator<Item = Op>, random: &mut SmallRng) -> Vec<(Op, u32)> {
        let (mut chosen, blocks): (Vec<(Op, u32)>, _) = (Vec::new(), self.blocks(random));
        for op in ops {
            let block = &blocks[chosen.len() % 2];
            let row = std::iter::repeat_with(|| self.zipfian.row(random))
                .map(|row| block.start + row % (block.end - block.start))
                .find(|row| chosen.iter().all(|(_, taken)| taken != row));
            chosen.extend(row.map(|row| (op, row)));
        }
        chosen
    }

    fn core(&self, random: &mut SmallRng) -> (&'static str, Vec<(Op, u32)>) {
        let (read, update, insert) =
            (("read", Op::Read), ("update", Op::Update), ("insert", Op::Insert));
        let choices = match self.mix {
            Mix::A => [(50, read), (50, update)],
            Mix::B => [(95, read), (5, update)],
            Mix::D => [(95, read), (5, insert)],
            Mix::E => {
                [(95, ("scan", Op::Scan(random.random_range(1..=self.scan_length)))), (5, insert)]
            }
            Mix::F => [(50, read), (50, ("read-modify-write", Op::ReadModifyWrite))],
            _ => [(100, read), (0, update)],
        };
        let (kind, op) = weighted(&choices, random);
        let row = match op {
            Op::Insert => {
                let mut inserting = self.inserting.lock();
                let row = self.next_row.fetch_add(1, Relaxed).min(LARGEST_PART);
                inserting.insert(row);
                row
            }
            // The newest rows are the popular ones.
            _ if self.mix == Mix::D => self.dense_rows() - 1 - self.zipfian.rank(random),
            _ => self.zipfian.row(random),
        };
        (kind, vec![(op, row)])
    }

    fn with_scans(&self, longest: u32, random: &mut SmallRng) -> (&'static str, Vec<(Op, u32)>) {
        let op = |()| {
            weighted(
                &[
                    (80, Op::Read),
                    (10, Op::Scan(random.random_range(1..=longest))),
                    (10, Op::Update),
                ],
                random,
            )
        };
        let ops = [(); 5].map(op);
        ("mixed", self.distinct(ops, random))
    }
}

impl Workload for Ycsb {
    type Job = Job;

    fn scans(&self) -> bool {
        matches!(self.mix, Mix::E | Mix::Scan | Mix::Ingest)
    }

    fn cuts(&self) -> Vec<Cut> {
        self.keyspace.cuts(TABLE, &[], self.writes.len() as u32)
    }

    fn row_count(&self) -> u64 {
        self.writes.len() as u64
    }

    fn rows(&self) -> impl Iterator<Item = Row> {
        (0..self.writes.len() as u32)
            .map(|row| (self.key(row), encode_fields([row.into(), 0, 0], ROW_BYTES)))
    }

    fn choose(&self, turn: Turn, random: &mut SmallRng) -> Option<Job> {
        let (kind, ops) = match self.mix {
            Mix::Waudby if random.random_bool(self.update_share) => {
                let mut ops = [[Op::Read; 5], [Op::Update; 5]].concat();
                ops.shuffle(random);
                ("update", self.distinct(ops, random))
            }
            Mix::Waudby => ("read", self.distinct([Op::Read; 10], random)),
            Mix::Scan => self.with_scans(self.scan_length, random),
            Mix::Ingest if turn.session < turn.sessions.div_ceil(2) => self
                .with_scans(if (0.25..0.75).contains(&turn.progress) { 800 } else { 100 }, random),
            Mix::Ingest if turn.progress < 0.5 => return None,
            Mix::Ingest => ("ingest", self.distinct([Op::Update; 10], random)),
            _ => self.core(random),
        };
        let is_weak = !random.random_bool(self.omega);
        let isolation = is_weak.then(|| {
            weighted(&[(9, Isolation::ReadCommitted), (1, Isolation::ReadUncommitted)], random)
        });
        let (session, stamp) = (turn.session, random.random_range(1..i64::MAX));
        self.unacknowledged[session as usize].store(stamp, Relaxed);
        Some(Job { kind, ops, isolation, session, stamp })
    }

    fn kind(job: &Job) -> &'static str {
        job.kind
    }

    fn is_background(job: &Job) -> bool {
        job.kind == "ingest"
    }

    /// The papers' transactions do not declare themselves read-only, so only the core mixes do.
    async fn attempt(&self, job: &Job, txn: &mut dyn Connection) -> Result<Ending, Fault> {
        if let [(Op::Read, row)] = job.ops[..] {
            self.check_read(row, txn.read_alone(self.key(row)).await?.as_ref());
            return Ok(Ending::Committed);
        }
        let access = match job.ops[..] {
            [(Op::Scan(_), _)] => Access::ReadOnly,
            [_] => Access::WritesWhatItReads,
            _ => Access::ReadWrite,
        };
        txn.begin(Mode { access, isolation: job.isolation });
        for &(op, row) in &job.ops {
            let value = |modified| encode_fields([row.into(), job.stamp, modified], ROW_BYTES);
            match op {
                Op::Read => self.check_read(row, txn.read(&[self.key(row)]).await?[0].as_ref()),
                Op::Scan(rows) => self.scan(txn, row, rows).await?,
                Op::Update | Op::Insert => txn.put(self.key(row), value(0)),
                Op::ReadModifyWrite => {
                    let [_, _, modified] =
                        decode_fields(txn.read(&[self.key(row)]).await?.pop().flatten().as_ref())?;
                    txn.put(self.key(row), value(modified + 1));
                }
            }
        }
        txn.commit().await?;
        for &(op, row) in &job.ops {
            match op {
                Op::Insert => {
                    self.inserted.lock().push(row);
                    self.inserting.lock().remove(&row);
                }
                Op::Update | Op::ReadModifyWrite => {
                    _ = self.writes[row as usize].fetch_add(1, Relaxed)
                }
                Op::Read | Op::Scan(_) => {}
            }
        }
        self.unacknowledged[job.session as usize].store(-1, Relaxed);
        Ok(Ending::Committed)
    }

    async fn audit(&self, txn: &mut dyn Connection) -> Result<Audit, Fault> {
        let mut findings = std::mem::take(&mut *self.misreads.lock());
        let unacknowledged: HashSet<i64> =
            self.unacknowledged.iter().map(|stamp| stamp.load(Relaxed)).collect();
        let loaded = (0..).zip(&self.writes).map(|(row, writes)| (row, writes.load(Relaxed)));
        let rows: Vec<(u32, u32)> =
            loaded.chain(self.inserted.lock().iter().map(|row| (*row, 1))).collect();
        let passed = format!(
            "all {} rows hold an acknowledged write, and none that was written is as loaded",
            count(rows.len() as u64)
        );
        let check = |(row, writes): (u32, u32), value: Option<&Bytes>| {
            let [named, stamp, modified] = decode_fields(value).unwrap_or([-1; 3]);
            let is_sound = named == i64::from(row)
                && (stamp > 0) == (writes > 0)
                && !unacknowledged.contains(&stamp);
            findings.check(is_sound, || format!("row {row} is missing or holds the wrong write"));
            let is_counted = self.mix != Mix::F || modified == i64::from(writes);
            findings.check(is_counted, || {
                format!("row {row} counts {modified} of its {writes} updates")
            });
            Ok(())
        };
        read_each(txn, rows.into_iter(), |(row, _)| self.key(*row), check).await?;
        Ok(findings.verdict(passed))
    }
}
