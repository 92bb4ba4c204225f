//! The `sennitdb-server` program.

mod allocator;
mod config_file;
mod log;
mod machine;
mod node;
mod settings;

use std::error::Error;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use log::Log;
use sennitdb_server::{Config, Server};
use settings::Settings;
use tokio::signal::unix::{Signal, SignalKind, signal};

fn main() -> ExitCode {
    let log = Log::start().expect("a new process can start a thread");
    match Settings::load().and_then(|settings| run(&settings, &log)) {
        Ok(()) => {
            log.flush();
            ExitCode::SUCCESS
        }
        Err(error) => {
            log.say(&format!("error: {error}"));
            ExitCode::FAILURE
        }
    }
}

fn run(settings: &Settings, log: &Arc<Log>) -> Result<(), Box<dyn Error>> {
    log.subscribe(settings.log_level, &settings.log_format);
    settings.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    settings.check_exposure()?.inspect(|warning| tracing::warn!("{warning}"));
    let mut config = settings.config();
    // A node's client may take a second socket, to the leader, and the peer port has as many again.
    let sockets = if config.node.is_some() { 3 } else { 1 };
    config.connections =
        (machine::make_room_for(config.connections.saturating_mul(sockets)) / sockets).max(1);
    config.dropped_log_lines = Some(log.dropped_lines.clone());
    let files = Vec::from_iter(access_files(&config).cloned());
    config.engine.release_memory = Some(allocator::release);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(settings.network_threads())
        .thread_name("sennitdb-net")
        // What the recovering thread has allocated can be given back only once it has ended.
        .thread_keep_alive(std::time::Duration::from_millis(100))
        .enable_all()
        .build()?;
    runtime.spawn(allocator::release_on_network_threads());
    let outcome = runtime.block_on(async {
        let hangups = signal(SignalKind::hangup())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut stop =
            async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };
        let server = tokio::select! {
            server = Server::start(config) => server?,
            // Stopping is safe at any point of recovery.
            () = stop() => {
                log.flush();
                std::process::exit(0)
            }
        };
        let (log, address) = (log.clone(), server.address());
        // Nobody may be reading, and that is no reason not to serve.
        tokio::task::spawn_blocking(move || {
            log.flush();
            let _ = writeln!(std::io::stdout(), "listening on {address}");
        });
        tokio::select! { () = stop() => {}, () = reload_on(hangups, &server, &files) => {} }
        tracing::info!("shutting down");
        Ok(server.shut_down().await?)
    });
    // An ordinary drop would wait for a reload or for standard output, and either may be stuck.
    runtime.shutdown_background();
    outcome
}

fn access_files(config: &Config) -> impl Iterator<Item = &PathBuf> {
    let tls =
        config.tls.iter().flat_map(|tls| tls.client_ca.iter().chain([&tls.certificate, &tls.key]));
    config.token_file.iter().chain(tls)
}

async fn reload_on(mut hangups: Signal, server: &Server, files: &[PathBuf]) {
    let copies = std::env::var_os("CREDENTIALS_DIRECTORY");
    let is_copy = |file: &&PathBuf| copies.as_ref().is_some_and(|folder| file.starts_with(folder));
    while hangups.recv().await.is_some() {
        for file in files.iter().filter(is_copy) {
            tracing::warn!(
                "{file:?} is a copy that systemd makes at the start, so a change to the original \
                 may need a restart; name the original instead of using LoadCredential"
            );
        }
        match server.reload().await {
            Ok(()) => tracing::info!(?files, "reloaded"),
            Err(error) => tracing::error!("{error}"),
        }
    }
}
