//! When a session starts its next transaction.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rand::prelude::*;
use rand_distr::Exp1;

use super::args::Args;

pub(super) enum Pacing {
    /// Closed loop: after the last one has ended, and a pause of this mean length.
    Think(Duration),
    /// Open loop: at the next moment of one Poisson process that all sessions share. If the target
    /// falls behind, that moment is already past, and the delay counts as latency.
    Arrivals { mean_gap: Duration, next: Mutex<(Instant, SmallRng)> },
}

fn exponential(mean: Duration, random: &mut SmallRng) -> Duration {
    mean.mul_f64(random.sample(Exp1))
}

impl Pacing {
    pub(super) fn new(args: &Args, start: Instant) -> Self {
        args.rate.map_or(Self::Think(args.think), |rate| Self::arrivals(rate, start, args.seed))
    }

    fn arrivals(rate: u32, start: Instant, seed: u64) -> Self {
        Self::Arrivals {
            mean_gap: Duration::from_secs(1) / rate,
            next: Mutex::new((start, SmallRng::seed_from_u64(seed))),
        }
    }

    /// The moment at which the next transaction is meant to start, or `None` for at once.
    pub(super) fn next(&self, random: &mut SmallRng) -> Option<Instant> {
        match self {
            Self::Think(Duration::ZERO) => None,
            Self::Think(mean) => Some(Instant::now() + exponential(*mean, random)),
            Self::Arrivals { mean_gap, next } => {
                let (moment, random) = &mut *next.lock();
                *moment += exponential(*mean_gap, random);
                Some(*moment)
            }
        }
    }

    /// Whether latency counts from the intended start.
    pub(super) fn is_open(&self) -> bool {
        matches!(self, Self::Arrivals { .. })
    }

    /// How far the arrivals that nobody has taken up reach back from `now`.
    pub(super) fn lag(&self, now: Instant) -> Duration {
        match self {
            Self::Think(_) => Duration::ZERO,
            Self::Arrivals { next, .. } => now.saturating_duration_since(next.lock().0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrivals_are_poisson_whatever_the_sessions_do() {
        let (start, mut random) = (Instant::now(), SmallRng::seed_from_u64(0));
        let pacing = Pacing::arrivals(50, start, 1);
        let mut counts = [0.0f64; 2000];
        while let Some(count) =
            counts.get_mut((pacing.next(&mut random).unwrap() - start).as_secs() as usize)
        {
            *count += 1.0;
        }
        let mean = counts.iter().sum::<f64>() / 2000.0;
        let variance = counts.iter().map(|count| (count - mean).powi(2)).sum::<f64>() / 2000.0;
        assert!((mean - 50.0).abs() < 0.6 && (variance - 50.0).abs() < 6.0, "{mean} {variance}");
    }
}
