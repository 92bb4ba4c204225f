//! One run: load a workload's data on a target, drive it, audit it, remove it.

use std::sync::Arc;

use anyhow::Result;

use super::args::{Args, WorkloadName, spelling};
use super::driver::Driver;
use super::report::Report;
use super::target;
use super::workload::*;
use crate::common::keyspace::Keyspace;
use crate::common::login::Login;
use crate::common::stop::Stop;

/// Returns `None` if it was interrupted while loading.
pub(super) async fn run_once(login: &Login, args: &Args, stop: &Stop) -> Result<Option<Report>> {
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
