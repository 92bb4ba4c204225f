//! `sennitdb bench`: load a workload's data, drive it from many sessions, audit it, remove it.
//!
//! A [`Workload`] is written once against [`target::Connection`] and runs on every target.

mod driver;
mod report;
mod target;
mod workload;

use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use clap::ValueEnum;

use crate::keyspace::Keyspace;
use driver::Driver;
use report::Report;
use workload::{SmallBank, Workload};

const PRIVATE: &str = "For the targets local and engine";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// What to run
    workload: WorkloadName,
    /// The transactions in flight at once; each session starts one when its last has committed
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    sessions: u32,
    /// How long to measure
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = positive_time)]
    duration: Duration,
    /// The size of the data: the number of customers in smallbank
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(2..=100_000_000))]
    keys: u32,
    /// What to run it on: local (a private server), engine (no network) or a postgres:// URL
    /// [default: the server at --addr]
    #[arg(long)]
    target: Option<String>,
    /// Makes one gRPC call per operation instead of sharing a Session stream
    #[arg(long)]
    unary: bool,
    /// Seeds the choice of transactions
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// The threads that generate load [default: a quarter of the cores]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1024))]
    threads: Option<u32>,
    /// Prints one JSON object
    #[arg(long)]
    json: bool,

    /// The concurrency-control protocol [default: the server's default]
    #[arg(long, value_name = "NAME", help_heading = PRIVATE)]
    protocol: Option<String>,
    /// When a commit is acknowledged [default: sync]
    #[arg(long, value_name = "MODE", value_parser = ["sync", "async", "off"], help_heading = PRIVATE)]
    durability: Option<String>,
    /// The threads that run transactions [default: half of the cores]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1024), help_heading = PRIVATE)]
    workers: Option<u32>,
    /// Where to make the temporary data folder [default: the system's temporary folder]
    #[arg(long, value_name = "DIR", help_heading = PRIVATE)]
    temp_dir: Option<PathBuf>,
}

#[derive(Clone, Copy, ValueEnum)]
enum WorkloadName {
    /// Five short banking transactions, with a write skew among them
    Smallbank,
}

impl Args {
    pub(crate) fn threads(&self) -> usize {
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        self.threads.map_or((cores / 4).max(1), |threads| threads as usize)
    }
}

fn positive_time(text: &str) -> Result<Duration, &'static str> {
    const LONGEST: Duration = Duration::from_secs(365 * 24 * 3600);
    let time =
        humantime::parse_duration(text).ok().filter(|time| !time.is_zero() && *time <= LONGEST);
    time.ok_or("expected a time above zero and within a year, such as 500ms, 10s or 5m")
}

/// Returns whether the workload's invariants hold.
pub(crate) async fn run(address: &str, args: &Args) -> Result<bool> {
    let keyspace = Keyspace::random("bench");
    let report = match args.workload {
        WorkloadName::Smallbank => {
            measure(address, args, &keyspace, SmallBank::new(&keyspace, args.keys)).await?
        }
    };
    if args.json {
        writeln!(io::stdout(), "{}", serde_json::to_string(&report)?)?;
    } else {
        write!(io::stdout(), "{report}")?;
    }
    Ok(report.invariants_hold)
}

async fn measure<W: Workload>(
    address: &str,
    args: &Args,
    keyspace: &Keyspace,
    workload: W,
) -> Result<Report> {
    let driver = Driver::new(args)?;
    let target = target::open(address, args, keyspace).await?;
    let workload = Arc::new(workload);
    let measured = async {
        driver.load(&*target, &*workload).await?;
        let tally = driver.run(&*target, &workload).await?;
        let audit = workload.audit(&mut *target.connect().await?).await?;
        anyhow::Ok(Report::new(W::NAME, target.describe(), args, &tally, audit))
    };
    let measured = measured.await;
    let removed = target.close().await;
    measured.and_then(|report| removed.map(|()| report))
}
