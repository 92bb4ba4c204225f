//! This node's copies of the graphs' definitions.
//!
//! Reading the definition in each call would make every call use the shard that has it. So a copy is
//! good for a short time, and a graph is dropped only once all copies have run out. A write that is still
//! under way by then sweeps up after itself.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;
use sennitdb_graph::{Definition, Error, Store, catalog};
use tokio::time::Instant;

const LEASE: Duration = Duration::from_millis(500);
/// Allows for clocks that run at different speeds.
const MARGIN: Duration = Duration::from_millis(50);

/// By name, each with the time at which it was asked for. Those that have run out go with the next read.
#[derive(Default)]
pub(super) struct Definitions(RwLock<HashMap<String, (Arc<Definition>, Instant)>>);

impl Definitions {
    pub(super) async fn find(
        &self,
        store: &impl Store,
        name: &str,
    ) -> Result<Arc<Definition>, Error> {
        let asked = Instant::now();
        if let Some((copy, _)) = self.0.read().get(name).filter(|(_, read)| asked - *read < LEASE) {
            return Ok(copy.clone());
        }
        let found = Arc::new(catalog::find(store, name).await?);
        let mut copies = self.0.write();
        copies.retain(|_, (_, read)| asked - *read < LEASE);
        copies.insert(name.into(), (found.clone(), asked));
        Ok(found)
    }

    pub(super) async fn drop_graph(store: &impl Store, name: &str) -> Result<(), Error> {
        let closed = catalog::close(store, name).await?;
        store.pause(LEASE + MARGIN).await;
        catalog::purge(store, &closed).await?;
        catalog::release(store, &closed).await
    }

    /// For a write that has ended. If it fails, some rows stay that no graph has.
    pub(super) async fn sweep_if_dropped(&self, store: &impl Store, used: &Definition) {
        let is_dropped = match self.find(store, &used.name).await {
            Ok(current) => current.number != used.number,
            Err(error) => matches!(error, Error::NoGraph(_)),
        };
        if is_dropped {
            _ = catalog::purge(store, used).await;
        }
    }
}
