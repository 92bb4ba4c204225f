//! Choosing how a graph's edges are written.

use std::time::Duration;

use anyhow::{Result, ensure};
use sennitdb_client::{EdgeProtocol, GraphInfo, GraphOptions};

use super::print;
use super::text::one_line;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum EdgeProtocolName {
    /// In one serializable transaction
    Transaction,
    /// With collision detection and an arbiter: the ends agree, and writes of several edges keep one order
    Ordered,
    /// With collision detection: the ends agree
    Reciprocal,
    /// The ends agree as long as each write gets from one to the other within --delta
    Delta,
    /// With no protection; only for measuring
    None,
}

impl EdgeProtocolName {
    pub(crate) fn options(self, delta: Option<Duration>) -> Result<GraphOptions> {
        ensure!(delta.is_none() || self == Self::Delta, "--delta needs --edge-protocol delta");
        let options = GraphOptions::default().protocol(match self {
            Self::Transaction => EdgeProtocol::Transaction,
            Self::Ordered => EdgeProtocol::Ordered,
            Self::Reciprocal => EdgeProtocol::Reciprocal,
            Self::Delta => EdgeProtocol::Delta,
            Self::None => EdgeProtocol::None,
        });
        Ok(delta.into_iter().fold(options, GraphOptions::delta))
    }
}

pub(crate) fn delta(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text).ok().filter(|time| !time.is_zero());
    time.ok_or("expected a time above zero, such as 50ms")
}

/// Says what can break, if anything can.
pub(crate) fn warn(graph: &GraphInfo) {
    if !graph.warning.is_empty() {
        print::aside(format_args!("warning: {}", one_line(&graph.warning)));
    }
}
