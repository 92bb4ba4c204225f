//! The verdict of an audit.

use crate::common::text::count;

/// What the closing audit found: `Ok` if the invariants hold.
pub(crate) type Audit = Result<String, String>;

/// What has gone wrong in a graph, whether or not its protocol allows that.
#[derive(Clone, serde::Serialize)]
pub(crate) struct EdgeFaults {
    pub edge_protocol: String,
    pub half_corrupted_edges: u64,
    pub edge_order_violations: u64,
}

/// The faults that an audit finds.
#[derive(Default)]
pub(super) struct Findings {
    count: u64,
    first: Option<String>,
}

impl Findings {
    pub(super) fn check(&mut self, holds: bool, fault: impl FnOnce() -> String) {
        if !holds {
            self.count += 1;
            self.first.get_or_insert_with(fault);
        }
    }

    pub(super) fn verdict(self, passed: String) -> Audit {
        self.first.map_or(Ok(passed), |first| {
            Err(format!("{} broken; for one, {first}", count(self.count)))
        })
    }
}
