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
    let log = tracing_subscriber::fmt()
        .with_max_level(settings.log_level)
        .with_writer(std::io::stderr)
        .log_internal_errors(false);
    match &*settings.log_format {
        "json" => log.json().flatten_event(true).init(),
        _ => log.with_ansi(std::io::stderr().is_terminal()).init(),
    }
    settings.check_exposure()?.inspect(|warning| tracing::warn!("{warning}"));
    let mut config = settings.config();
    config.connections = machine::make_room_for(config.connections);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(settings.network_threads())
        .thread_name("sennitdb-net")
        .enable_all()
        .build()?;
    runtime.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut stop =
            async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };
        let server = tokio::select! {
            server = Server::start(config) => server?,
            // Stopping is safe at any point of recovery.
            () = stop() => std::process::exit(0),
        };
        // Nobody may be reading, and that is no reason not to serve.
        let _ = writeln!(std::io::stdout(), "listening on {}", server.address());
        stop().await;
        tracing::info!("shutting down");
        Ok(server.shut_down().await?)
    })
}
