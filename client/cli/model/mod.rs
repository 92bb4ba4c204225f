//! `sennitdb model`: the formulas and simulations of `sennitdb_model`, for the user's parameters.
//!
//! Each command turns its flags into a [`report::Report`], which is shown as a table, as JSON or
//! as a plot. None needs a server.

mod arbiter;
mod delta;
mod epoch;
mod flags;
mod plot;
mod report;

use anyhow::{Context, Result};
use clap::Subcommand;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Finds the epoch lengths that are best for throughput and for response time
    #[command(after_help = "\
Examples:
  sennitdb model epoch --nodes 64 --commit-time 1.7ms --service-time 1ms --arrivals 30000
  sennitdb model epoch --nodes 3 --service-time 40us --epoch 5ms,20ms,100ms --json
  sennitdb model epoch --epoch 50ms --simulate --commit multi --affinity paired")]
    Epoch(epoch::Args),
    /// Finds how long a graph lasts under the delta protocol, and the Δ that it needs
    #[command(after_help = "\
Examples:
  sennitdb model delta --arrivals 5000 --delta 50ms
  sennitdb model delta --hop 1ms --edges 1000:0.8,1000000:0.2 --lifetime 10years --plot delta.svg")]
    Delta(delta::Args),
    /// Finds the load at which the ordered protocol saturates its arbiter
    #[command(after_help = "\
Examples:
  sennitdb model arbiter --hop 10ms
  sennitdb model arbiter --edges 25000 --arrivals 1000 --simulate")]
    Arbiter(arbiter::Args),
}

pub(crate) fn run(command: Command) -> Result<bool> {
    let (report, output) = match &command {
        Command::Epoch(args) => (epoch::report(args)?, &args.output),
        Command::Delta(args) => (delta::report(args)?, &args.output),
        Command::Arbiter(args) => (arbiter::report(args)?, &args.output),
    };
    if let Some(path) = &output.plot {
        let svg = plot::draw(&report)?;
        std::fs::write(path, svg).with_context(|| format!("cannot write {path:?}"))?;
    }
    report.show(output.json)?;
    Ok(true)
}
