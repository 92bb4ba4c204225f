//! `sennitdb bench`: load a workload's data, drive it from many sessions, audit it, remove it.
//!
//! A [`workload::Workload`] is written once against [`connection::Connection`] and runs on every
//! [`target::Target`]. Imports point down only:
//!
//! ```text
//! page → compare → run → report → driver → workload, target → connection, args
//! ```

mod args;
mod clients;
mod compare;
mod connection;
mod driver;
mod pacing;
mod page;
mod report;
mod run;
mod target;
mod workload;

use anyhow::{Result, bail};

pub(crate) use args::Args;
use page::Page;
use run::run_once;

use crate::common::login::Login;
use crate::common::stop::Stop;

/// Returns false if an invariant is broken although every transaction was serializable. A sweep
/// parses the command line again, with the whole program's `syntax`.
pub(crate) async fn run(login: &Login, args: &Args, syntax: &clap::Command) -> Result<bool> {
    args.check_workload_flags()?;
    let page = args.report.as_deref().map(Page::prepare).transpose()?;
    let stop = Stop::on_signal()?;
    if args.compare {
        let comparison = compare::run(args, syntax, &stop).await?;
        print(&comparison, args.json)?;
        page.map(|page| page.write_comparison(&comparison)).transpose()?;
        return Ok(comparison.runs().all(|report| !report.is_fault()));
    }
    let Some(report) = run_once(login, args, &stop).await? else {
        bail!("interrupted before anything was measured")
    };
    print(&report, args.json)?;
    page.map(|page| page.write_run(&report)).transpose()?;
    Ok(!report.is_fault())
}

fn print(result: &(impl serde::Serialize + std::fmt::Display), as_json: bool) -> Result<()> {
    let text = if as_json { serde_json::to_string(result)? + "\n" } else { result.to_string() };
    Ok(crate::common::print::bytes(text.as_bytes()).map(drop)?)
}
