//! The `sennitdb` program: a command line for a server, and a load generator.

#![forbid(unsafe_code)]

mod admin;
mod backup;
#[path = "../bench/mod.rs"]
mod bench;
mod cluster;
mod commit;
#[path = "../common/mod.rs"]
mod common;
mod data;
mod entries;
mod exchange;
mod graph;
mod keyboard;
mod listing;
mod model;
mod range;
mod shell;
mod status;
mod timeout;
mod top;
mod usage;
#[path = "../verify/mod.rs"]
mod verify;
mod watch;
mod writes;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use common::exit::{FAILED, NEGATIVE};
use common::login::Login;
use common::{print, text};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Reads, writes, watches and benchmarks a SennitDB server
#[derive(Parser)]
#[command(
    name = "sennitdb",
    version,
    after_help = "\
Examples:
  sennitdb put stock/apples 10
  sennitdb add stock/apples -3
  sennitdb shell
  sennitdb help import

Exit codes: 0 done; 1 the key is absent, a condition does not hold, or a check found a fault;
2 the command failed."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    login: Login,

    /// Gives up after this long, such as 10s [default: no limit]
    #[arg(long, global = true, value_name = "TIME", value_parser = timeout::parse, help_heading = "Connection")]
    timeout: Option<Duration>,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Data(data::Command),
    /// Runs commands and named transactions, at a prompt or from standard input
    Shell(shell::Args),
    /// Writes keys and values from a CSV, TSV, JSON or JSON Lines file
    Import(exchange::import::Args),
    /// Writes one consistent state to a CSV, TSV, JSON or JSON Lines file
    Export(exchange::export::Args),
    /// Keeps labelled edges between vertices: creates, writes, lists, imports and checks graphs
    #[command(subcommand)]
    #[command(
        after_help = "Examples:\n  sennitdb graph create social\n  sennitdb graph put social ann follows bob\n  sennitdb graph in social bob"
    )]
    Graph(graph::Command),
    /// Works out a good epoch length or Δ, or an arbiter's limit; it needs no server
    #[command(
        subcommand,
        after_help = "Example:\n  sennitdb model epoch --nodes 3 --arrivals 2000"
    )]
    Model(model::Command),
    /// Shows throughput, latency, aborts, hot keys and old transactions as they change
    Top(top::Args),
    /// Exits with 0 if the server takes commits; it needs no token
    #[command(after_help = "Example:\n  sennitdb health && echo up")]
    Health {
        /// Prints one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Shows the server's settings and counters
    #[command(after_help = "Example:\n  sennitdb status --json")]
    Status(status::Args),
    #[command(flatten)]
    Admin(admin::Command),
    /// Founds a cluster, lists its nodes and shards, moves its lead or its keys, or shrinks it
    #[command(subcommand)]
    #[command(
        after_help = "Examples:\n  sennitdb cluster init\n  sennitdb cluster status\n  sennitdb cluster lead b"
    )]
    Cluster(cluster::Command),
    /// Writes the keys and rules of one moment to a file, while the server goes on
    Backup(backup::BackupArgs),
    /// Makes a data folder from a backup, without a server
    Restore(backup::RestoreArgs),
    /// Runs random transactions under a prefix of its own, and checks their isolation
    #[command(
        after_help = "Examples:\n  sennitdb verify\n  sennitdb verify --isolation snapshot\n  sennitdb verify --target local --replicas 3"
    )]
    Verify(verify::Args),
    /// Runs a workload, reports its speed, and audits the data that it leaves
    #[command(
        after_help = "Examples:\n  sennitdb bench smallbank\n  sennitdb bench hot-counter --target local --protocol orpe\n  sennitdb bench tpcc --compare --report tpcc.html"
    )]
    Bench(Box<bench::Args>),
    /// Prints the script that completes this program's commands in a shell
    #[command(after_help = "Example:\n  source <(sennitdb completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

impl Command {
    /// What has become of the command if it is given up midway.
    fn outcome_if_cut_short(&self) -> &'static str {
        match self {
            Self::Data(command) if command.writes() => "the write's outcome is unknown",
            Self::Admin(command) if command.writes() => "the change's outcome is unknown",
            Self::Cluster(command) => command.outcome_if_cut_short(),
            Self::Graph(command) => command.outcome_if_cut_short(),
            Self::Shell(_) => "the outcome of any unanswered write or commit is unknown",
            Self::Import(_) => "the import's outcome is unknown, and it is safe to run it again",
            Self::Export(_) => "the export is not complete",
            Self::Backup(_) => "the backup is not complete",
            Self::Restore(_) => "the restore is not complete",
            Self::Bench(_) | Self::Verify(_) => "the run's keys may be left on the server",
            _ => "nothing was changed",
        }
    }
}

fn main() -> ExitCode {
    let cli = match Cli::try_parse() {
        Ok(cli) => cli,
        Err(error) => {
            let words = Vec::from_iter(std::env::args_os().skip(1));
            return usage::answer(&error, &Cli::command(), &words).into();
        }
    };
    match run(cli) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(NEGATIVE),
        Err(error) => {
            let message = text::one_line(&format!("{error:#}"));
            // A server that wants TLS, or a certificate, can only hang up.
            let hung_up = message.contains("the connection to the server failed")
                && !message.contains("outcome is unknown");
            let hint = if hung_up {
                " (it may have stopped, or need TLS or a client certificate)"
            } else {
                ""
            };
            print::aside(format_args!("error: {message}{hint}"));
            ExitCode::from(FAILED)
        }
    }
}

/// Returns whether the command's answer is "yes".
fn run(Cli { login, command, timeout }: Cli) -> Result<bool> {
    let threads = match &command {
        Command::Bench(args) if !args.is_in_process() => args.threads(),
        _ => 1,
    };
    let mut runtime = match threads {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    let runtime =
        runtime.worker_threads(threads).max_blocking_threads(2048).enable_all().build()?;
    if matches!(command, Command::Shell(_)) && timeout.is_some() {
        anyhow::ensure!(shell::is_script(), "--timeout is for a script, not for the prompt");
    }
    let outcome = command.outcome_if_cut_short();
    let answer = runtime.block_on(timeout::within(timeout, outcome, dispatch(&login, command)));
    // After a timeout, a thread may still be waiting for standard input.
    if answer.is_err() {
        runtime.shutdown_background();
    }
    answer
}

async fn dispatch(login: &Login, command: Command) -> Result<bool> {
    match command {
        Command::Data(command) => data::run(&login.connect().await?, command).await,
        Command::Shell(args) => shell::run(&login.connect().await?, &args).await,
        Command::Import(args) => exchange::import::run(&login.connect().await?, &args).await,
        Command::Export(args) => exchange::export::run(&login.connect().await?, &args).await,
        Command::Graph(command) => graph::run(&login.connect().await?, command).await,
        Command::Model(command) => model::run(command),
        Command::Top(args) => top::run(&login.connect().await?, &args).await,
        Command::Health { json } => status::health(&login.connect().await?, json).await,
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "sennitdb", &mut script);
            Ok(print::bytes(&script).map(|_| true)?)
        }
        Command::Status(args) => status::run(&login.connect().await?, &args).await,
        Command::Admin(command) => admin::run(&login.connect().await?, command).await,
        Command::Cluster(command) => cluster::run(login, command).await,
        Command::Verify(args) => verify::run(login, &args).await,
        Command::Backup(args) => backup::back_up(&login.connect().await?, &args).await,
        Command::Restore(args) => backup::restore(&args),
        Command::Bench(args) => bench::run(login, &args, &Cli::command()).await,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_examples_parse(command: &clap::Command) {
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        let examples = Vec::from_iter(help.lines().filter_map(|line| line.split_once("sennitdb ")));
        assert!(!examples.is_empty(), "{} has no example", command.get_name());
        for (_, example) in examples {
            let words = example
                .trim_end_matches(')')
                .split(' ')
                .take_while(|word| !["|", ">", "&&"].contains(word));
            let parsed = Cli::try_parse_from(["sennitdb"].into_iter().chain(words));
            assert!(parsed.err().is_none_or(|error| !error.use_stderr()), "{example}");
        }
        command.get_subcommands().for_each(assert_examples_parse);
    }

    #[test]
    fn every_command_has_examples_that_parse() {
        assert_examples_parse(&Cli::command());
    }
}
