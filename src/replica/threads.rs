//! A running replica: the engine, and threads for the ticks, the journal, the store and the files.

use std::hash::{BuildHasher, RandomState};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::thread::{JoinHandle, sleep};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;

use super::assemble::Assembly;
use super::checkpoint::{self, Checkpoint};
use super::node::{Node, TICK};
use super::outside::{ClusterStatus, Network, NodeConfig, Route, Traffic};
use super::parts::Parts;
use crate::api::{Account, Config, Error, ErrorKind};
use crate::base::SystemClock;
use crate::base::sync::Arc;
use crate::log::{Folder, Log};
use crate::runtime::Engine;
use crate::runtime::pool::{CHECKPOINT_POLL, CHECKPOINT_RETRY, spawn};
use crate::runtime::stepper::abort_on_panic;
use crate::shard::{FIRST_SHARD, Map, ShardId};
use crate::watch::{Leg, LegWatcher};

/// How often the files are looked at.
const KEEPER_PAUSE: Duration = Duration::from_millis(250);
/// How often, and for how long, a change of the cluster is waited for.
const POLL: Duration = Duration::from_millis(2);
const PATIENCE: Duration = Duration::from_secs(10);
const LEAVING_PATIENCE: Duration = Duration::from_secs(3);

/// One node of a cluster, with its threads. Dropping it shuts it down.
pub struct Replica {
    engine: Arc<Engine>,
    parts: Arc<Parts>,
    node: Arc<Mutex<Node>>,
    folder: Arc<Folder>,
    running: Mutex<Option<Threads>>,
}

struct Threads {
    /// Dropping them stops the threads that have no queue.
    stoppers: [Sender<()>; 2],
    handles: Vec<JoinHandle<()>>,
}

impl Replica {
    /// Recovers the data folder, and starts to look for the other nodes.
    pub fn open(
        config: &Config,
        node: &NodeConfig,
        network: Arc<dyn Network>,
    ) -> Result<Self, Error> {
        crate::protocol::find(config)?;
        node.check(config)?;
        let folder = Arc::new(Folder::open(&config.data_dir)?);
        let world = (folder.clone() as _, Arc::new(SystemClock::start()) as _, network);
        let seed = RandomState::new().hash_one(std::time::SystemTime::now());
        let Assembly { machine, parts, node, writer, applier, courier } =
            Assembly::open((config, node), world, seed)?;
        let engine = Arc::new(Engine::run(config, machine, None)?);
        let ((ticking, ticks), (keeping, rounds)) = (channel(), channel());
        let running =
            Mutex::new(Some(Threads { stoppers: [ticking, keeping], handles: Vec::new() }));
        let replica = Self { engine, parts: parts.clone(), node: node.clone(), folder, running };

        let ticker = node.clone();
        replica.spawn("sennitdb-log", move || writer.run())?;
        replica.spawn("sennitdb-apply", move || applier.run())?;
        replica.spawn("sennitdb-send", move || courier.run())?;
        replica.spawn("sennitdb-ckpt", move || keep_files(&parts, &node, &rounds))?;
        replica.spawn("sennitdb-tick", move || {
            // Ticks that a pause has swallowed are not made up for.
            ticker.lock().tick();
            while ticks.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                ticker.lock().tick();
            }
        })?;
        Ok(replica)
    }

    fn spawn(&self, name: &str, body: impl FnOnce() + Send + 'static) -> Result<(), Error> {
        let handle = spawn(name.into(), body)?;
        self.running.lock().iter_mut().zip([handle]).for_each(|(all, it)| all.handles.push(it));
        Ok(())
    }

    /// It runs transactions while the [`Route`] is `Here`, and stale reads at other times too.
    pub fn engine(&self) -> &Arc<Engine> {
        &self.engine
    }

    fn with_node<T>(&self, act: impl FnOnce(&mut Node) -> T) -> T {
        abort_on_panic(|| act(&mut self.node.lock()))
    }

    /// Takes packets from other nodes. It does not block, but may run a few calls that they bring.
    pub fn receive(&self, packets: impl IntoIterator<Item = Bytes>) {
        self.with_node(|node| node.receive(packets));
        self.parts.links.attend();
    }

    /// The shard that this node is a replica of.
    pub fn shard(&self) -> ShardId {
        self.parts.node.sharding.shard
    }

    /// The newest map that this node knows to be settled.
    pub fn map(&self) -> Arc<Map> {
        self.parts.sharding().placement.settled(self.parts.log.settled())
    }

    /// The peer address of another shard's leader, if that has been heard of in the last second or so.
    pub fn leader_of(&self, shard: ShardId) -> Option<String> {
        self.with_node(|node| node.leader_of(shard))
    }

    /// On a leader: opens this shard's leg of a watch, for a [`Merger`](super::Merger) on any node.
    pub fn watch(&self, account: &Account, leg: &Leg) -> Result<LegWatcher, Error> {
        self.parts.engine.watch_leg(account, leg)
    }

    /// What this node has had to do with other shards.
    pub fn traffic(&self) -> Traffic {
        self.with_node(|node| node.traffic())
    }

    /// On the leader of shard 0: removes a shard that owns nothing, and blocks until that is committed.
    pub fn remove_shard(&self, shard: ShardId) -> Result<(), Error> {
        self.pursue("removal", PATIENCE, |node| node.pursue_shard_removal(shard))
    }

    /// The cluster as this node sees it.
    pub fn status(&self) -> ClusterStatus {
        self.with_node(|node| node.status())
    }

    /// Founds a cluster with this node and its data, and blocks until it serves.
    pub fn init(&self) -> Result<(), Error> {
        if self.shard() != FIRST_SHARD {
            let why =
                "init must be sent to a node of shard 0; the other shards then found themselves";
            return Err(Error::precondition(why));
        }
        self.pursue("search for other nodes", PATIENCE, |node| Ok(node.has_looked_around()))?;
        checkpoint::found(&self.parts, &self.node)?;
        self.pursue("start", PATIENCE, |node| Ok(node.standing().route == Route::Here))
    }

    /// On the leader: hands the lead to the named node, and blocks until that has it.
    pub fn lead(&self, name: &str) -> Result<(), Error> {
        let id = self.with_node(|node| node.hand_over_to(name))?;
        self.pursue("hand-over", PATIENCE, |node| node.has_handed_over_to(id))
    }

    /// On the leader: removes the named node, and blocks until that is committed.
    ///
    /// A leader that is to remove itself hands over, and answers `Aborted`, so that the next is asked.
    pub fn remove(&self, name: &str) -> Result<(), Error> {
        let id = self.with_node(|node| node.member_named(name))?;
        self.pursue("removal", PATIENCE, |node| node.pursue_removal(id))
    }

    fn pursue(
        &self,
        what: &str,
        patience: Duration,
        mut is_done: impl FnMut(&mut Node) -> Result<bool, Error>,
    ) -> Result<(), Error> {
        let began = Instant::now();
        while !self.with_node(&mut is_done)? {
            if began.elapsed() > patience {
                let why = self.status().outage.map(|why| format!(": {why}")).unwrap_or_default();
                return Err(Error::unavailable(format!("the {what} is not done yet{why}")));
            }
            sleep(POLL);
        }
        Ok(())
    }

    /// Takes a checkpoint of this node now, and blocks until it is durable.
    pub fn checkpoint(&self) -> Result<(), Error> {
        take_checkpoint(&self.parts)
    }

    /// Answers the commits that have arrived and hands the lead over, if the node has it. It will not
    /// lead again.
    pub fn leave(&self) {
        self.with_node(Node::leave);
        if let Err(late) = self.pursue("hand-over", LEAVING_PATIENCE, |node| Ok(node.has_left())) {
            tracing::warn!("stopping all the same, though {late}");
        }
    }

    /// Stops the threads and unlocks the folder. Returns the storage failure, if there was one.
    pub fn shut_down(&self) -> Result<(), Error> {
        let mut running = self.running.lock();
        if let Some(Threads { stoppers, handles }) = running.take() {
            self.with_node(Node::stop);
            self.engine.shut_down()?;
            // The workers' last replies may be held.
            self.with_node(Node::propose);
            drop(stoppers);
            self.parts.log.writes.close();
            self.parts.jobs.close();
            self.parts.errands.close();
            // A thread that panics ends the process, so joining cannot fail.
            handles.into_iter().for_each(|handle| drop(handle.join()));
            let _no_checkpoint = self.parts.checkpointing.lock();
            self.folder.unlock();
        }
        self.parts.log.breakdown().map_or(Ok(()), Err)
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        // A failure has been logged when it happened.
        let _ = self.shut_down();
    }
}

/// Sees that the folder is in order, and takes checkpoints, until the node stops or breaks down.
fn keep_files(parts: &Arc<Parts>, node: &Mutex<Node>, rounds: &Receiver<()>) {
    let (mut pause, mut settled) = (KEEPER_PAUSE, parts.log.settled());
    while rounds.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        if let Err(cause) = parts.journal.inspect() {
            return node.lock().break_down(&cause);
        }
        parts.measure();
        if node.lock().is_chartered()
            && let Err(error) = checkpoint::found(parts, node)
        {
            tracing::error!("cannot found the shard: {error}");
        }
        let is_quiet = std::mem::replace(&mut settled, parts.log.settled()) == settled;
        let outcome = match Checkpoint::is_due(parts, is_quiet) {
            true => take_checkpoint(parts),
            false => parts.journal.trim(&parts.config),
        };
        pause = match outcome {
            Err(error) if error.kind() != ErrorKind::Aborted && parts.log.breakdown().is_none() => {
                tracing::error!("a checkpoint failed, so the log keeps growing: {error}");
                CHECKPOINT_RETRY
            }
            _ => KEEPER_PAUSE,
        };
    }
}

fn take_checkpoint(parts: &Arc<Parts>) -> Result<(), Error> {
    let _only_one = parts.checkpointing.lock();
    let mut checkpoint = Checkpoint::begin(parts)?;
    while !checkpoint.is_complete() {
        if checkpoint.step()? {
            // Where cores are few, transactions go first.
            std::thread::yield_now();
        } else {
            sleep(CHECKPOINT_POLL);
        }
    }
    parts.journal.trim(&parts.config)
}
