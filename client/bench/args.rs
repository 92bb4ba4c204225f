//! The command line of `sennitdb bench`.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::{ValueEnum, value_parser};
use sennitdb_client::Isolation;

use crate::common::edge_protocol::{self, EdgeProtocolName};
use crate::common::shard_flags::ShardFlags;

const LOAD: &str = "Load";
const WORKLOAD: &str = "For some workloads";
const PRIVATE: &str = "For the targets local and engine";
const PEER: &str = "For PostgreSQL, Redis and etcd";
const COMPARE: &str = "Comparing";

#[derive(Clone, clap::Args)]
#[command(args_override_self = true)]
pub(crate) struct Args {
    /// What to run
    pub workload: WorkloadName,
    /// What to run it on: local (a private server), engine (no network), or a postgres://, redis://
    /// or etcd:// URL [default: the server at --addr, or local with --compare]
    #[arg(long)]
    pub target: Option<String>,
    /// The size of the data: customers, accounts, rows, subscribers, items or vertices [default: 100000,
    /// or 1000 for tpce and 100 for sibench]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(2..=16_000_000))]
    keys: Option<u32>,
    /// The level to ask for
    #[arg(long, value_name = "LEVEL", default_value = "serializable")]
    pub isolation: Level,
    /// Seeds the data and the choice of transactions
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
    /// Prints one JSON object
    #[arg(long)]
    pub json: bool,
    /// Writes a self-contained page with plots, or to FILE.svg only the plot of throughput
    #[arg(long, value_name = "FILE.html")]
    pub report: Option<PathBuf>,

    /// The transactions in flight at once
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u32).range(1..=100_000), help_heading = LOAD)]
    pub sessions: u32,
    /// How long to measure
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = positive_time, help_heading = LOAD)]
    pub duration: Duration,
    /// How long to run before measuring
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = time, help_heading = LOAD)]
    pub warm_up: Duration,
    /// Starts this many transactions a second at random moments, however slow the target is, and
    /// counts latency from those moments
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..), help_heading = LOAD)]
    pub rate: Option<u32>,
    /// The mean pause of a session between two transactions
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = time, conflicts_with = "rate", help_heading = LOAD)]
    pub think: Duration,
    /// The connections to a SennitDB server [default: one for each 1000 sessions]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1000), help_heading = LOAD)]
    pub connections: Option<u32>,
    /// Makes one gRPC call per operation instead of sharing a Session stream
    #[arg(long, help_heading = LOAD)]
    pub unary: bool,
    /// The threads that generate load [default: a quarter of the cores]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1024), help_heading = LOAD)]
    threads: Option<u32>,

    /// ycsb: a to f, waudby, scan or ingest [default: a]. tpcc: standard, credit-check, stock-level,
    /// reward or classes [default: standard]. contention: all, moving, unordered, long or thinking
    /// [default: all]. swap: watched or unwatched [default: watched]. transfer: interactive or one-call
    /// [default: interactive]
    #[arg(long, value_name = "NAME", help_heading = WORKLOAD)]
    mix: Option<String>,
    /// ycsb: the Zipfian skew [default: 0.99; 0.8 for waudby; 0.6 for scan and ingest]
    #[arg(long, value_name = "X", value_parser = |text: &str| number(text, 2.0), help_heading = WORKLOAD)]
    pub theta: Option<f64>,
    /// ycsb waudby, sibench: the share of transactions that write [default: 0.5]
    #[arg(long, value_name = "SHARE", value_parser = share, help_heading = WORKLOAD)]
    pub update_share: Option<f64>,
    /// ycsb: the share of transactions that keep --isolation; the rest are read committed or, one
    /// in ten, read uncommitted [default: 1]
    #[arg(long, value_name = "SHARE", value_parser = share, help_heading = WORKLOAD)]
    pub omega: Option<f64>,
    /// ycsb e and scan, tpcc reward: the most rows in a scan [default: 100]
    #[arg(long, value_name = "Q", value_parser = value_parser!(u32).range(1..=100_000), help_heading = WORKLOAD)]
    pub scan_length: Option<u32>,
    /// smallbank: the customers in a hot spot [default: none]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..), help_heading = WORKLOAD)]
    pub hot_spot: Option<u32>,
    /// smallbank: the share of accesses that go to the hot spot [default: 0.25]
    #[arg(long, value_name = "SHARE", value_parser = share, requires = "hot_spot", help_heading = WORKLOAD)]
    pub hot_share: Option<f64>,
    /// hot-counter: what the counter starts at [default: a million million]
    #[arg(long, value_name = "N", value_parser = value_parser!(i64).range(0..1 << 50), help_heading = WORKLOAD)]
    pub stock: Option<i64>,
    /// tpcc: the number of warehouses [default: 4, rounded up to a multiple of the shards]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1000), help_heading = WORKLOAD)]
    pub warehouses: Option<u32>,
    /// tpcc: picks a warehouse for each transaction instead of one for each session
    #[arg(long, help_heading = WORKLOAD)]
    pub random_warehouse: bool,
    /// swap: the watchers, each on a prefix of its own [default: 0]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(0..=10_000), help_heading = WORKLOAD)]
    pub watchers: Option<u32>,
    /// edges: how the two ends of an edge are written [default: transaction]
    #[arg(long, value_name = "NAME", help_heading = WORKLOAD)]
    pub edge_protocol: Option<EdgeProtocolName>,
    /// edges: the Δ of the protocol delta [default: 50ms]
    #[arg(long, value_name = "TIME", value_parser = edge_protocol::delta, help_heading = WORKLOAD)]
    pub delta: Option<Duration>,
    /// edges: a pause between the two ends of each edge, of at most 1s [default: none]
    #[arg(long, value_name = "TIME", value_parser = time, help_heading = WORKLOAD)]
    pub hop_delay: Option<Duration>,
    /// edges: how many one call writes [default: 2]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=100), help_heading = WORKLOAD)]
    pub edges_per_write: Option<u32>,

    /// The concurrency-control protocol; with --compare, a list with commas [default: adaptive, or all]
    #[arg(long, value_name = "NAME", help_heading = PRIVATE)]
    pub protocol: Option<String>,
    /// A setting of the protocol; may be repeated
    #[arg(long = "set", value_name = "NAME=VALUE", value_parser = assignment, help_heading = PRIVATE)]
    pub settings: Vec<(String, String)>,
    /// When a commit is acknowledged [default: sync]
    #[arg(long, value_name = "MODE", value_parser = ["sync", "async", "off"], help_heading = PRIVATE)]
    pub durability: Option<String>,
    /// The threads that run transactions [default: half of the cores]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1024), help_heading = PRIVATE)]
    pub workers: Option<u32>,
    /// For the target local: runs a cluster of so many nodes instead of a single server
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=9), help_heading = PRIVATE)]
    pub replicas: Option<u32>,
    /// Where to make the temporary data folder [default: the system's temporary folder]
    #[arg(long, value_name = "DIR", help_heading = PRIVATE)]
    pub temp_dir: Option<PathBuf>,

    #[command(flatten)]
    pub sharding: ShardFlags,

    /// How the peer runs a transaction [default: interactive, or both with --compare]
    #[arg(long, value_name = "FORM", help_heading = PEER)]
    pub form: Option<Form>,
    /// How many of the sessions the peer serves at once, while the rest queue; best tries the powers
    /// of two first [default: all, or best with --compare]
    #[arg(long, value_name = "N|best", value_parser = clients, help_heading = PEER)]
    pub clients: Option<Clients>,

    /// Runs every protocol, and any peers, in interleaved rounds, and ranks them
    #[arg(long, help_heading = COMPARE)]
    pub compare: bool,
    /// The URL of another database to include; may be repeated
    #[arg(long = "peer", value_name = "URL", requires = "compare", help_heading = COMPARE)]
    pub peers: Vec<String>,
    /// How often each contender runs
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..=100), requires = "compare", help_heading = COMPARE)]
    pub rounds: u32,
    /// Repeats the comparison for each value of a flag or a protocol setting, as in theta=0.6,0.9
    #[arg(long, value_name = "NAME=A,B,...", value_parser = assignment, requires = "compare", help_heading = COMPARE)]
    pub sweep: Option<(String, String)>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum WorkloadName {
    /// Five short banking transactions, with a write skew among them
    Smallbank,
    /// Read two accounts and write both
    Transfer,
    /// Update an account, then take one from a shared counter with a floor of zero
    HotCounter,
    /// Reads, updates and scans of skewed keys, in several mixes
    Ycsb,
    /// A telephone network's subscriber register; mostly reads
    Tatp,
    /// Order entry, with inserts, scans and hot rows
    Tpcc,
    /// TPC-EH: a brokerage's ten transactions, and a long one that values a fifth of the accounts
    Tpce,
    /// A scan of the whole table against updates of single rows
    Sibench,
    /// A long read-mostly transaction among short writers; a small stand-in for tpce
    AssetEval,
    /// Hot spots that move, keys in any order, long updaters and slow clients, apart or together
    Contention,
    /// Compare-and-swap in one call, with watchers if asked for
    Swap,
    /// Writes of a graph's edges, whose two ends are on different shards if there are several
    Edges,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Level {
    Serializable,
    RepeatableRead,
    Snapshot,
    ReadCommitted,
    ReadUncommitted,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Form {
    /// The client reads, decides and writes, as it does with SennitDB
    Interactive,
    /// A function, a pipelined script, or batched compare-and-swap; for smallbank, transfer and
    /// hot-counter
    Best,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Clients {
    Best,
    Count(u32),
}

impl From<Level> for Isolation {
    fn from(level: Level) -> Self {
        match level {
            Level::Serializable => Self::Serializable,
            Level::RepeatableRead => Self::RepeatableRead,
            Level::Snapshot => Self::Snapshot,
            Level::ReadCommitted => Self::ReadCommitted,
            Level::ReadUncommitted => Self::ReadUncommitted,
        }
    }
}

/// A value as it is spelled on the command line.
pub(super) fn spelling(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

impl Args {
    pub(crate) fn threads(&self) -> usize {
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        self.threads.map_or((cores / 4).max(1), |threads| threads as usize)
    }

    /// Whether the target is a library, which the threads of the load call directly.
    pub(crate) fn is_in_process(&self) -> bool {
        matches!(self.target.as_deref(), Some("engine" | "fjall" | "surrealmx"))
    }

    pub(super) fn keys(&self) -> u32 {
        self.keys.unwrap_or(match self.workload {
            WorkloadName::Sibench => 100,
            WorkloadName::Tpce => 1000,
            _ => 100_000,
        })
    }

    /// How many sessions the target serves at once.
    pub(super) fn client_count(&self) -> u32 {
        match self.clients {
            Some(Clients::Count(count)) => count.min(self.sessions),
            _ => self.sessions,
        }
    }

    /// The mix named by `--mix`, or the first of `M`.
    pub(super) fn mix<M: ValueEnum>(&self) -> Result<M> {
        let mixes = M::value_variants();
        let is_chosen = |mix: &&M| {
            self.mix.as_ref().is_none_or(|name| name.eq_ignore_ascii_case(&spelling(*mix)))
        };
        let Some(mix) = mixes.iter().find(is_chosen) else {
            let names: Vec<_> = mixes.iter().map(spelling).collect();
            bail!("--mix for {} must be one of {}", spelling(&self.workload), names.join(", "));
        };
        Ok(mix.clone())
    }

    /// Whether every transaction is serializable, so that a broken invariant is a fault.
    pub(super) fn is_serializable(&self) -> bool {
        self.isolation == Level::Serializable && self.omega.is_none_or(|omega| omega >= 1.0)
    }

    /// Flags that would be ignored are refused, so that no figure is credited to them.
    pub(super) fn check_workload_flags(&self) -> Result<()> {
        use WorkloadName::*;
        if self.clients == Some(Clients::Best) && self.rate.is_some() {
            bail!("--clients best looks for the highest rate, which --rate fixes; give a number");
        }
        let mix = self.mix.as_deref().unwrap_or_default().to_lowercase();
        let is = |workload| self.workload == workload;
        let can_cross = is(Transfer) || is(Smallbank) || is(Tpcc) || mix == "waudby";
        if self.sharding.crossing.is_some() && !can_cross {
            bail!(
                "--crossing applies only to transfer, smallbank, tpcc and ycsb --mix waudby; the \
                 transactions of this workload or mix have no second shard to choose"
            );
        }
        let is_served =
            matches!(self.target.as_deref(), None | Some("local")) && self.peers.is_empty();
        if is(Edges) && !is_served {
            bail!(
                "edges needs a SennitDB server: leave --target and --peer out, or make the target local"
            );
        }
        let flags = [
            ("--edge-protocol", self.edge_protocol.is_some(), is(Edges)),
            ("--delta", self.delta.is_some(), is(Edges)),
            ("--hop-delay", self.hop_delay.is_some(), is(Edges)),
            ("--edges-per-write", self.edges_per_write.is_some(), is(Edges)),
            ("--unary", self.unary, !is(Edges)),
            ("--connections", self.connections.is_some(), !is(Edges)),
            ("--isolation", self.isolation != Level::Serializable, !is(Edges)),
            (
                "--mix",
                self.mix.is_some(),
                [Ycsb, Tpcc, Contention, Swap, Transfer].into_iter().any(is),
            ),
            ("--theta", self.theta.is_some(), is(Ycsb)),
            ("--update-share", self.update_share.is_some(), is(Sibench) || mix == "waudby"),
            ("--omega", self.omega.is_some(), is(Ycsb)),
            ("--scan-length", self.scan_length.is_some(), ["e", "scan", "reward"].contains(&&*mix)),
            ("--hot-spot", self.hot_spot.is_some(), is(Smallbank)),
            ("--stock", self.stock.is_some(), is(HotCounter)),
            ("--warehouses", self.warehouses.is_some(), is(Tpcc)),
            ("--watchers", self.watchers.is_some(), is(Swap)),
            ("--random-warehouse", self.random_warehouse, is(Tpcc)),
        ];
        match flags.iter().find(|(_, is_given, applies)| *is_given && !applies) {
            Some((flag, ..)) => bail!("{flag} does not apply to this workload or mix; see --help"),
            None => Ok(()),
        }
    }
}

fn time(text: &str) -> Result<Duration, &'static str> {
    const LONGEST: Duration = Duration::from_secs(365 * 24 * 3600);
    let time = humantime::parse_duration(text).ok().filter(|time| *time <= LONGEST);
    time.ok_or("expected a time within a year, such as 500ms, 10s or 5m")
}

fn positive_time(text: &str) -> Result<Duration, &'static str> {
    Some(time(text)?).filter(|time| !time.is_zero()).ok_or("expected a time above zero")
}

fn number(text: &str, most: f64) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|number| (0.0..=most).contains(number))
        .ok_or_else(|| format!("expected a number from 0 to {most}"))
}

fn share(text: &str) -> Result<f64, String> {
    number(text, 1.0)
}

fn clients(text: &str) -> Result<Clients, &'static str> {
    let count = text.parse().ok().filter(|count| *count > 0).map(Clients::Count);
    count
        .or((text == "best").then_some(Clients::Best))
        .ok_or("expected best or a number above zero")
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.into(), value.into()))
        .ok_or("expected NAME=VALUE")
}
