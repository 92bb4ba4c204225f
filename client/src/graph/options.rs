//! What is chosen when a graph is created.

use std::time::Duration;

use sennitdb_proto::v1::{EdgeProtocol, GraphSettings};

/// The settings of a new graph. The default writes each call's edges in one transaction.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct GraphOptions(GraphSettings);

impl GraphOptions {
    /// How the two pointers of an edge are written.
    pub fn protocol(mut self, protocol: EdgeProtocol) -> Self {
        self.0.protocol = protocol.into();
        self
    }

    /// The Δ of [`EdgeProtocol::Delta`], rounded up to whole milliseconds. It is 50 ms unless this is set.
    pub fn delta(mut self, delta: Duration) -> Self {
        self.0.delta_ms = delta.as_nanos().div_ceil(1_000_000).clamp(1, u32::MAX.into()) as u32;
        self
    }

    /// For measuring: a pause between the two ends of each edge that is written.
    pub fn hop_delay(mut self, delay: Duration) -> Self {
        self.0.hop_delay_us = delay.as_micros().try_into().unwrap_or(u32::MAX);
        self
    }

    pub(super) fn to_settings(&self, name: &str) -> GraphSettings {
        GraphSettings { name: name.into(), ..self.0.clone() }
    }
}
