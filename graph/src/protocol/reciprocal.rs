//! Collision detection (Waudby, section 5.3).
//!
//! An update has a *part 1* at the end where it begins and a *part 2* at the other, and labels its
//! provisional records 1 and 2. It remembers the labels that it finds there. The *cancellation rule* says:
//! an update that has seen another's label 1, but not that one's label 2, is cancelled.
//!
//! ```text
//!             they cross                               y overtakes x
//! end i    x¹ ──────── y sees x¹               x¹ ── y¹ sees x¹
//! end j    y¹ ──────── x sees y¹                        y sees no x² ── x²
//!          both are cancelled                  y is cancelled
//! ```
//!
//! Whoever survives has followed each of its predecessors at both ends, so the ends agree on the order.

use crate::pointer::Pointer;

/// What an update has found at one end.
#[derive(Clone)]
pub(crate) struct Observed {
    /// The writers whose label 1 is there.
    started: Vec<u64>,
    /// Those whose label 2 is. The last writer to commit there counts, since it has had both.
    completed: Vec<u64>,
}

impl Observed {
    pub(crate) fn at(pointer: &Pointer) -> Self {
        let labelled = |label| {
            let updates = pointer.provisional.iter().filter(move |update| update.label == label);
            updates.map(|update| update.writer.number)
        };
        Self {
            started: labelled(1).collect(),
            completed: labelled(2).chain([pointer.writer]).collect(),
        }
    }
}

/// The cancellation rule.
pub(crate) fn is_cancelled(first: &Observed, second: &Observed) -> bool {
    let is_incomplete = |here: &Observed, there: &Observed| {
        here.started.iter().any(|writer| !there.completed.contains(writer))
    };
    is_incomplete(first, second) || is_incomplete(second, first)
}
