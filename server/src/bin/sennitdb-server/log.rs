//! Standard error, written by a thread of its own, so that nothing else waits for its reader.
//!
//! tracing-appender has such a writer too, but it prints to standard output when it gives up at an
//! exit, and that may block or panic.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::collections::VecDeque;
use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tracing::level_filters::LevelFilter;

/// Once this much is waiting, further lines are dropped.
const WAITING_BYTES: usize = 1 << 20;
/// How long a flush waits for the reader.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Log {
    waiting: Mutex<Waiting>,
    changed: Condvar,
    pub dropped_lines: Arc<AtomicU64>,
}

#[derive(Default)]
struct Waiting {
    lines: VecDeque<Vec<u8>>,
    /// Those of the line being written count too.
    bytes: usize,
}

impl Log {
    /// Also takes over the reports of panics, since a worker's must not delay the exit behind it.
    pub(crate) fn start() -> io::Result<Arc<Self>> {
        let log = Arc::new(Self::default());
        let (writer, reporter) = (log.clone(), log.clone());
        std::thread::Builder::new().name("sennitdb-stderr".into()).spawn(move || writer.drain())?;
        std::panic::set_hook(Box::new(move |panic| {
            let (thread, trace) = (std::thread::current(), Backtrace::capture());
            reporter.say(&format!("thread '{}' {panic}", thread.name().unwrap_or_default()));
            if trace.status() == BacktraceStatus::Captured {
                reporter.say(&trace.to_string());
            }
        }));
        Ok(log)
    }

    /// Makes this the destination of all events.
    pub(crate) fn subscribe(self: &Arc<Self>, level: LevelFilter, format: &str) {
        let events = tracing_subscriber::fmt()
            .with_max_level(level)
            .with_writer(self.clone())
            .log_internal_errors(false);
        match format {
            "json" => events.json().flatten_event(true).init(),
            _ => events.with_ansi(io::stderr().is_terminal()).init(),
        }
    }

    /// Adds a line however much is waiting, and flushes it.
    pub(crate) fn say(&self, line: &str) {
        self.push(format!("{line}\n").as_bytes(), usize::MAX);
        self.flush();
    }

    pub(crate) fn flush(&self) {
        self.changed.wait_while_for(
            &mut self.waiting.lock(),
            |waiting| waiting.bytes > 0,
            PATIENCE,
        );
    }

    fn push(&self, line: &[u8], most_bytes: usize) {
        let mut waiting = self.waiting.lock();
        if waiting.bytes >= most_bytes {
            self.dropped_lines.fetch_add(1, Relaxed);
            return;
        }
        waiting.bytes += line.len();
        waiting.lines.push_back(line.into());
        self.changed.notify_all();
    }

    fn drain(&self) {
        let mut reported = 0;
        loop {
            let mut waiting = self.waiting.lock();
            self.changed.wait_while(&mut waiting, |waiting| waiting.lines.is_empty());
            let line = waiting.lines.pop_front().unwrap_or_default();
            let has_caught_up = waiting.lines.is_empty();
            drop(waiting);

            let dropped = self.dropped_lines.load(Relaxed);
            if io::stderr().write_all(&line).is_err() {
                self.dropped_lines.fetch_add(1, Relaxed);
            } else if has_caught_up && dropped > reported {
                tracing::warn!(lines = dropped - reported, "dropped log lines that nobody read");
                reported = dropped;
            }
            self.waiting.lock().bytes -= line.len();
            self.changed.notify_all();
        }
    }
}

/// The subscriber writes each event in one piece.
impl Write for &Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line, WAITING_BYTES);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
