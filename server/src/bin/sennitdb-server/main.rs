//! The `sennitdb-server` program.

#![forbid(unsafe_code)]

mod config_file;
mod machine;
mod settings;

use std::error::Error;
use std::io::{IsTerminal, Write};
use std::process::ExitCode;

use sennitdb_server::Server;
use settings::Settings;
use tokio::signal::unix::{SignalKind, signal};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match Settings::load().and_then(|settings| run(&settings)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(settings: &Settings) -> Result<(), Box<dyn Error>> {
    tracing_subscriber::fmt()
        .with_max_level(settings.log_level)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal())
        .log_internal_errors(false)
        .init();
    settings.check_exposure()?.inspect(|warning| tracing::warn!("{warning}"));
    let mut config = settings.config();
    config.connections = machine::make_room_for(config.connections);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(settings.network_threads())
        .thread_name("sennitdb-net")
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let server = Server::start(config).await?;
        // Until here a signal ends the process at once, which is safe at any point of recovery.
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        // Nobody may be reading, and that is no reason not to serve.
        let _ = writeln!(std::io::stdout(), "listening on {}", server.address());
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        tracing::info!("shutting down");
        Ok(server.shut_down().await?)
    })
}
