//! `sennitdb model epoch`: which epoch length?

use anyhow::{Result, anyhow};
use clap::ValueEnum;
use sennitdb_model::epoch::{self, Model, Parameters, Simulation};

use super::flags::{Output, number, seconds};
use super::report::{Axis, Layout, Notes, Point, Report, curve_settings, figure, milliseconds};
use crate::listing::Row;

#[derive(clap::Args)]
#[group(skip)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Args {
    /// The nodes or shards, each of which runs one transaction at a time
    #[arg(long, value_name = "N", default_value_t = 64)]
    nodes: u32,
    /// The mean time to make an epoch durable
    #[arg(long, value_name = "TIME", default_value = "1.7ms", value_parser = seconds)]
    commit_time: f64,
    /// The mean time for which a transaction occupies its node
    #[arg(long, value_name = "TIME", default_value = "1ms", value_parser = seconds)]
    service_time: f64,
    /// The mean time between the failures of one node
    #[arg(long, value_name = "TIME", default_value = "12h", value_parser = seconds)]
    mtbf: f64,
    /// The mean time to repair a node
    #[arg(long, value_name = "TIME", default_value = "30m", value_parser = seconds)]
    mttr: f64,
    /// Transactions per second, for the response times
    #[arg(long, value_name = "RATE", default_value = "30000", value_parser = number)]
    arrivals: f64,
    /// The share of transactions that use a second node
    #[arg(long, value_name = "SHARE", default_value = "0.1", value_parser = number)]
    crossing: f64,
    /// The epoch lengths to list [default: the two best, and some between them]
    #[arg(long, value_name = "TIME,...", value_delimiter = ',', value_parser = seconds)]
    epoch: Vec<f64>,

    #[command(flatten)]
    pub(super) output: Output,

    /// What a failure rolls back
    #[arg(long, value_name = "KIND", default_value = "epoch")]
    #[arg(requires = "simulate", help_heading = "Simulation")]
    commit: Commit,
    /// Which second node a transaction uses
    #[arg(long, value_name = "KIND", default_value = "random")]
    #[arg(requires = "simulate", help_heading = "Simulation")]
    affinity: Affinity,
    /// With paired affinity, the share of crossing transactions that go to the partner
    #[arg(long, value_name = "SHARE", default_value = "0.9", value_parser = number)]
    #[arg(requires = "affinity", help_heading = "Simulation")]
    partner_share: f64,
    /// Makes the commit wait for the transactions that are running when the epoch ends
    #[arg(long, requires = "simulate", help_heading = "Simulation")]
    drain: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Commit {
    /// The work of all nodes
    Epoch,
    /// The work of the nodes that have dealt with the failed one
    Multi,
}

#[derive(Clone, Copy, ValueEnum)]
enum Affinity {
    /// Any other
    Random,
    /// Mostly its node's partner
    Paired,
}

const LAYOUT: Layout = Layout {
    list: "epochs",
    setting: "epoch_ms",
    axis: Axis::Logarithmic("epoch, ms"),
    panels: &[
        (Axis::Linear("per second"), &[("commits_per_s", "commits"), ("lost_per_s", "lost")]),
        (
            Axis::Logarithmic("response time, ms"),
            &[
                ("response_upper_ms", "upper bound"),
                ("response_lower_ms", "lower bound"),
                ("response_ms", "mean"),
            ],
        ),
    ],
};

pub(super) fn report(args: &Args) -> Result<Report> {
    let model = Model::new(Parameters {
        nodes: args.nodes,
        commit_time: args.commit_time,
        service_time: args.service_time,
        time_between_failures: args.mtbf,
        repair_time: args.mttr,
        crossing: args.crossing,
        arrivals: args.arrivals,
    })?;
    let for_latency =
        model.best_latency_epoch().map_err(|why| anyhow!("{why}; lower --arrivals"))?;
    let for_throughput = model.best_throughput_epoch();
    let (most, bounds) = (model.throughput(for_throughput)?, model.response_time(for_latency)?);
    let epochs = match args.epoch.is_empty() {
        true => from_to(for_latency.min(for_throughput), for_latency.max(for_throughput)),
        false => args.epoch.clone(),
    };

    let (mut points, mut notes) = (Vec::new(), Notes::default());
    for epoch in epochs.iter().copied() {
        let mut point = compute(&model, epoch, &mut notes)?;
        if epoch < args.service_time {
            notes.add(&place(epoch), "the bounds are too low, since a transaction takes longer");
        }
        if args.output.simulate {
            point.simulated = Some(simulate(&model, epoch, args.simulation(), &mut notes)?);
        }
        points.push(point);
    }
    let from = epochs.iter().copied().fold(for_latency / 2.0, f64::min);
    let to = epochs.iter().copied().fold(for_throughput * 4.0, f64::max);
    let curve = curve_settings(|share| from * (to / from).powf(share))
        .filter_map(|epoch| compute(&model, epoch, &mut Notes::default()).ok());

    Ok(Report {
        answers: vec![
            ("best_throughput_epoch_ms", milliseconds(for_throughput)),
            ("best_latency_epoch_ms", milliseconds(for_latency)),
            ("rule_of_thumb_epoch_ms", milliseconds(model.rule_of_thumb_epoch())),
        ],
        summary: format!(
            "best epoch for throughput: {} ms, with {} commits per second\n\
             best epoch for latency: {} ms, with a mean response time of {} to {} ms",
            milliseconds(for_throughput),
            figure(most),
            milliseconds(for_latency),
            milliseconds(bounds.upper.min(bounds.lower)),
            milliseconds(bounds.upper.max(bounds.lower)),
        ),
        layout: &LAYOUT,
        points,
        curve: curve.collect(),
        notes,
    })
}

/// The two lengths, and the powers of ten between them.
fn from_to(shortest: f64, longest: f64) -> Vec<f64> {
    let powers = (-5..9).map(|power| 10f64.powi(power));
    let between = powers.filter(|epoch| (shortest * 1.001..longest * 0.999).contains(epoch));
    let mut epochs = Vec::from_iter([shortest].into_iter().chain(between).chain([longest]));
    epochs.dedup();
    epochs
}

fn place(epoch: f64) -> String {
    format!("with an epoch of {} ms", milliseconds(epoch))
}

fn compute(model: &Model, epoch: f64, notes: &mut Notes) -> Result<Point> {
    let (throughput, lost) = (model.throughput(epoch)?, model.lost(epoch)?);
    let bounds = notes.keep(&place(epoch), model.response_time(epoch));
    if bounds.is_some_and(|bounds| bounds.upper < bounds.lower) {
        notes.add(&place(epoch), "the bounds cross, since the commit is longer; trust the lower");
    }
    let formula = vec![
        ("commits_per_s", figure(throughput)),
        ("lost_per_s", figure(lost)),
        ("response_lower_ms", milliseconds(bounds.map(|bounds| bounds.lower))),
        ("response_upper_ms", milliseconds(bounds.map(|bounds| bounds.upper))),
    ];
    Ok(Point { setting: epoch * 1e3, formula, simulated: None })
}

fn simulate(model: &Model, epoch: f64, simulation: Simulation, notes: &mut Notes) -> Result<Row> {
    let measured = model.simulate_throughput(epoch, simulation)?;
    let response_time = model.simulate_response_time(epoch, simulation, measured.throughput);
    Ok(vec![
        ("commits_per_s", figure(measured.throughput)),
        ("lost_per_s", figure(measured.dropped + measured.rolled_back)),
        ("response_ms", milliseconds(notes.keep(&place(epoch), response_time))),
        ("rolled_back_per_s", figure(measured.rolled_back)),
        ("commit_groups", figure(measured.commit_groups)),
    ])
}

impl Args {
    fn simulation(&self) -> Simulation {
        let commit = match self.commit {
            Commit::Epoch => epoch::Commit::Epoch,
            Commit::Multi => epoch::Commit::Multi,
        };
        let affinity = match self.affinity {
            Affinity::Random => epoch::Affinity::Random,
            Affinity::Paired => epoch::Affinity::Paired(self.partner_share),
        };
        Simulation { commit, affinity, drain: self.drain, seed: self.output.seed }
    }
}
