//! One simulated machine, and the node that runs on it while it has power.

use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rand::prelude::*;

use crate::base::sync::Arc;
use crate::log::FakeDisk;
use crate::replica::node::Node;
use crate::replica::{
    Applier, Assembly, Checkpoint, Courier, Guard, Lane, Network, NodeConfig, Parts, Route,
    Standing, Writer, found,
};
use crate::runtime::stepper::Next;
use crate::sim::{FakeClock, Sim};
use crate::watch::Round;
use crate::{Config, Error, Session};

/// Each packet with the numbers of its sender and its receiver.
pub(super) type Outbox = Arc<Mutex<Vec<(usize, usize, Bytes)>>>;

struct Port(usize, Outbox);

impl Network for Port {
    fn send(&self, address: &str, _: Lane, packet: Bytes) {
        self.1.lock().push((self.0, address.parse().unwrap(), packet));
    }

    fn announce(&self, _: &Standing) {}
}

pub(super) struct Host {
    pub config: Config,
    /// Its address is its number.
    pub identity: NodeConfig,
    pub disk: FakeDisk,
    pub process: Option<Process>,
    /// Rises with each start.
    pub starts: u64,
    /// The beats before which nothing runs, no write ends, and the store takes no entry.
    pub paused_until: u64,
    pub disk_stuck_until: u64,
    pub store_stuck_until: u64,
    /// Until then Raft is told of no time passing, though all else runs.
    pub ticks_stop_until: u64,
}

pub(super) struct Process {
    pub sim: Sim,
    pub stale: Session,
    pub parts: Arc<Parts>,
    pub node: Arc<Mutex<Node>>,
    pub writer: Writer,
    pub applier: Applier,
    pub courier: Courier,
    pub checkpoint: Option<Checkpoint>,
}

impl Host {
    pub(super) fn new(number: usize, config: Config) -> Self {
        let (name, address) = (format!("n{number}"), number.to_string());
        Self {
            config,
            identity: NodeConfig {
                name,
                address,
                join: ["0", "1", "2"].map(String::from).into(),
                settings: Vec::new(),
                sharding: Default::default(),
            },
            disk: FakeDisk::default(),
            process: None,
            starts: 0,
            paused_until: 0,
            disk_stuck_until: 0,
            store_stuck_until: 0,
            ticks_stop_until: 0,
        }
    }

    pub(super) fn start(
        &mut self,
        outbox: &Outbox,
        (date, seed): (Duration, u64),
        omitted: Option<Guard>,
    ) -> Result<(), Error> {
        let clock = Arc::new(FakeClock(Mutex::default(), date, Mutex::default()));
        let port = Port(self.identity.address.parse().unwrap(), outbox.clone());
        let world = (Arc::new(self.disk.clone()) as _, clock.clone() as _, Arc::new(port) as _);
        let Assembly { machine, parts, node, writer, applier, courier } =
            Assembly::open((&self.config, &self.identity), world, seed)?;
        *parts.omitted.lock() = omitted;
        let sim = Sim::around(machine, self.config.clone(), self.disk.clone(), clock);
        let stale = Sim::new_session(&sim.machine, &sim.replies).stale();
        self.process =
            Some(Process { sim, stale, parts, node, writer, applier, courier, checkpoint: None });
        (self.starts, self.paused_until) = (self.starts + 1, 0);
        Ok(())
    }

    /// The copy of the disk is taken first, since a dead process does not tidy up.
    pub(super) fn kill(&mut self) {
        (self.disk, self.process) = (self.disk.after_kill(), None);
    }

    pub(super) fn cut_power(&mut self, random: &mut impl Rng) {
        (self.disk, self.process) = (self.disk.after_power_loss(random), None);
    }

    pub(super) fn shard(&self) -> u32 {
        self.identity.sharding.shard
    }

    pub(super) fn standing(&self) -> Standing {
        self.process.as_ref().map(|it| it.node.lock().standing().clone()).unwrap_or_default()
    }

    pub(super) fn leads(&self) -> bool {
        self.process.as_ref().is_some_and(|it| it.node.lock().standing().route == Route::Here)
    }

    /// Gives each of its threads a turn, or leaves it out if `runs` says so.
    pub(super) fn work(&mut self, beat: u64, mut runs: impl FnMut() -> bool) {
        let Some(process) = self.process.as_mut().filter(|_| beat >= self.paused_until) else {
            return;
        };
        for worker in &mut process.sim.machine.workers {
            for _ in 0..8 {
                if !runs() || worker.step() != Next::Now {
                    break;
                }
            }
        }
        if beat >= self.disk_stuck_until {
            _ = runs() && process.writer.propose();
            _ = runs() && process.writer.flush();
            _ = runs() && process.courier.step();
            if runs() {
                process.step_checkpoint();
            }
        }
        if beat >= self.store_stuck_until {
            _ = (0..8).all(|_| runs() && process.applier.step());
        }
        _ = (0..8).all(|_| runs() && process.sim.machine.dispatcher.step(true) == Round::Now);
    }
}

impl Process {
    fn step_checkpoint(&mut self) {
        let Some(mut checkpoint) = self.checkpoint.take() else { return };
        for _ in 0..4 {
            if checkpoint.step().is_err() {
                return;
            }
        }
        self.checkpoint = Some(checkpoint).filter(|checkpoint| !checkpoint.is_complete());
    }

    /// What the threads that wake a few times a second do.
    pub(super) fn do_chores(&mut self) {
        self.sim.machine.janitor.round();
        self.sim.collect();
        self.parts.measure();
        if self.node.lock().is_chartered() {
            // It is tried again, unless the node has broken down.
            let _ = found(&self.parts, &self.node);
        }
        // A failing disk is the writer's to notice.
        let _ = self.parts.journal.trim(&self.parts.config);
        if self.checkpoint.is_none() && Checkpoint::is_due(&self.parts, false) {
            self.checkpoint = Checkpoint::begin(&self.parts).ok();
        }
    }
}
