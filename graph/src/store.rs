//! What a graph needs of the world.

use std::time::Duration;

use bytes::Bytes;

use crate::Error;

/// A key and its value.
pub type Row = (Bytes, Bytes);

/// A part of a write.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// Sets a key.
    Put(Bytes, Bytes),
    /// Gives it an empty value, until that much time has passed on the clock of its own shard.
    PutFor(Bytes, Duration),
    /// Removes it.
    Delete(Bytes),
    /// Changes nothing, and keeps the transaction open for that long before it goes on.
    Pause(Duration),
}

/// An ordered key-value store. Each method is one serializable transaction. One that fails may
/// have taken effect, or may yet.
#[expect(async_fn_in_trait, reason = "callers name their store, and so know what is `Send`")]
pub trait Store {
    /// The values of these keys.
    async fn read(&self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Error>;

    /// At most `limit` rows from `start` on and before `end`, and whether more may follow.
    async fn scan(&self, start: Bytes, end: Bytes, limit: usize)
    -> Result<(Vec<Row>, bool), Error>;

    /// Makes the changes.
    async fn write(&self, changes: Vec<Change>) -> Result<(), Error>;

    /// Reads the keys, and makes the changes that `decide` asks for. It may ask more than once.
    async fn update<T>(
        &self,
        keys: &[Bytes],
        decide: impl FnMut(&[Option<Bytes>]) -> Result<(Vec<Change>, T), Error>,
    ) -> Result<T, Error>;

    /// Whether the key is on the shard that runs the call. It is only a hint.
    fn is_near(&self, key: &[u8]) -> bool;

    /// The wall clock, in milliseconds. Nothing that a protocol promises depends on it.
    fn now_ms(&self) -> u64;

    /// A number that nobody else will draw.
    fn random(&self) -> u64;

    /// Lets time pass.
    async fn pause(&self, time: Duration);
}
