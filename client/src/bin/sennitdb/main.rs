//! The `sennitdb` program: a command line for a server, and a load generator.

#![forbid(unsafe_code)]

mod admin;
mod backup;
mod bench;
mod data;
mod keyspace;
mod login;
mod output;
mod progress;
mod status;
mod text;
mod verify;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};
use login::Login;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// The exit code of a command that ran and whose answer is "no".
const NEGATIVE: u8 = 1;
/// The exit code of a command that failed. clap uses it for a bad command line.
const FAILED: u8 = 2;

/// Reads, writes and benchmarks a SennitDB server
#[derive(Parser)]
#[command(
    name = "sennitdb",
    version,
    after_help = "\
Exit codes: 0 done; 1 the key is absent or a check found a fault; 2 the command failed."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    login: Login,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Data(data::Command),
    /// Shows the server's settings and counters
    Status(status::Args),
    #[command(flatten)]
    Admin(admin::Command),
    /// Writes the keys and rules of one moment to a file, while the server goes on
    Backup(backup::BackupArgs),
    /// Makes a data folder from a backup, without a server
    Restore(backup::RestoreArgs),
    /// Runs random transactions under a prefix of its own, and checks their isolation
    Verify(verify::Args),
    /// Runs a workload, reports its speed, and audits the data that it leaves
    Bench(Box<bench::Args>),
}

fn main() -> ExitCode {
    match run(Cli::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::from(NEGATIVE),
        // Whoever read the output, such as `head`, has seen enough.
        Err(error) if error.downcast_ref::<io::Error>().is_some_and(is_closed_pipe) => {
            ExitCode::SUCCESS
        }
        Err(error) => {
            let message = text::one_line(&format!("{error:#}"));
            // A server that wants TLS, or a certificate, can only hang up.
            let hung_up = message.contains("the connection to the server failed");
            let hint = if hung_up {
                " (it may have stopped, or need TLS or a client certificate)"
            } else {
                ""
            };
            let _ = writeln!(io::stderr(), "error: {message}{hint}");
            ExitCode::from(FAILED)
        }
    }
}

/// The arguments of this `bench` command with one more flag, which overrides an earlier one.
fn bench_args_with(flag: &str) -> Result<bench::Args, String> {
    match Cli::try_parse_from(std::env::args_os().chain([flag.into()])) {
        Ok(Cli { command: Command::Bench(args), .. }) => Ok(*args),
        Ok(_) => Err("the command is not bench".into()),
        Err(error) => {
            Err(error.to_string().lines().next().unwrap_or_default().replace("error: ", ""))
        }
    }
}

fn is_closed_pipe(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::BrokenPipe
}

/// Returns whether the command's answer is "yes".
fn run(Cli { login, command }: Cli) -> Result<bool> {
    let threads = if let Command::Bench(args) = &command { args.threads() } else { 1 };
    let mut runtime = match threads {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    runtime.worker_threads(threads).enable_all().build()?.block_on(async {
        match command {
            Command::Data(command) => data::run(&login.connect().await?, command).await,
            Command::Status(args) => status::run(&login.connect().await?, &args).await,
            Command::Admin(command) => admin::run(&login.connect().await?, command).await,
            Command::Verify(args) => verify::run(&login.connect().await?, &args).await,
            Command::Backup(args) => backup::back_up(&login.connect().await?, &args).await,
            Command::Restore(args) => backup::restore(&args),
            Command::Bench(args) => bench::run(&login, &args).await,
        }
    })
}
