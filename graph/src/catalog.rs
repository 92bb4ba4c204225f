//! The list of graphs.
//!
//! A graph's rows go by a number that is drawn when it is created, and not by its name. A late write
//! to a graph that has been dropped therefore never shows up in the next one of that name.

use std::time::Duration;

use bytes::Bytes;
use prost::Message;

use crate::edge::{check_vertex, within};
use crate::keys::{self, Keys};
use crate::pointer::decode;
use crate::{Change, Error, Store};

const NAME_BYTES: usize = 256;
/// It is well below the time after which a writer is taken for dead.
pub const LONGEST_DELTA: Duration = Duration::from_secs(2);
const LONGEST_HOP_DELAY: Duration = Duration::from_secs(1);
/// How many rows are listed or deleted in one transaction.
const PAGE_ROWS: usize = 1000;

/// How the two pointers of an edge are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// In one serializable transaction, with those of all other edges of the call.
    Transaction,
    /// The Deterministic Edge Consistency Protocol (section 5.4).
    Ordered,
    /// The Deterministic Reciprocal Consistency Protocol (section 5.3).
    Reciprocal,
    /// The Delta protocol (section 5.2), with its Δ.
    Delta(Duration),
    /// One after the other, with no protection.
    None,
}

/// All that is fixed when a graph is created.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Definition {
    /// What callers know it by.
    pub name: String,
    /// What its keys know it by.
    pub number: u64,
    /// How its edges are written.
    pub protocol: Protocol,
    /// A pause between the two ends of each edge, for measuring.
    pub hop_delay: Duration,
    /// It takes no more calls, and its rows are being deleted.
    pub is_dropping: bool,
}

#[derive(Message)]
struct Stored {
    #[prost(fixed64, tag = "1")]
    number: u64,
    /// A place in [`protocols`].
    #[prost(uint32, tag = "2")]
    protocol: u32,
    #[prost(uint64, tag = "3")]
    delta_us: u64,
    #[prost(uint64, tag = "4")]
    hop_delay_us: u64,
    #[prost(bool, tag = "5")]
    is_dropping: bool,
}

fn protocols(delta: Duration) -> [Protocol; 5] {
    use Protocol::{Delta, Ordered, Reciprocal, Transaction};
    [Transaction, Ordered, Reciprocal, Delta(delta), Protocol::None]
}

impl Protocol {
    /// Its Δ, or zero.
    pub fn delta(self) -> Duration {
        if let Self::Delta(delta) = self { delta } else { Duration::ZERO }
    }
}

impl Definition {
    fn of(key: &Bytes, row: Option<&Bytes>) -> Result<Option<Self>, Error> {
        let Some(stored) = decode::<Stored>(key, row)? else { return Ok(None) };
        let known = protocols(Duration::from_micros(stored.delta_us));
        let name = str::from_utf8(&key[keys::definition("").len()..]).ok();
        let (name, protocol) =
            name.zip(known.get(stored.protocol as usize)).ok_or(Error::Damaged(key.clone()))?;
        Ok(Some(Self {
            name: name.into(),
            number: stored.number,
            protocol: *protocol,
            hop_delay: Duration::from_micros(stored.hop_delay_us),
            is_dropping: stored.is_dropping,
        }))
    }

    fn to_change(&self) -> Change {
        let delta = self.protocol.delta();
        let stored = Stored {
            number: self.number,
            protocol: protocols(delta).iter().take_while(|it| **it != self.protocol).count() as u32,
            delta_us: delta.as_micros() as u64,
            hop_delay_us: self.hop_delay.as_micros() as u64,
            is_dropping: self.is_dropping,
        };
        Change::Put(keys::definition(&self.name), stored.encode_to_vec().into())
    }

    /// The range of keys that the vertices from `start` on and before `end` have. An empty `end` means
    /// no bound.
    pub fn key_range(&self, start: &[u8], end: &[u8]) -> Result<(Bytes, Bytes), Error> {
        [start, end].into_iter().filter(|bound| !bound.is_empty()).try_for_each(check_vertex)?;
        if !end.is_empty() && start > end {
            return Err(Error::Invalid("the first vertex of the range is after its end".into()));
        }
        let keys = Keys(self.number);
        let end =
            if end.is_empty() { keys::after(&keys.vertices()) } else { keys.before(end).into() };
        Ok((keys.before(start).into(), end))
    }
}

fn key_of(name: &str) -> Result<Bytes, Error> {
    if name.is_empty() {
        return Err(Error::Invalid("a graph's name must not be empty".into()));
    }
    within("a graph's name", name.len(), NAME_BYTES).map(|()| keys::definition(name))
}

/// Makes an empty graph.
pub async fn create(
    store: &impl Store,
    name: &str,
    protocol: Protocol,
    hop_delay: Duration,
) -> Result<Definition, Error> {
    if matches!(protocol, Protocol::Delta(delta) if delta.as_millis() == 0 || delta > LONGEST_DELTA)
    {
        return Err(Error::Invalid(format!("Δ must be from 1ms to {LONGEST_DELTA:?}")));
    }
    if hop_delay > LONGEST_HOP_DELAY {
        return Err(Error::Invalid(format!("a hop's delay can be {LONGEST_HOP_DELAY:?} at most")));
    }
    let (key, number) = ([key_of(name)?], store.random());
    let new = Definition { name: name.into(), number, protocol, hop_delay, is_dropping: false };
    let add = |rows: &[Option<Bytes>]| match Definition::of(&key[0], rows[0].as_ref())? {
        Some(old) if old.is_dropping => Err(Error::Dropping(old.name)),
        Some(old) => Err(Error::Exists(old.name)),
        None => Ok((vec![new.to_change()], ())),
    };
    store.update(&key, add).await.map(|()| new)
}

/// Fails unless the graph takes calls.
pub async fn find(store: &impl Store, name: &str) -> Result<Definition, Error> {
    let key = [key_of(name)?];
    let found = Definition::of(&key[0], store.read(&key).await?[0].as_ref())?;
    found.filter(|it| !it.is_dropping).ok_or_else(|| Error::NoGraph(name.into()))
}

/// Some of the graphs whose names come after this one, in order, and whether more may follow.
pub async fn list(store: &impl Store, after: &str) -> Result<(Vec<Definition>, bool), Error> {
    let (start, end) = (keys::next(&keys::definition(after)), keys::after(&keys::definition("")));
    let (rows, more) = store.scan(start, end, PAGE_ROWS).await?;
    let found = rows.iter().filter_map(|(key, row)| Definition::of(key, Some(row)).transpose());
    Ok((found.collect::<Result<_, _>>()?, more))
}

/// The first step of dropping a graph, after which [`find`] fails. It may be repeated.
pub async fn close(store: &impl Store, name: &str) -> Result<Definition, Error> {
    let key = [key_of(name)?];
    let mark = |rows: &[Option<Bytes>]| {
        let found = Definition::of(&key[0], rows[0].as_ref())?;
        let closed = Definition { is_dropping: true, ..found.ok_or(Error::NoGraph(name.into()))? };
        Ok((vec![closed.to_change()], closed))
    };
    store.update(&key, mark).await
}

/// Deletes the rows of a graph that is closed.
pub async fn purge(store: &impl Store, graph: &Definition) -> Result<(), Error> {
    let (mut start, end) = graph.key_range(b"", b"")?;
    loop {
        let (rows, more) = store.scan(start.clone(), end.clone(), PAGE_ROWS).await?;
        start = rows.last().map_or(start, |(key, _)| keys::next(key));
        store.write(rows.into_iter().map(|(key, _)| Change::Delete(key)).collect()).await?;
        if !more {
            return store.write(vec![Change::Delete(Keys(graph.number).hit_list())]).await;
        }
    }
}

/// The last step of dropping a graph, which frees its name unless another has it by now.
pub async fn release(store: &impl Store, graph: &Definition) -> Result<(), Error> {
    let key = [keys::definition(&graph.name)];
    let forget = |rows: &[Option<Bytes>]| {
        let same =
            Definition::of(&key[0], rows[0].as_ref())?.filter(|it| it.number == graph.number);
        Ok((Vec::from_iter(same.map(|_| Change::Delete(key[0].clone()))), ()))
    };
    store.update(&key, forget).await
}
