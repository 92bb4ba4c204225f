//! One end of an edge: its committed value, and the provisional updates that have reached it since.
//!
//! Updates count in the order in which they *arrived*, whatever the order of their commits. So a
//! commit supersedes the updates before it, and the two ends agree if they have seen one order.

use bytes::Bytes;
use prost::Message;

use crate::{Change, Error};

/// A writer whose update is this old is taken for dead. It loses nothing but its attempt if it is not.
const PATIENCE_MS: u64 = 5000;
const MOST_PROVISIONAL: usize = 16;

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Pointer {
    /// `None` if there is no edge.
    #[prost(bytes = "bytes", optional, tag = "1")]
    pub value: Option<Bytes>,
    /// Who has committed that. Only the thesis's protocols use this field and the later ones.
    #[prost(fixed64, tag = "2")]
    pub writer: u64,
    /// Oldest first.
    #[prost(message, repeated, tag = "3")]
    pub provisional: Vec<Provisional>,
    /// Delta's start and finish sequence numbers.
    #[prost(uint64, tag = "4")]
    pub ssn: u64,
    #[prost(uint64, tag = "5")]
    pub fsn: u64,
}

/// The thesis calls it *tentative* under Delta.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Provisional {
    #[prost(message, required, tag = "1")]
    pub writer: WriterId,
    /// 1 at the end where the update began, and 2 at the other.
    #[prost(uint32, tag = "2")]
    pub label: u32,
    #[prost(bytes = "bytes", optional, tag = "3")]
    pub value: Option<Bytes>,
    /// A later one has committed. It stays all the same, to show others who came first.
    #[prost(bool, tag = "4")]
    pub is_superseded: bool,
    /// Its writer has no other edge.
    #[prost(bool, tag = "5")]
    pub is_alone: bool,
    /// What it has drawn under Delta.
    #[prost(uint64, tag = "6")]
    pub ssn: u64,
}

/// Names a writer, and says where its [outcome](crate::outcome) is.
#[derive(Clone, PartialEq, Eq, Message)]
pub(crate) struct WriterId {
    #[prost(fixed64, tag = "1")]
    pub number: u64,
    #[prost(bytes = "bytes", tag = "2")]
    pub vertex: Bytes,
    #[prost(uint64, tag = "3")]
    pub began_ms: u64,
}

impl WriterId {
    /// A date in the future counts too, since it may be from a clock that is far ahead.
    pub(crate) fn seems_dead(&self, now_ms: u64) -> bool {
        self.began_ms.abs_diff(now_ms) >= PATIENCE_MS
    }
}

/// What a row holds. `None` if there is no row.
pub(crate) fn decode<M: Message + Default>(
    key: &Bytes,
    row: Option<&Bytes>,
) -> Result<Option<M>, Error> {
    row.map(|row| M::decode(row.clone()).map_err(|_| Error::Damaged(key.clone()))).transpose()
}

impl Pointer {
    pub(crate) fn of(key: &Bytes, row: Option<&Bytes>) -> Result<Self, Error> {
        decode(key, row).map(Option::unwrap_or_default)
    }

    pub(crate) fn plain(value: Option<&Bytes>) -> Self {
        Self { value: value.cloned(), ..Self::default() }
    }

    /// A deleted edge leaves no row behind.
    pub(crate) fn to_change(&self, key: Bytes) -> Change {
        match self.value.is_none() && self.is_quiet() {
            true => Change::Delete(key),
            false => Change::Put(key, self.encode_to_vec().into()),
        }
    }

    pub(crate) fn is_quiet(&self) -> bool {
        self.provisional.is_empty()
    }

    /// Whether the edge is there, or `None` if that depends on who commits.
    pub(crate) fn exists(&self) -> Option<bool> {
        let exists = self.value.is_some();
        self.provisional.iter().all(|update| update.value.is_some() == exists).then_some(exists)
    }

    pub(crate) fn is_crowded(&self) -> bool {
        self.provisional.len() >= MOST_PROVISIONAL
    }

    /// Makes the writer's update permanent, or erases it. Doing that twice does no harm.
    pub(crate) fn conclude(&mut self, writer: u64, commits: bool) {
        let Some(place) = self.provisional.iter().position(|it| it.writer.number == writer) else {
            return;
        };
        let update = self.provisional.remove(place);
        if commits && !update.is_superseded {
            (self.value, self.writer) = (update.value, writer);
            self.provisional[..place].iter_mut().for_each(|earlier| earlier.is_superseded = true);
        }
    }
}
