//! Stopping a long command early.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::signal::unix::{SignalKind, signal};

use super::exit::FAILED;

/// Tells a long command to finish what it is doing.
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
            std::process::exit(FAILED.into());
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
