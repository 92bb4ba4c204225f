//! TATP, the Telecommunication Application Transaction Processing benchmark: the register of a
//! mobile network, with seven transactions of which 80% only read.
//!
//! A subscriber has one to four access records and one to four special facilities, and each
//! facility up to three call forwardings. Those have known start times, so they are read by key.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use bytes::Bytes;
use rand::prelude::*;

use super::contract::{Ending, Turn, Workload};
use super::findings::{Audit, Findings};
use super::rows::{decode_fields, encode_fields, read_each, read_numbers};
use super::skew::{non_uniform, part_random, weighted};
use crate::bench::args::Args;
use crate::bench::connection::{Access, Connection, Fault, Row, encode_number};
use crate::common::keyspace::{Cut, Keyspace};
use crate::common::text::count;

/// The keys of each start with the subscriber.
const TABLES: [u8; 5] = *b"acfns";
const TYPES: u32 = 4;
const START_TIMES: [u32; 3] = [0, 8, 16];

#[derive(Clone, Copy)]
enum Kind {
    GetSubscriberData,
    GetNewDestination,
    GetAccessData,
    UpdateSubscriberData,
    UpdateLocation,
    InsertCallForwarding,
    DeleteCallForwarding,
}

const MIX: [(u32, (Kind, &str)); 7] = [
    (35, (Kind::GetSubscriberData, "get-subscriber-data")),
    (10, (Kind::GetNewDestination, "get-new-destination")),
    (35, (Kind::GetAccessData, "get-access-data")),
    (2, (Kind::UpdateSubscriberData, "update-subscriber-data")),
    (14, (Kind::UpdateLocation, "update-location")),
    (2, (Kind::InsertCallForwarding, "insert-call-forwarding")),
    (2, (Kind::DeleteCallForwarding, "delete-call-forwarding")),
];

pub(crate) struct Job {
    kind: (Kind, &'static str),
    subscriber: u32,
    /// Of the access record or the facility.
    record_type: u32,
    start_time: u32,
    datum: i64,
}

pub(crate) struct Tatp {
    keyspace: Keyspace,
    seed: u64,
    /// For each subscriber, the acknowledged updates of its row and its call forwardings.
    expected: Vec<[AtomicI64; 2]>,
}

/// A subscriber's fields are `bit_1`, `vlr_location`, and the number of updates.
fn subscriber_row(fields: [i64; 3]) -> Bytes {
    encode_fields(fields, 70)
}

/// A facility's fields are `is_active` and `data_a`.
fn facility_row(fields: [i64; 2]) -> Bytes {
    encode_fields(fields, 24)
}

fn forwarding_row(end_time: i64) -> Bytes {
    encode_fields([end_time], 24)
}

impl Tatp {
    pub(crate) fn new(keyspace: &Keyspace, args: &Args) -> Self {
        Self {
            keyspace: keyspace.clone(),
            seed: args.seed,
            expected: (0..args.keys()).map(|_| Default::default()).collect(),
        }
    }

    fn subscriber(&self, subscriber: u32) -> Bytes {
        self.keyspace.key(b's', &[subscriber])
    }

    /// The index from a subscriber's telephone number to its id.
    fn number(&self, subscriber: u32) -> Bytes {
        self.keyspace.key(b'n', &[subscriber])
    }

    fn access(&self, subscriber: u32, record_type: u32) -> Bytes {
        self.keyspace.key(b'a', &[subscriber, record_type])
    }

    fn facility(&self, subscriber: u32, record_type: u32) -> Bytes {
        self.keyspace.key(b'f', &[subscriber, record_type])
    }

    fn forwarding(&self, subscriber: u32, record_type: u32, start_time: u32) -> Bytes {
        self.keyspace.key(b'c', &[subscriber, record_type, start_time])
    }

    fn rows_of(&self, id: u32) -> Vec<Row> {
        let random = &mut part_random(self.seed, id.into());
        let mut rows = vec![
            (self.subscriber(id), subscriber_row([0, random.random(), 0])),
            (self.number(id), encode_number(id.into())),
        ];
        let some_types = |random: &mut SmallRng| {
            let count = random.random_range(1..=TYPES as usize);
            (0..TYPES).sample(random, count)
        };
        rows.extend(
            some_types(random)
                .into_iter()
                .map(|record_type| (self.access(id, record_type), encode_fields([], 12))),
        );
        for record_type in some_types(random) {
            rows.push((
                self.facility(id, record_type),
                facility_row([random.random_bool(0.85).into(), 0]),
            ));
            let forwardings = random.random_range(0..=START_TIMES.len());
            self.expected[id as usize][1].fetch_add(forwardings as i64, Relaxed);
            for start_time in START_TIMES.into_iter().sample(random, forwardings) {
                rows.push((
                    self.forwarding(id, record_type, start_time),
                    forwarding_row(i64::from(start_time) + random.random_range(1..=8)),
                ));
            }
        }
        rows
    }

    /// Returns the change to the subscriber's updates and forwardings, or `None` to roll back.
    async fn update(&self, job: &Job, txn: &mut dyn Connection) -> Result<Option<[i64; 2]>, Fault> {
        let &Job { kind: (kind, _), mut subscriber, record_type, start_time, datum } = job;
        if !matches!(kind, Kind::UpdateSubscriberData) {
            subscriber = read_numbers(txn, [self.number(subscriber)]).await?[0] as u32;
        }
        let (row, facility) = (self.subscriber(subscriber), self.facility(subscriber, record_type));
        let forwarding = self.forwarding(subscriber, record_type, start_time);
        match kind {
            Kind::UpdateSubscriberData => {
                let found = txn.read(&[row.clone(), facility.clone()]).await?;
                let Some(old) = &found[1] else { return Ok(None) };
                let ([_, location, updates], [is_active, _]) =
                    (decode_fields(found[0].as_ref())?, decode_fields(Some(old))?);
                txn.put(facility, facility_row([is_active, datum % 256]));
                txn.put(row, subscriber_row([datum % 2, location, updates + 1]));
                Ok(Some([1, 0]))
            }
            Kind::UpdateLocation => {
                let [bit, _, updates] =
                    decode_fields(txn.read(std::slice::from_ref(&row)).await?[0].as_ref())?;
                txn.put(row, subscriber_row([bit, datum, updates + 1]));
                Ok(Some([1, 0]))
            }
            Kind::InsertCallForwarding => {
                let keys = (0..TYPES)
                    .map(|record_type| self.facility(subscriber, record_type))
                    .chain([forwarding.clone()]);
                let found = txn.read(&Vec::from_iter(keys)).await?;
                let fits = found[record_type as usize].is_some() && found[TYPES as usize].is_none();
                Ok(fits
                    .then(|| txn.put(forwarding, forwarding_row(1 + datum % 24)))
                    .map(|()| [0, 1]))
            }
            _ => {
                let exists = txn.read(std::slice::from_ref(&forwarding)).await?[0].is_some();
                Ok(exists.then(|| txn.delete(forwarding)).map(|()| [0, -1]))
            }
        }
    }
}

impl Workload for Tatp {
    type Job = Job;

    fn cuts(&self) -> Vec<Cut> {
        let cuts = |table| self.keyspace.cuts(table, &[], self.expected.len() as u32);
        TABLES.map(cuts).concat()
    }

    fn row_count(&self) -> u64 {
        self.expected.len() as u64 * 43 / 4
    }

    fn rows(&self) -> impl Iterator<Item = Row> {
        (0..self.expected.len() as u32).flat_map(|id| self.rows_of(id))
    }

    fn choose(&self, _: Turn, random: &mut SmallRng) -> Option<Job> {
        let subscribers = self.expected.len() as u32;
        let a = match subscribers {
            ..=1_000_000 => 65_535,
            1_000_001..=10_000_000 => 1_048_575,
            _ => 2_097_151,
        };
        Some(Job {
            kind: weighted(&MIX, random),
            subscriber: non_uniform(a, 0, subscribers, random),
            record_type: random.random_range(0..TYPES),
            start_time: START_TIMES[random.random_range(0..START_TIMES.len())],
            datum: random.random::<u32>().into(),
        })
    }

    fn kind(job: &Job) -> &'static str {
        job.kind.1
    }

    async fn attempt(&self, job: &Job, txn: &mut dyn Connection) -> Result<Ending, Fault> {
        let &Job { subscriber, record_type, start_time, .. } = job;
        match job.kind.0 {
            Kind::GetSubscriberData => _ = txn.read_alone(self.subscriber(subscriber)).await?,
            Kind::GetAccessData => _ = txn.read_alone(self.access(subscriber, record_type)).await?,
            Kind::GetNewDestination => {
                let started = START_TIMES.into_iter().filter(|start| *start <= start_time);
                let keys = started
                    .map(|start| self.forwarding(subscriber, record_type, start))
                    .chain([self.facility(subscriber, record_type)]);
                txn.start(Access::ReadOnly);
                txn.read(&Vec::from_iter(keys)).await?;
                txn.commit().await?;
            }
            _ => {
                txn.start(Access::ReadWrite);
                let Some(changes) = self.update(job, txn).await? else {
                    return Ok(Ending::RolledBack);
                };
                txn.commit().await?;
                self.expected[subscriber as usize]
                    .iter()
                    .zip(changes)
                    .for_each(|(count, change)| _ = count.fetch_add(change, Relaxed));
            }
        }
        Ok(Ending::Committed)
    }

    async fn audit(&self, txn: &mut dyn Connection) -> Result<Audit, Fault> {
        let (ids, mut found) = (0..self.expected.len() as u32, vec![[0; 2]; self.expected.len()]);
        let count_updates = |id: u32, row: Option<&Bytes>| {
            decode_fields::<3>(row).map(|fields| found[id as usize][0] = fields[2])
        };
        read_each(txn, ids.clone(), |id| self.subscriber(*id), count_updates).await?;
        let slots = ids.flat_map(|id| {
            (0..TYPES)
                .flat_map(move |record_type| START_TIMES.map(|start| (id, record_type, start)))
        });
        let count_forwarding = |(id, ..): (u32, u32, u32), row: Option<&Bytes>| {
            found[id as usize][1] += i64::from(row.is_some());
            Ok(())
        };
        read_each(
            txn,
            slots,
            |&(id, record_type, start)| self.forwarding(id, record_type, start),
            count_forwarding,
        )
        .await?;

        let mut findings = Findings::default();
        for (id, (found, expected)) in found.iter().zip(&self.expected).enumerate() {
            let expected = expected.each_ref().map(|count| count.load(Relaxed));
            findings.check(*found == expected, || {
                format!(
                    "subscriber {id} has {found:?} updates and forwardings instead of {expected:?}"
                )
            });
        }
        Ok(findings.verdict(format!(
            "the updates and forwardings of all {} subscribers match the acknowledged commits",
            count(found.len() as u64)
        )))
    }
}
