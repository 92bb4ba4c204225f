//! `sennitdb model arbiter`: when does the arbiter saturate?

use anyhow::Result;
use clap::ValueEnum;
use sennitdb_model::EdgeType;
use sennitdb_model::arbiter::{self, Model, Outcome, Parameters, Simulation};

use super::flags::{Output, edge_type, number, seconds};
use super::report::{Axis, Layout, Notes, Point, Report, curve_settings, figure, milliseconds};
use crate::listing::Row;

/// Listed when no rate is given and none saturates the arbiter.
const THESIS_ARRIVALS: f64 = 1000.0;

#[derive(clap::Args)]
#[group(skip)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Args {
    /// Transactions per second [default: some rates below saturation]
    #[arg(long, value_name = "RATE", value_parser = number)]
    arrivals: Option<f64>,
    /// The distributed edges, or counts of equally popular ones with their shares of the updates
    #[arg(long, value_name = "COUNT[:SHARE],...", value_delimiter = ',')]
    #[arg(default_value = "10000", value_parser = edge_type)]
    edges: Vec<EdgeType>,
    /// The mean number of edges that a transaction updates
    #[arg(long, value_name = "N", default_value = "5", value_parser = number)]
    updates: f64,
    /// How that number varies
    #[arg(long, value_name = "KIND", default_value = "geometric")]
    spread: Spread,
    /// The mean time between the writes at the two ends of an edge
    #[arg(long, value_name = "TIME", default_value = "5ms", value_parser = seconds)]
    hop: f64,
    /// The mean time of an update, with its hop [default: the hop]
    #[arg(long, value_name = "TIME", value_parser = seconds)]
    update_time: Option<f64>,
    /// The mean time that the arbiter takes for a transaction
    #[arg(long, value_name = "TIME", default_value = "10ms", value_parser = seconds)]
    service_time: f64,

    #[command(flatten)]
    pub(super) output: Output,

    /// Sends a transaction to the arbiter even if all its predecessors have ended
    #[arg(long, requires = "simulate", help_heading = "Simulation")]
    keep_predecessors: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Spread {
    /// Mostly few, and sometimes many
    Geometric,
    /// Evenly, from 1 to nearly twice the mean
    Uniform,
}

const LAYOUT: Layout = Layout {
    list: "rates",
    setting: "arrivals_per_s",
    axis: Axis::Linear("transactions per second"),
    panels: &[
        (Axis::Linear("share of time busy"), &[("arbiter_load", "arbiter")]),
        (Axis::Linear("per second"), &[("aborts_per_s", "aborts")]),
        (Axis::Linear("response time, ms"), &[("response_ms", "mean")]),
    ],
};

pub(super) fn report(args: &Args) -> Result<Report> {
    let model = Model::new(args.parameters())?;
    let saturation = model.saturation();
    let rates = match (args.arrivals, saturation) {
        (Some(rate), _) => vec![rate],
        (None, Some(limit)) => {
            [0.25, 0.5, 0.75, 0.95].map(|share| (share * limit).max(0.001)).into()
        }
        (None, None) => vec![THESIS_ARRIVALS],
    };
    let simulation =
        Simulation { keep_predecessors: args.keep_predecessors, seed: args.output.seed };

    let (mut points, mut notes) = (Vec::new(), Notes::default());
    for rate in rates.iter().copied() {
        let mut point = compute(&model, rate)?;
        if args.output.simulate {
            let place = format!("at {} per second", figure(rate));
            point.simulated = Some(row(notes.keep(&place, model.simulate(rate, simulation))));
        }
        points.push(point);
    }
    let mut answers = vec![("saturation_per_s", figure(saturation))];
    if args.arrivals.is_some() {
        answers.extend(points[0].to_json(&LAYOUT));
    }
    let mut summary = match saturation {
        Some(limit) => {
            format!("the arbiter saturates at {} transactions per second", figure(limit))
        }
        None => "the arbiter never saturates: too few transactions come to it".into(),
    };
    if args.output.simulate {
        let found = notes.keep("near saturation", model.simulate_saturation(simulation)).flatten();
        if found.is_none() && saturation.is_some() {
            notes.add("near saturation", "the simulation has not found a limit of its own");
        }
        answers.push(("simulated_saturation_per_s", figure(found)));
        summary.extend(found.map(|limit| format!(", and in simulation at {}", figure(limit))));
    }
    let widest = saturation.unwrap_or(2.0 * rates[0]).max(rates[0]);
    let curve = curve_settings(|share| share * widest)
        .filter(|_| args.output.plot.is_some())
        .filter_map(|rate| compute(&model, rate).ok());
    Ok(Report { answers, summary, layout: &LAYOUT, points, curve: curve.collect(), notes })
}

fn compute(model: &Model, rate: f64) -> Result<Point> {
    Ok(Point { setting: rate, formula: row(Some(model.outcome(rate)?)), simulated: None })
}

fn row(outcome: Option<Outcome>) -> Row {
    vec![
        ("aborts_per_s", figure(outcome.map(|outcome| outcome.aborts()))),
        ("arbitrated_share", figure(outcome.map(|outcome| outcome.arbitrated))),
        ("arbiter_load", figure(outcome.map(|outcome| outcome.load))),
        ("response_ms", milliseconds(outcome.map(|outcome| outcome.response_time))),
    ]
}

impl Args {
    fn parameters(&self) -> Parameters {
        Parameters {
            edges: self.edges.clone(),
            updates: self.updates,
            spread: match self.spread {
                Spread::Geometric => arbiter::Spread::Geometric,
                Spread::Uniform => arbiter::Spread::Uniform,
            },
            hop: self.hop,
            update_time: self.update_time.unwrap_or(self.hop),
            service_time: self.service_time,
        }
    }
}
