//! A leg and its reports, as they travel between nodes.

use prost::Message;

use super::{Leg, Report, Step};
use crate::api::{Change, Changes, Watch};
use crate::base::Blob;
use crate::shard::ShardId;

#[derive(Message)]
struct SentLeg {
    #[prost(bytes = "vec", tag = "1")]
    start: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    end: Vec<u8>,
    #[prost(bytes = "vec", optional, tag = "3")]
    cursor: Option<Vec<u8>>,
    #[prost(bool, tag = "4")]
    initial: bool,
    #[prost(bool, tag = "5")]
    keys_only: bool,
    #[prost(uint64, tag = "6")]
    as_of: u64,
    #[prost(bool, tag = "7")]
    catches_up: bool,
    #[prost(bool, tag = "8")]
    wants_rows: bool,
}

#[derive(Message)]
struct SentReport {
    #[prost(message, repeated, tag = "1")]
    changes: Vec<SentChange>,
    #[prost(bytes = "vec", optional, tag = "2")]
    cursor: Option<Vec<u8>>,
    #[prost(message, optional, tag = "3")]
    step: Option<SentStep>,
    #[prost(bool, tag = "4")]
    is_undivided: bool,
}

#[derive(Message)]
struct SentChange {
    #[prost(bytes = "vec", tag = "1")]
    key: Vec<u8>,
    #[prost(bytes = "vec", optional, tag = "2")]
    value: Option<Vec<u8>>,
    #[prost(bool, tag = "3")]
    expired: bool,
}

#[derive(Message)]
struct SentStep {
    #[prost(uint64, tag = "1")]
    version: u64,
    #[prost(uint64, tag = "2")]
    rows: u64,
    #[prost(bool, tag = "3")]
    ends_leg: bool,
    #[prost(uint32, optional, tag = "4")]
    target: Option<ShardId>,
    #[prost(bytes = "vec", optional, tag = "5")]
    cursor: Option<Vec<u8>>,
}

fn sent(blob: &Option<Blob>) -> Option<Vec<u8>> {
    blob.as_deref().map(<[u8]>::to_vec)
}

fn received(bytes: Option<Vec<u8>>) -> Option<Blob> {
    bytes.as_deref().map(Blob::new)
}

impl Leg {
    /// For [`Leg::decode`] on another node.
    pub fn encode(&self) -> Vec<u8> {
        let Self { ref watch, as_of, catches_up, wants_rows } = *self;
        let (start, end, cursor) = (watch.start.to_vec(), watch.end.to_vec(), sent(&watch.cursor));
        let Watch { initial, keys_only, .. } = *watch;
        SentLeg { start, end, cursor, initial, keys_only, as_of, catches_up, wants_rows }
            .encode_to_vec()
    }

    /// `None` if the bytes are malformed.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let SentLeg { start, end, cursor, initial, keys_only, as_of, catches_up, wants_rows } =
            Message::decode(bytes).ok()?;
        let (start, end, cursor) = (Blob::new(&start), Blob::new(&end), received(cursor));
        let watch = Watch { start, end, cursor, initial, keys_only };
        Some(Self { watch, as_of, catches_up, wants_rows })
    }
}

impl Report {
    /// For [`Report::decode`] on another node.
    pub fn encode(&self) -> Vec<u8> {
        let change = |Change { key, value, expired }: &Change| SentChange {
            key: key.to_vec(),
            value: sent(value),
            expired: *expired,
        };
        let step = |Step { version, rows, ends_leg, starts_leg }| {
            let (target, cursor) = starts_leg.unzip();
            SentStep { version, rows, ends_leg, target, cursor: sent(&cursor) }
        };
        let report = SentReport {
            changes: self.changes.changes.iter().map(change).collect(),
            cursor: sent(&self.changes.cursor),
            step: self.step.clone().map(step),
            is_undivided: self.is_undivided,
        };
        report.encode_to_vec()
    }

    /// `None` if the bytes are malformed.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let SentReport { changes, cursor, step, is_undivided } = Message::decode(bytes).ok()?;
        let change = |SentChange { key, value, expired }| Change {
            key: Blob::new(&key),
            value: received(value),
            expired,
        };
        let step = step.map(|SentStep { version, rows, ends_leg, target, cursor }| Step {
            version,
            rows,
            ends_leg,
            starts_leg: target.zip(received(cursor)),
        });
        let changes = changes.into_iter().map(change).collect();
        let changes = Changes { changes, cursor: received(cursor), ..Changes::default() };
        Some(Self { changes, step, is_undivided })
    }
}
