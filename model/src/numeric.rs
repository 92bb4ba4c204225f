//! Root finding, and one expression that is easily computed badly.

use roots::{SimpleConvergency, find_root_brent};

/// Where `rising` crosses zero between the positive `low` and `high`, or the nearer of the two if
/// it does not. The search is on a logarithmic scale, so the range may be very wide.
pub(crate) fn crossing(low: f64, high: f64, rising: impl Fn(f64) -> f64) -> f64 {
    crossing_within(1e-11, low, high, rising)
}

/// [`crossing`] to a relative precision, for a function that is costly near its root.
pub(crate) fn crossing_within(eps: f64, low: f64, high: f64, rising: impl Fn(f64) -> f64) -> f64 {
    if rising(low) >= 0.0 {
        return low;
    }
    let mut precision = SimpleConvergency { eps, max_iter: 500 };
    find_root_brent(low.ln(), high.ln(), |x: f64| rising(x.exp()), &mut precision)
        .map_or(high, f64::exp)
}

/// The chance of at least one Poisson event when `mean` are expected: 1 − e^−mean. It keeps its
/// digits when the mean is tiny.
pub(crate) fn at_least_one(mean: f64) -> f64 {
    -(-mean).exp_m1()
}
