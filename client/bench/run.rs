//! One run: load a workload's data on a target, drive it, audit it, remove it.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::args::{Args, Clients, WorkloadName, spelling};
use super::clients;
use super::driver::{Driver, Tally};
use super::report::{Latency, Report};
use super::target::{self, Target};
use super::workload::*;
use crate::common::keyspace::Keyspace;
use crate::common::login::Login;
use crate::common::stop::Stop;

/// A trial of one count of clients takes this share of `--duration`.
const TRIALS_PER_DURATION: u32 = 6;

/// Returns `None` if it was interrupted before it measured.
pub(super) async fn run_once(login: &Login, args: &Args, stop: &Stop) -> Result<Option<Report>> {
    let report = on_new_data(login, args, stop).await?;
    match report {
        // The trials have aged their data, and the best of them was partly luck.
        Some(trials) if args.clients == Some(Clients::Best) && !trials.is_fault() => {
            let mut args = args.clone();
            args.clients = Some(Clients::Count(trials.clients));
            on_new_data(login, &args, stop).await
        }
        report => Ok(report),
    }
}

async fn on_new_data(login: &Login, args: &Args, stop: &Stop) -> Result<Option<Report>> {
    let spread = args.sharding.resolve(login, args.target.as_deref()).await?;
    ensure!(args.keys() >= 2 * spread.count(), "--keys must be at least 2 for each shard");
    let run = Run { login, args, stop, keyspace: Keyspace::random("bench", spread) };
    let keyspace = &run.keyspace;
    match args.workload {
        WorkloadName::Smallbank => run.measure(SmallBank::new(keyspace, args)?).await,
        WorkloadName::Transfer => run.measure(Transfer::new(keyspace, args)?).await,
        WorkloadName::HotCounter => run.measure(HotCounter::new(keyspace, args)).await,
        WorkloadName::Ycsb => run.measure(Ycsb::new(keyspace, args)?).await,
        WorkloadName::Tatp => run.measure(Tatp::new(keyspace, args)).await,
        WorkloadName::Tpcc => run.measure(Tpcc::new(keyspace, args)?).await,
        WorkloadName::Tpce => run.measure(Tpce::new(keyspace, args)?).await,
        WorkloadName::Sibench => run.measure(SiBench::new(keyspace, args)).await,
        WorkloadName::Contention => run.measure(Contention::new(keyspace, args)?).await,
        WorkloadName::Swap => run.measure(Swap::new(keyspace, args)?).await,
        WorkloadName::Edges => run.measure(Edges::new(keyspace, args)?).await,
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
            cuts: workload.cuts(),
            procedure: W::PROCEDURE,
        };
        let target = target::open(self.login, args, &self.keyspace, needs).await?;
        let measured = async {
            let driver = Driver { args, stop: self.stop };
            if !driver.load(&*target, &*workload).await? {
                return Ok(None);
            }
            let (args, tally) = match args.clients {
                Some(Clients::Best) => self.best_trial(&*target, &workload).await?,
                _ => (args.clone(), driver.run(&*target, &workload).await?),
            };
            let audit = workload.audit(&mut *target.connect().await?).await?;
            let mut report = Report::new(target.describe(), &args, &tally, audit);
            report.watch_delay_ms = workload.watch_delays().as_ref().map(Latency::of);
            report.edges = workload.edge_faults();
            report.shards = Some(self.keyspace.spread.shards.len()).filter(|count| *count > 0);
            anyhow::Ok(Some(report))
        };
        let measured = measured.await;
        let cleaned = async { workload.clean_up(&mut *target.connect().await?).await }.await;
        let removed = target.close().await.and(cleaned);
        measured.and_then(|report| removed.map(|()| report))
    }

    /// The arguments and the result of a short run at the best count of clients.
    async fn best_trial<W: Workload>(
        &self,
        target: &dyn Target,
        workload: &Arc<W>,
    ) -> Result<(Args, Tally)> {
        let mut trials = HashMap::new();
        let rate_with = async |count| {
            let mut args = self.args.clone();
            args.clients = Some(Clients::Count(count));
            args.duration = (args.duration / TRIALS_PER_DURATION).max(Duration::from_millis(1));
            args.warm_up = args.duration / 4;
            let tally = Driver { args: &args, stop: self.stop }.run(target, workload).await?;
            let commits: u64 = tally.commits_by_slice.iter().sum();
            let rate = commits as f64 / args.duration.as_secs_f64();
            trials.insert(count, (args, tally));
            Ok(rate)
        };
        let best = clients::best(self.args.sessions, rate_with).await?;
        trials.remove(&best).context("the best count of clients was never tried")
    }
}
