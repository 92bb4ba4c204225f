//! `sennitdb model delta`: which Δ?

use anyhow::Result;
use sennitdb_graph::catalog::LONGEST_DELTA;
use sennitdb_model::EdgeType;
use sennitdb_model::delta::{Model, Parameters};
use serde_json::Value;

use super::flags::{Output, edge_type, number, seconds};
use super::report::{Axis, Layout, Notes, Point, Report, curve_settings, figure, milliseconds};
use crate::listing::Row;

const DAY: f64 = 86_400.0;
const YEAR: f64 = 365.25 * DAY;
const THESIS_EDGES: &str = "1e4:0.5,1e5:0.25,1e6:0.13,1e7:0.06,1e8:0.03,1e9:0.02,1e10:0.01";

#[derive(clap::Args)]
#[group(skip)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Args {
    /// Transactions per second that write an edge
    #[arg(long, value_name = "RATE", default_value = "5000", value_parser = number)]
    arrivals: f64,
    /// The Δ to judge; 0s means no protection
    #[arg(long, value_name = "TIME", default_value = "50ms", value_parser = seconds)]
    delta: f64,
    /// The mean time between the writes at the two ends of an edge
    #[arg(long, value_name = "TIME", default_value = "5ms", value_parser = seconds)]
    hop: f64,
    /// The counts of equally popular edges, each with its share of all reads and writes
    #[arg(long, value_name = "COUNT:SHARE,...", value_delimiter = ',')]
    #[arg(default_value = THESIS_EDGES, value_parser = edge_type)]
    edges: Vec<EdgeType>,
    /// The share of edges whose ends are on different shards
    #[arg(long, value_name = "SHARE", default_value = "0.3", value_parser = number)]
    distributed: f64,
    /// The mean number of edges that a transaction reads before it writes
    #[arg(long, value_name = "N", default_value = "15", value_parser = number)]
    reads: f64,
    /// The share of corrupted edges that makes the graph useless
    #[arg(long, value_name = "SHARE", default_value = "0.1", value_parser = number)]
    corrupt_share: f64,
    /// Finds the least Δ with which the graph lasts this long on average
    #[arg(long, value_name = "TIME", default_value = "100years", value_parser = seconds)]
    lifetime: f64,

    #[command(flatten)]
    pub(super) output: Output,
}

const LAYOUT: Layout = Layout {
    list: "deltas",
    setting: "delta_ms",
    axis: Axis::Linear("Δ, ms"),
    panels: &[
        (Axis::Logarithmic("days"), &[("days_to_corruption", "to corruption")]),
        (
            Axis::Linear("share aborted"),
            &[("abort_share", "whole graph"), ("hot_abort_share", "hot spot")],
        ),
    ],
};

pub(super) fn report(args: &Args) -> Result<Report> {
    let model = Model::new(Parameters {
        edges: args.edges.clone(),
        distributed: args.distributed,
        arrivals: args.arrivals,
        reads: args.reads,
        hop: args.hop,
        corrupt_share: args.corrupt_share,
    })?;
    let lasts = model.time_to_corruption(args.delta)?.map_or("never".into(), in_words);
    let least = model.least_delta(args.lifetime)?;
    let mut deltas = vec![0.0, args.delta, least];
    deltas.sort_by(f64::total_cmp);
    deltas.dedup();

    let mut answers = vec![("least_delta_ms", milliseconds(least))];
    let (mut points, mut notes) = (Vec::new(), Notes::default());
    for delta in deltas {
        let mut point = compute(&model, delta, &mut notes)?;
        point.simulated =
            args.output.simulate.then(|| simulate(&model, delta, args.output.seed, &mut notes));
        if delta == args.delta {
            answers.extend(point.to_json(&LAYOUT));
        }
        points.push(point);
    }
    if least > LONGEST_DELTA.as_secs_f64() {
        notes.add(
            &place(least),
            format_args!("no graph can be made: the most is {LONGEST_DELTA:?}"),
        );
    }
    let widest = 1.25 * args.delta.max(least).max(args.hop);
    let curve = curve_settings(|share| share * widest)
        .filter(|_| args.output.plot.is_some())
        .filter_map(|delta| compute(&model, delta, &mut Notes::default()).ok());

    let summary = format!(
        "mean time to corruption with a Δ of {} ms: {lasts}\nleast Δ for {}: {} ms",
        milliseconds(args.delta),
        in_words(args.lifetime),
        milliseconds(least),
    );
    Ok(Report { answers, summary, layout: &LAYOUT, points, curve: curve.collect(), notes })
}

fn in_words(time: f64) -> String {
    let units = [(YEAR, "years"), (DAY, "days"), (3600.0, "hours"), (60.0, "minutes")];
    let fitting = units.into_iter().find(|(length, _)| time >= 2.0 * length);
    let (length, name) = fitting.unwrap_or((1.0, "seconds"));
    format!("{} {name}", figure(time / length))
}

fn days(time: Option<f64>) -> Value {
    figure(time.map(|time| time / DAY))
}

fn place(delta: f64) -> String {
    format!("with a Δ of {} ms", milliseconds(delta))
}

fn compute(model: &Model, delta: f64, notes: &mut Notes) -> Result<Point> {
    let lasts = model.time_to_corruption(delta)?;
    if lasts.is_none() {
        notes.add(
            &place(delta),
            "the time to corruption is too long to compute, and counts as never",
        );
    }
    let formula = vec![
        ("days_to_corruption", days(lasts)),
        ("days_to_first_damage", days(model.time_to_half_corruption(delta)?)),
        ("late_hop_share", figure(model.late_hops(delta)?)),
        ("abort_share", figure(model.aborts(delta)?)),
        ("hot_abort_share", figure(model.hot_spot().aborts(delta)?)),
    ];
    Ok(Point { setting: delta * 1e3, formula, simulated: None })
}

fn simulate(model: &Model, delta: f64, seed: u64, notes: &mut Notes) -> Row {
    let mut aborts = |model: &Model, part: &str| {
        figure(notes.keep(&(place(delta) + part), model.simulate_aborts(delta, seed)))
    };
    let (whole, hot) = (aborts(model, ""), aborts(&model.hot_spot(), " on the hot spot"));
    let lasts = notes.keep(&place(delta), model.simulate_time_to_corruption(delta, seed));
    vec![
        ("days_to_corruption", days(lasts.flatten())),
        ("abort_share", whole),
        ("hot_abort_share", hot),
    ]
}
