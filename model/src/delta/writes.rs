//! A simulation of Delta's rule, write by write, for the share of aborts (5.2.3).
//!
//! A transaction writes a random end of an edge, and after a hop the other end. Either write aborts
//! it if that end was written less than Δ before. As in the thesis's experiment, no transaction
//! commits within Δ, and the write of one that aborts keeps its end closed too (rule 5 of 5.2.1).

use ahash::AHashMap;

use super::{Model, check_delta};
use crate::agenda::Agenda;
use crate::dice::Dice;
use crate::edges::{self, EdgeId, EdgeType};
use crate::range::{Result, require};

/// Of distributed edges, after the warm-up.
const TRANSACTIONS: u32 = 300_000;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    Arrival,
    SecondWrite { edge: EdgeId, end: bool },
}

impl Model {
    /// The share of all writing transactions that are aborted.
    pub fn simulate_aborts(&self, delta: f64, seed: u64) -> Result<f64> {
        check_delta(delta)?;
        let given = &self.0;
        let gap = (given.arrivals * given.distributed).recip();
        let warm_up = 3.0 * (delta + given.hop);
        require!(
            warm_up / gap <= f64::from(TRANSACTIONS),
            "too many transactions arrive within Δ and a hop to simulate their aborts"
        );
        // Local edges never abort, and are left out. The others are as busy as ever.
        let types = Vec::from_iter(given.edges.iter().map(|edges| EdgeType {
            count: ((edges.count as f64 * given.distributed).round() as u64).max(1),
            ..*edges
        }));
        let (mut dice, mut agenda) = (Dice::new(seed), Agenda::new());
        let mut written_at: AHashMap<(EdgeId, bool), f64> = AHashMap::new();
        let (mut ended, mut aborted) = (0, 0);
        agenda.after(0.0, Event::Arrival);
        while ended < TRANSACTIONS
            && let Some(event) = agenda.advance()
        {
            let (edge, end) = match event {
                Event::Arrival => {
                    agenda.after(dice.exponential(gap), Event::Arrival);
                    (edges::choose(&types, &mut dice), dice.chance(0.5))
                }
                Event::SecondWrite { edge, end } => (edge, end),
            };
            let now = agenda.now();
            let last = written_at.entry((edge, end)).or_insert(f64::NEG_INFINITY);
            let is_open = now - *last >= delta;
            if is_open {
                *last = now;
            }
            if is_open && event == Event::Arrival {
                agenda.after(dice.exponential(given.hop), Event::SecondWrite { edge, end: !end });
            } else if now >= warm_up {
                ended += 1;
                aborted += u32::from(!is_open);
            }
        }
        Ok(given.distributed * f64::from(aborted) / f64::from(TRANSACTIONS))
    }
}
