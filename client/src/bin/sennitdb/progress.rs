//! Showing how far a long command has come, and stopping it early.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::signal::unix::{SignalKind, signal};

/// It draws on standard error, and only if that is a terminal.
pub(crate) fn progress_bar(phase: &'static str, length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix} {bar:40} {percent:>3}%  {msg}");
    ProgressBar::new(length)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_prefix(phase)
        .with_finish(ProgressFinish::AndClear)
}

/// For work of unknown length. `amount` is a placeholder of indicatif's, such as `{bytes}`.
pub(crate) fn progress_count(phase: &'static str, amount: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(&format!("{{prefix}} {amount}"));
    progress_bar(phase, 0).with_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()))
}

/// Tells the sessions of a run to finish what they are doing.
#[derive(Clone, Default)]
pub(crate) struct Stop(Arc<AtomicBool>);

impl Stop {
    /// The first Ctrl-C or SIGTERM sets it, so that the command can report and remove its data.
    /// The second ends the process.
    pub(crate) fn on_signal() -> std::io::Result<Self> {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let stop = Self::default();
        let setter = stop.clone();
        tokio::spawn(async move {
            for _ in 0..2 {
                tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
                setter.set();
            }
            std::process::exit(crate::FAILED.into());
        });
        Ok(stop)
    }

    pub(crate) fn set(&self) {
        self.0.store(true, Relaxed);
    }

    /// Fails if it is set, saying what has become of the work.
    pub(crate) fn check(&self, outcome: &str) -> anyhow::Result<()> {
        anyhow::ensure!(!self.is_set(), "interrupted; {outcome}");
        Ok(())
    }

    pub(crate) fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}
