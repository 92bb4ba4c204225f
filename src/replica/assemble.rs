//! A replica's parts, recovered from its folder and put together, but with no thread to run them.

use parking_lot::Mutex;

use super::across::links::Links;
use super::applier::Applier;
use super::courier::Courier;
use super::folder::{self, Contents};
use super::log::{Applied, ReplicaLog};
use super::node::{Node, Origin};
use super::outside::{Network, NodeConfig};
use super::parts::Parts;
use super::queue::Queue;
use super::stored::Position;
use super::writer::Writer;
use crate::api::{Config, Error, ErrorKind};
use crate::base::sync::Arc;
use crate::base::{Clock, Lsn};
use crate::log::{Disk, Feed, History, Item, Log, checkpoint, decode_record, recover};
use crate::runtime::machine::{Machine, World};

pub(crate) struct Assembly {
    pub machine: Machine,
    pub parts: Arc<Parts>,
    pub node: Arc<Mutex<Node>>,
    pub writer: Writer,
    pub applier: Applier,
    pub courier: Courier,
}

type Apply<'a> = &'a mut dyn FnMut(Item) -> bool;

impl Assembly {
    /// `seed` decides the node's ids and the lengths of its election timeouts.
    pub(crate) fn open(
        (config, node): (&Config, &NodeConfig),
        (disk, clock, network): (Arc<dyn Disk>, Arc<dyn Clock>, Arc<dyn Network>),
        seed: u64,
    ) -> Result<Self, Error> {
        let mut opened = None;
        let mut load = |apply: Apply| {
            let feed = Arc::new(Feed::idle());
            let Contents { journal, state, flushes, applied, backlog, .. } =
                read(&disk, node, &feed, apply)?;
            let journal = Arc::new(journal);
            let log = Arc::new(ReplicaLog::new(journal.clone(), applied));
            opened = Some((journal, log.clone(), state, flushes, backlog));
            Ok((log.clone() as Arc<dyn Log>, History { feed, log: Some(log) }))
        };
        let world = World { disk: None, clock, shard: Some(node.sharding.shard) };
        let mut machine = Machine::open_with(config, world, Some(&mut load))?;
        let ((journal, log, state, flushes, backlog), mirror) = opened
            .zip(machine.mirror.take())
            .expect("a replica's machine is loaded and has a mirror");
        let rules = crate::protocol::find(config)?.abort_rules().collect();
        let links = Links::new(&machine.shared.hub, (network.clone(), node.address.clone()), rules);
        let parts = Arc::new(Parts {
            config: config.clone(),
            node: node.clone(),
            network,
            engine: machine.shared.clone(),
            journal,
            log,
            links,
            size: Mutex::default(),
            jobs: Arc::new(Queue::new()),
            errands: Queue::new(),
            checkpointing: Mutex::default(),
            #[cfg(test)]
            omitted: Mutex::default(),
        });
        let (status, rules) = (parts.engine.status(), parts.engine.common.rules.get().current);
        let has_own_data =
            state.is_none() && (status.keys + status.idempotency_keys > 0 || !rules.is_empty());
        let origin = Origin { state, flushes, backlog, has_own_data, seed };
        let node = Arc::new(Mutex::new(Node::new(parts.clone(), origin)));
        let mut writer = Writer::new(parts.clone(), node.clone(), flushes);
        state.map_or(Ok(()), |state| writer.start_segment(state))?;
        let applier = Applier::new(parts.clone(), node.clone(), mirror);
        let courier = Courier::new(parts.clone(), node.clone());
        Ok(Self { machine, parts, node, writer, applier, courier })
    }
}

fn read(
    disk: &Arc<dyn Disk>,
    node: &NodeConfig,
    feed: &Feed,
    apply: Apply,
) -> Result<Contents, Error> {
    let names = folder::list(&**disk)?;
    if !checkpoint::is_replicas(&**disk, &names)? {
        // It is empty or a single server's, and stays as it is until the node is in a cluster.
        // If it was salvaged from a shard, its map is that of a cluster that is gone.
        let mut apply = |item: Item| matches!(item, Item::Handover(_)) || apply(item);
        let recovered = recover(&**disk, u64::MAX, &mut apply)?;
        recovered.identity.into_iter().for_each(|identity| feed.resume(identity, Lsn(0)));
        let position = Position { lsn: recovered.last.0, ..Position::default() };
        let mut contents = Contents::none(disk.clone());
        contents.applied = Applied { position, ..Applied::default() };
        return Ok(contents);
    }
    let mut take = |mut records: &[u8]| {
        while !records.is_empty() {
            if decode_record(&mut records, &mut *apply).is_none() {
                return Ok(false);
            }
        }
        Ok(true)
    };
    super::journal::check_newest(&**disk, &names).map_err(advise)?;
    let mut contents = Contents::read(disk.clone(), &names, &mut take).map_err(advise)?;
    let own = contents.state.and_then(|state| contents.applied.members.find(state.id));
    if let Some(own) = own.filter(|own| own.name != node.name) {
        return Err(Error::precondition(format!(
            "the data folder {:?} belongs to the node {:?}, and not to {:?}",
            disk.path(""),
            own.name,
            node.name
        )));
    }
    if let Some(state) = contents.state.filter(|state| state.shard != node.sharding.shard) {
        return Err(Error::precondition(format!(
            "the data folder {:?} belongs to shard {}, and not to shard {}; check --shard",
            disk.path(""),
            state.shard,
            node.sharding.shard
        )));
    }
    contents.tidy(&names)?;
    Ok(contents)
}

fn advise(damage: Error) -> Error {
    let advice = "if the other nodes have a majority, empty the folder and start this node again";
    Error::new(ErrorKind::Unavailable, format!("{damage}; {advice}"))
}
