//! What a run asks of a target.

use std::fmt;

use anyhow::Result;
use sennitdb_client::Rule;
use tonic::async_trait;

use crate::bench::connection::{Connection, Procedure};
use crate::common::keyspace::Cut;
use crate::common::traffic::Traffic;

/// What a workload asks of a target beyond reads and writes.
pub(crate) struct Needs {
    pub workload: String,
    pub scans: bool,
    /// The peers have no classes, and honour only `min`.
    pub rules: Vec<Rule>,
    /// Where its rows belong, if there are several shards.
    pub cuts: Vec<Cut>,
    pub procedure: Option<Procedure>,
}

/// A peer cannot run the workload.
#[derive(Debug)]
pub(crate) struct Inexpressible(pub(super) String);

impl fmt::Display for Inexpressible {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Inexpressible {}

#[async_trait]
pub(crate) trait Target: Send + Sync {
    /// The system and its settings, without any password.
    fn describe(&self) -> String;

    async fn connect(&self) -> Result<Box<dyn Connection>>;

    /// Called between loading and measuring.
    async fn loaded(&self) -> Result<()> {
        Ok(())
    }

    /// The totals so far, if it is a cluster whose nodes are at hand.
    fn traffic(&self) -> Option<Traffic> {
        None
    }

    /// Removes the run's data.
    async fn close(self: Box<Self>) -> Result<()>;
}

/// The least value that the rules allow for a key.
pub(super) fn floor(rules: &[Rule], key: &[u8]) -> Option<i64> {
    rules.iter().find(|rule| key.starts_with(&rule.prefix))?.min
}
