//! `sennitdb bench`: load a workload's data, drive it from many sessions, audit it, remove it.
//!
//! A [`Workload`] is written once against [`target::Connection`] and runs on every target.

mod args;
mod compare;
mod driver;
mod pacing;
mod page;
mod report;
mod target;
mod workload;

use std::io::{self, Write};
use std::sync::Arc;

use anyhow::{Result, bail};

pub(crate) use args::Args;
use args::{WorkloadName, spelling};
use driver::Driver;
use page::Page;
use report::Report;
use workload::*;

use crate::common::keyspace::Keyspace;
use crate::common::login::Login;
use crate::common::stop::Stop;

/// Returns false if an invariant is broken although every transaction was serializable.
pub(crate) async fn run(login: &Login, args: &Args) -> Result<bool> {
    args.check_workload_flags()?;
    let page = args.report.as_deref().map(Page::prepare).transpose()?;
    let stop = Stop::on_signal()?;
    if args.compare {
        let comparison = compare::run(args, &stop).await?;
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
    Ok(io::stdout().write_all(text.as_bytes())?)
}

/// Returns `None` if it was interrupted while loading.
async fn run_once(login: &Login, args: &Args, stop: &Stop) -> Result<Option<Report>> {
    let run = Run { login, args, stop, keyspace: Keyspace::random("bench") };
    let keyspace = &run.keyspace;
    match args.workload {
        WorkloadName::Smallbank => run.measure(SmallBank::new(keyspace, args)?).await,
        WorkloadName::Transfer => run.measure(Transfer::new(keyspace, args)).await,
        WorkloadName::HotCounter => run.measure(HotCounter::new(keyspace, args)).await,
        WorkloadName::Ycsb => run.measure(Ycsb::new(keyspace, args)?).await,
        WorkloadName::Tatp => run.measure(Tatp::new(keyspace, args)).await,
        WorkloadName::Tpcc => run.measure(Tpcc::new(keyspace, args)?).await,
        WorkloadName::Sibench => run.measure(SiBench::new(keyspace, args)).await,
        WorkloadName::AssetEval => run.measure(AssetEval::new(keyspace, args)).await,
    }
}

struct Run<'a> {
    login: &'a Login,
    args: &'a Args,
    stop: &'a Stop,
    keyspace: Keyspace,
}

impl Run<'_> {
    async fn measure<W: Workload>(&self, workload: W) -> Result<Option<Report>> {
        let (args, workload) = (self.args, Arc::new(workload));
        let needs = target::Needs {
            workload: spelling(&args.workload),
            scans: workload.scans(),
            rules: workload.rules(),
        };
        let target = target::open(self.login, args, &self.keyspace, needs).await?;
        let measured = async {
            let driver = Driver { args, stop: self.stop };
            if !driver.load(&*target, &*workload).await? {
                return Ok(None);
            }
            let tally = driver.run(&*target, &workload).await?;
            let audit = workload.audit(&mut *target.connect().await?).await?;
            anyhow::Ok(Some(Report::new(target.describe(), args, &tally, audit)))
        };
        let measured = measured.await;
        let removed = target.close().await;
        measured.and_then(|report| removed.map(|()| report))
    }
}
