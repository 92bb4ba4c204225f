//! From a history to its anomalies.

use super::anomaly::Anomaly;
use super::history::History;
use super::level::Level;
use super::{cycles, graph};

/// The smallest example of each kind of anomaly in the history.
pub(super) fn find(history: &History, level: Level) -> Vec<Anomaly> {
    let (graph, mut anomalies) = graph::build(history, level == Level::Mixed);
    anomalies.extend(cycles::shortest(&graph));
    anomalies.sort_by_key(|anomaly| (anomaly.kind, anomaly.evidence.len()));
    anomalies.dedup_by_key(|anomaly| anomaly.kind);
    anomalies
}
