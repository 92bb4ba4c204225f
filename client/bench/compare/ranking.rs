//! The ranked table of a comparison, and the recommendation that follows from it.

use std::fmt;

use serde::Serialize;

use crate::bench::report::Report;
use crate::common::text::{count, one_line, table};

/// A contender this close to the best is tied with it, however steady its rounds were.
const TIE: f64 = 0.95;
/// The same for the 99th percentile of latency, which is noisier.
const LATENCY_TIE: f64 = 1.25;

#[derive(Serialize)]
pub(crate) struct Comparison {
    pub workload: String,
    /// The name of what was swept.
    pub sweep: Option<String>,
    /// The fastest first.
    pub contenders: Vec<Contender>,
    /// Why each peer that did not run did not.
    pub left_out: Vec<String>,
    /// The best protocol, and those tied with it.
    recommended: Vec<String>,
    /// Those that keep up with a fixed rate all commit as much, so their latency decides.
    is_open_loop: bool,
}

#[derive(Serialize)]
pub(crate) struct Contender {
    pub name: String,
    is_peer: bool,
    /// The median over the rounds; in a sweep, the geometric mean of those medians.
    pub commits_per_second: f64,
    /// The same for the slowest round and the fastest.
    pub lowest: f64,
    pub highest: f64,
    pub points: Vec<Point>,
}

/// The runs at one value of the sweep, and their medians.
#[derive(Serialize)]
pub(crate) struct Point {
    pub value: String,
    pub commits_per_second: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub abort_rate: f64,
    pub(in crate::bench) runs: Vec<Report>,
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

/// A zero counts as a thousandth, so that it does not erase the other values.
fn geometric_mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    (values.map(|value| value.max(0.001).ln()).sum::<f64>() / count).exp()
}

impl Point {
    fn new(value: &str, runs: Vec<Report>) -> Self {
        let of = |figure: fn(&Report) -> f64| median(runs.iter().map(figure));
        Self {
            value: value.into(),
            commits_per_second: of(|run| run.commits_per_second),
            p50_ms: of(|run| run.latency_ms.p50),
            p99_ms: of(|run| run.latency_ms.p99),
            abort_rate: of(|run| run.abort_rate),
            runs,
        }
    }

    fn rates(&self) -> impl Iterator<Item = f64> {
        self.runs.iter().map(|run| run.commits_per_second)
    }
}

impl Contender {
    fn new(name: String, is_peer: bool, points: Vec<Point>) -> Self {
        let mean = |figure: fn(&Point) -> f64| geometric_mean(points.iter().map(figure));
        Self {
            name,
            is_peer,
            commits_per_second: mean(|point| point.commits_per_second),
            lowest: mean(|point| point.rates().fold(f64::MAX, f64::min)),
            highest: mean(|point| point.rates().fold(0.0, f64::max)),
            points,
        }
    }

    pub(in crate::bench) fn runs(&self) -> impl Iterator<Item = &Report> {
        self.points.iter().flat_map(|point| &point.runs)
    }

    fn holds(&self) -> bool {
        self.runs().all(|run| run.invariants_hold)
    }

    /// Why its speed does not count, if it does not.
    fn flaw(&self) -> Option<String> {
        let commits =
            |kind| self.runs().filter_map(|run| run.commits_by_kind.get(kind)).sum::<u64>();
        let starved =
            self.runs().flat_map(|run| run.commits_by_kind.keys()).find(|kind| commits(*kind) == 0);
        match starved {
            _ if !self.holds() => Some("its audit failed".into()),
            _ if self.commits_per_second < 0.01 => Some("it committed nothing".into()),
            starved => {
                starved.map(|kind| format!("it never committed a transaction of the kind {kind}"))
            }
        }
    }

    fn keeps_up_with(&self, best: &Self) -> bool {
        self.highest >= best.lowest || self.commits_per_second >= TIE * best.commits_per_second
    }

    fn p99_ms(&self) -> f64 {
        geometric_mean(self.points.iter().map(|point| point.p99_ms))
    }
}

/// The best protocol without a flaw, and those that the rounds cannot tell from it.
fn recommend(ranked: &[Contender], is_open_loop: bool) -> Vec<String> {
    let mut chosen: Vec<_> = ranked.iter().filter(|c| !c.is_peer && c.flaw().is_none()).collect();
    if let Some(&best) = chosen.first() {
        chosen.retain(|other| other.keeps_up_with(best));
    }
    if is_open_loop {
        let lowest = chosen.iter().map(|contender| contender.p99_ms()).fold(f64::MAX, f64::min);
        chosen.retain(|other| other.p99_ms() <= LATENCY_TIE * lowest);
    }
    chosen.into_iter().map(|contender| contender.name.clone()).collect()
}

impl Comparison {
    /// After an interruption it ranks the contenders that have run at the first value, on the
    /// values at which all of those have run. Returns `None` if nothing has.
    pub(super) fn new(
        workload: String,
        sweep: Option<String>,
        values: &[String],
        entrants: impl Iterator<Item = (String, bool, Vec<Vec<Report>>)>,
        left_out: Vec<String>,
        is_open_loop: bool,
    ) -> Option<Self> {
        let entrants: Vec<_> = entrants.filter(|(.., runs)| !runs[0].is_empty()).collect();
        let complete = entrants
            .iter()
            .map(|(.., runs)| runs.iter().take_while(|runs| !runs.is_empty()).count())
            .min()?;
        let contender = |(name, is_peer, runs): (String, bool, Vec<Vec<Report>>)| {
            Contender::new(
                name,
                is_peer,
                values[..complete]
                    .iter()
                    .zip(runs)
                    .map(|(value, runs)| Point::new(value, runs))
                    .collect(),
            )
        };
        let mut contenders: Vec<_> = entrants.into_iter().map(contender).collect();
        contenders.sort_by(|a, b| b.commits_per_second.total_cmp(&a.commits_per_second));
        Some(Self {
            workload,
            sweep,
            recommended: recommend(&contenders, is_open_loop),
            contenders,
            left_out,
            is_open_loop,
        })
    }

    pub(in crate::bench) fn runs(&self) -> impl Iterator<Item = &Report> {
        self.contenders.iter().flat_map(Contender::runs)
    }

    /// The header, then one row for each contender.
    pub(crate) fn rows(&self) -> Vec<Vec<String>> {
        let rate = |rate: f64| count(rate.round() as u64);
        let best = &self.contenders[0];
        let details: Vec<String> = match &self.sweep {
            None => ["p50 ms", "p99 ms", "aborts"].map(Into::into).into(),
            Some(name) => best
                .points
                .iter()
                .map(|point| one_line(&format!("{name}={}", point.value)))
                .collect(),
        };
        let header = ["rank", "contender", "commits/s", "rounds", "of best"]
            .map(String::from)
            .into_iter()
            .chain(details)
            .chain(["audit".into()]);
        let row = |(rank, contender): (usize, &Contender)| {
            let mut row = vec![
                rank.to_string(),
                contender.name.clone(),
                rate(contender.commits_per_second),
                format!("{} to {}", rate(contender.lowest), rate(contender.highest)),
                format!(
                    "{:.0}%",
                    100.0 * contender.commits_per_second
                        / best.commits_per_second.max(f64::MIN_POSITIVE)
                ),
            ];
            match (&self.sweep, &contender.points[0]) {
                (None, point) => row.extend([
                    format!("{:.2}", point.p50_ms),
                    format!("{:.2}", point.p99_ms),
                    format!("{:.1}%", 100.0 * point.abort_rate),
                ]),
                (Some(_), _) => {
                    row.extend(contender.points.iter().map(|point| rate(point.commits_per_second)))
                }
            }
            row.push(if contender.holds() { "passed" } else { "FAILED" }.into());
            row
        };
        [header.collect()].into_iter().chain((1..).zip(&self.contenders).map(row)).collect()
    }

    pub(crate) fn recommendation(&self) -> String {
        let mut text = match &self.recommended[..] {
            [] => "No protocol is recommended: none ran without a flaw.".into(),
            chosen if self.is_open_loop => format!(
                "Use {}: the highest rate with the lowest p99, give or take a quarter.",
                chosen.join(" or ")
            ),
            [best] => format!(
                "Use {best}: no other sound protocol came within 5% or matched one of its rounds."
            ),
            tied => format!(
                "Use any of {}: they are within 5% of the best, or their rounds overlap with its.",
                tied.join(", ")
            ),
        };
        for contender in &self.contenders {
            if let Some(flaw) = contender.flaw() {
                text += &format!(" {} does not count: {flaw}.", contender.name);
            }
        }
        let mut protocols = self.contenders.iter().filter(|contender| !contender.is_peer);
        if let Some(best) = self.contenders.iter().find(|contender| contender.flaw().is_none())
            && best.is_peer
            && !protocols.any(|protocol| protocol.keeps_up_with(best))
        {
            text += &format!(" {} was faster than every protocol.", best.name);
        }
        if self
            .contenders
            .iter()
            .flat_map(|contender| &contender.points)
            .any(|point| point.runs.len() == 1)
        {
            text += " One round cannot show the noise; run more before you rely on this.";
        }
        text
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", table(&self.rows()))?;
        // The protocols run alike, so one of them stands for all.
        let protocol = self.contenders.iter().find(|contender| !contender.is_peer);
        let peers = self.contenders.iter().filter(|contender| contender.is_peer);
        for run in protocol.into_iter().chain(peers).filter_map(|contender| contender.runs().next())
        {
            writeln!(f, "Ran on {}.", one_line(&run.target))?;
        }
        self.left_out.iter().try_for_each(|why| writeln!(f, "Left out: {why}."))?;
        writeln!(f, "{}", self.recommendation())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_recommendation_admits_ties_and_names_no_peer() {
        let recommended = |contenders: &[(&str, f64, f64, f64)]| {
            let contender =
                |&(name, lowest, commits_per_second, highest): &(&str, f64, f64, f64)| Contender {
                    name: name.into(),
                    is_peer: name == "peer",
                    commits_per_second,
                    lowest,
                    highest,
                    points: Vec::new(),
                };
            recommend(&Vec::from_iter(contenders.iter().map(contender)), false).join(" ")
        };
        assert_eq!(
            recommended(&[
                ("peer", 190., 200., 210.),
                ("a", 99., 100., 101.),
                ("b", 80., 90., 98.)
            ]),
            "a"
        );
        assert_eq!(
            recommended(&[
                ("a", 99., 100., 101.),
                ("close", 96., 96., 96.),
                ("noisy", 50., 70., 99.),
                ("slow", 9., 9., 9.)
            ]),
            "a close noisy"
        );
        assert_eq!(
            (median([3., 1., 2.].into_iter()), median([4., 1., 2., 3.].into_iter())),
            (2., 2.5)
        );
        assert_eq!(recommended(&[("idle", 0., 0., 0.)]), "");
        assert!(geometric_mean([0., 9.].into_iter()) > geometric_mean([0., 4.].into_iter()));
    }

    #[test]
    fn at_a_fixed_rate_latency_decides() {
        let contender = |(name, p99_ms): (&str, f64)| {
            let (value, runs) = Default::default();
            let point =
                Point { value, commits_per_second: 500., p50_ms: 1., p99_ms, abort_rate: 0., runs };
            Contender {
                lowest: 500.,
                highest: 500.,
                ..Contender::new(name.into(), false, vec![point])
            }
        };
        let ranked = [("slow", 90.), ("quick", 2.), ("close", 2.2)].map(contender);
        assert_eq!(recommend(&ranked, true), ["quick", "close"]);
    }
}
