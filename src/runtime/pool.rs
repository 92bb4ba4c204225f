//! The threads that run a [`Machine`]: pinned workers, the flusher, the checkpointer, the janitor
//! and the dispatcher of watches.

use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use core_affinity::CoreId;

use super::inbox::Message;
use super::janitor;
use super::machine::{Machine, Shared};
use super::stepper::abort_on_panic;
use crate::api::Error;
use crate::base::sync::Arc;
use crate::log::{Checkpoint, RedoLog, Source};

/// How long a checkpoint waits for a commit or a flush before it looks again.
pub(crate) const CHECKPOINT_POLL: Duration = Duration::from_micros(200);
pub(crate) const CHECKPOINT_RETRY: Duration = Duration::from_secs(10);

/// Dropping it stops the threads, after the log has been flushed.
pub(crate) struct Pool {
    shared: Shared,
    /// All but the flusher.
    threads: Vec<JoinHandle<()>>,
    flusher: Option<JoinHandle<()>>,
    /// Dropping it stops the janitor.
    running: Option<Sender<()>>,
}

impl Pool {
    pub(crate) fn start(machine: Machine, pin_workers: bool) -> Result<Self, Error> {
        let Machine { shared, workers, settler, mut janitor, dispatcher, .. } = machine;
        let (running, stopped) = channel();
        let running = Some(running);
        let mut pool = Self { shared: shared.clone(), threads: Vec::new(), flusher: None, running };
        pool.threads.push(spawn("sennitdb-tidy".into(), move || {
            while stopped.recv_timeout(janitor::PAUSE) == Err(RecvTimeoutError::Timeout) {
                janitor.round();
            }
        })?);
        pool.threads.push(spawn("sennitdb-watch".into(), move || dispatcher.run())?);
        if let (Some(settler), Some(log)) = (settler, shared.log) {
            pool.flusher = Some(spawn("sennitdb-log".into(), move || settler.run())?);
            let checkpoints = move || take_checkpoints(&log, &*shared.core);
            pool.threads.push(spawn("sennitdb-ckpt".into(), checkpoints)?);
        }
        let cores = if pin_workers { allowed_cores() } else { Vec::new() };
        for (index, worker) in workers.into_iter().enumerate() {
            // The first core tends to take the machine's interrupts, so it is given out last.
            let core = cores.iter().rev().cycle().nth(index).copied();
            let hub = shared.hub.clone();
            pool.threads.push(spawn(format!("sennitdb-w{index}"), move || {
                if core.is_some_and(|core| !core_affinity::set_for_current(core)) {
                    tracing::warn!(worker = index, "cannot pin the worker to a core");
                }
                hub.seats[index].run(worker, &hub.inboxes[index]);
            })?);
        }
        Ok(pool)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.running = None;
        self.shared.watches.stop();
        for inbox in &self.shared.hub.inboxes {
            let _ = inbox.send(Message::Stop);
        }
        if let Some(log) = &self.shared.log {
            log.stop_checkpoints();
        }
        // A thread that panics ends the process, so joining cannot fail.
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
        if let Some(log) = &self.shared.log {
            log.close();
        }
        drop(self.flusher.take().map(JoinHandle::join));
    }
}

/// The cores in the process's affinity mask, which a cgroup's `cpuset` narrows.
fn allowed_cores() -> Vec<CoreId> {
    core_affinity::get_core_ids().unwrap_or_else(|| {
        tracing::warn!("cannot list the cores, so the workers run unpinned");
        Vec::new()
    })
}

pub(crate) fn spawn(
    name: String,
    body: impl FnOnce() + Send + 'static,
) -> Result<JoinHandle<()>, Error> {
    let thread = std::thread::Builder::new().name(name).spawn(|| abort_on_panic(body));
    thread.map_err(|cause| Error::unavailable(format!("cannot start a thread: {cause}")))
}

fn take_checkpoints(log: &Arc<RedoLog>, source: &dyn Source) {
    let mut pause = Duration::ZERO;
    while log.await_checkpoint(pause) {
        pause = match take_checkpoint(log, source) {
            Ok(_) => Duration::ZERO,
            Err(error) => {
                tracing::error!("a checkpoint failed, so the log keeps growing: {error}");
                CHECKPOINT_RETRY
            }
        };
    }
}

/// Returns false if checkpoints were stopped first.
pub(crate) fn take_checkpoint(log: &Arc<RedoLog>, source: &dyn Source) -> Result<bool, Error> {
    let _only_one = log.checkpointing.lock();
    log.request_segment();
    while log.awaits_segment() {
        std::thread::sleep(CHECKPOINT_POLL);
    }
    let mut checkpoint = Checkpoint::begin(log)?;
    while !checkpoint.is_complete() && !log.checkpoints_stopped() {
        if checkpoint.step(source)? {
            // Where cores are few, transactions go first.
            std::thread::yield_now();
        } else {
            std::thread::sleep(CHECKPOINT_POLL);
        }
    }
    Ok(checkpoint.is_complete())
}
