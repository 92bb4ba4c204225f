//! The graph of chapter 5. A few of its edges are used very often and most are used rarely, so they
//! are divided into types. Within a type, all edges are equally likely to be used.

use crate::dice::Dice;
use crate::range::{Result, number, require};

const MOST_TYPES: usize = 16;

/// Edges that are equally popular.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct EdgeType {
    /// How many there are: Nᵢ.
    pub count: u64,
    /// The share of all reads and writes that go to them: pᵢ.
    pub share: f64,
}

impl EdgeType {
    /// The chance that an access goes to one given edge of this type.
    pub(crate) fn popularity(&self) -> f64 {
        self.share / self.count as f64
    }
}

/// An edge's type, and its number within that.
pub(crate) type EdgeId = (usize, u64);

pub(crate) fn check(types: &[EdgeType]) -> Result<()> {
    require!((1..=MOST_TYPES).contains(&types.len()), "give 1 to {MOST_TYPES} types of edges");
    for edges in types {
        number("the count of edges of a type", edges.count as f64, 1.0..=1e14)?;
        number("the share of a type of edges", edges.share, 1e-9..=1.0)?;
    }
    let sum: f64 = types.iter().map(|edges| edges.share).sum();
    require!((sum - 1.0).abs() < 1e-6, "the shares of the edges must add up to 1, not {sum:.6}");
    Ok(())
}

/// The mean of `value` over all accesses.
pub(crate) fn mean(types: &[EdgeType], value: impl Fn(&EdgeType) -> f64) -> f64 {
    let sum: f64 = types.iter().map(|edges| edges.share * value(edges)).sum();
    sum / types.iter().map(|edges| edges.share).sum::<f64>()
}

/// The edge that an access goes to.
pub(crate) fn choose(types: &[EdgeType], dice: &mut Dice) -> EdgeId {
    let index = dice.weighted(types.iter().map(|edges| edges.share));
    (index, dice.below(types[index].count))
}
