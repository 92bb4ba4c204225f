//! The share of transactions that Delta aborts. The thesis only simulates it (5.2.3).
//!
//! A write keeps others away from its end for Δ, as it does while its transaction has not yet
//! committed. Take two writers of one edge, count the aborts, and integrate over the time between
//! their arrivals. That gives a *window* w, for a mean hop d:
//!
//! ```text
//! both start at one end     Δ + d/2 (1 − e^(−2Δ/d))
//! they start at both ends   Δ + 2d (1 − e^(−Δ/d)) − Δ e^(−Δ/d)
//! ```
//!
//! The mean of the two is Δ + 1.25 d when Δ is well above d. An edge with x writes a second is then
//! a server without a queue, which turns away the share xw / (1 + xw). The formula is for edges on
//! which three writers seldom meet.

use super::{Model, check_delta};
use crate::edges;
use crate::numeric::at_least_one;
use crate::range::Result;

impl Model {
    /// The share of all writing transactions that are aborted.
    pub fn aborts(&self, delta: f64) -> Result<f64> {
        check_delta(delta)?;
        let (hop, hops) = (self.0.hop, delta / self.0.hop);
        let same_end = delta + hop / 2.0 * at_least_one(2.0 * hops);
        let both_ends = (delta + 2.0 * hop) * at_least_one(hops);
        let turned_away = edges::mean(&self.0.edges, |edges| {
            let load = self.writes_per_edge(edges) * (same_end + both_ends) / 2.0;
            load / (1.0 + load)
        });
        Ok(self.0.distributed * turned_away)
    }
}
