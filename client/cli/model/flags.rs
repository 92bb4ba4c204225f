//! The flags and the kinds of values that the models share. The models check the ranges.

use std::path::PathBuf;

use sennitdb_model::EdgeType;

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub(super) struct Output {
    /// Prints one JSON object
    #[arg(long)]
    pub json: bool,
    /// Also draws the results into this file, which it replaces
    #[arg(long, value_name = "FILE.svg", value_parser = svg_file)]
    pub plot: Option<PathBuf>,
    /// Sets a simulation beside the formulas
    #[arg(long, help_heading = "Simulation")]
    pub simulate: bool,
    /// The same seed gives the same simulation
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(requires = "simulate", help_heading = "Simulation")]
    pub seed: u64,
}

pub(super) fn seconds(text: &str) -> Result<f64, &'static str> {
    let time = humantime::parse_duration(text).map(|time| time.as_secs_f64());
    time.map_err(|_| "expected a time with its unit, such as 40us, 1.7ms or 12h")
}

pub(super) fn number(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|number: &f64| number.is_finite()).ok_or("expected a number")
}

/// `COUNT:SHARE`, or a `COUNT` that takes all accesses.
pub(super) fn edge_type(text: &str) -> Result<EdgeType, &'static str> {
    let (count, share) = text.split_once(':').unwrap_or((text, "1"));
    match (number(count), number(share)) {
        (Ok(count), Ok(share)) if count.fract() == 0.0 => {
            Ok(EdgeType { count: count as u64, share })
        }
        _ => Err("expected a count of edges and its share of the accesses, such as 10000:0.5"),
    }
}

fn svg_file(text: &str) -> Result<PathBuf, &'static str> {
    let is_svg = text.to_ascii_lowercase().ends_with(".svg");
    is_svg.then(|| text.into()).ok_or("a plot is SVG, so its name must end in .svg")
}
