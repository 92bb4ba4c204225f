//! The server as a node of a cluster: it runs a call if it leads, and passes it on if it does not.

mod forward;
mod moving;
mod relay;
mod service;
mod settings;
mod shards;

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use bytes::Bytes;
use parking_lot::Mutex;
use sennitdb_engine::replica::{
    ClusterStatus, Lane, Network, Replica, Route, Standing, largest_packet,
};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tonic::Status;

pub(crate) use forward::{Call, Placed};
pub(crate) use relay::Shape;
pub(crate) use service::ClusterService;

use crate::access::shutting_down;
use crate::blocking::blocking;
use crate::config::{Config, Node};
use crate::error::Error;
use crate::listener::bind;
use crate::messages::Reader;
use crate::peers::{Dialer, Links, Secret};

/// The most packets that are handed to the replica at once.
const PACKETS_AT_ONCE: usize = 64;

pub(crate) struct Cluster {
    pub replica: Replica,
    pub view: watch::Receiver<View>,
    pub dialer: Dialer,
    /// Where the other nodes reach this one.
    pub address: String,
    links: Arc<Links>,
    packet_bytes: usize,
}

/// The replica's standing, as tasks can wait for it.
#[derive(Clone, Default)]
pub(crate) struct View {
    pub standing: Standing,
    /// While the node leads. Its sender is dropped when that ends.
    tenure: Option<watch::Receiver<()>>,
}

struct Outside {
    links: Arc<Links>,
    view: watch::Sender<View>,
    tenure: Mutex<Option<watch::Sender<()>>>,
}

impl Network for Outside {
    fn send(&self, address: &str, lane: Lane, packet: Bytes) {
        self.links.send(address, lane, packet);
    }

    fn announce(&self, standing: &Standing) {
        let mut tenure = self.tenure.lock();
        let ended = tenure.take_if(|_| standing.route != Route::Here);
        let leads =
            (standing.route == Route::Here).then(|| tenure.get_or_insert_default().subscribe());
        // First, so that a client whose stream ends does not find this node still in the lead.
        self.view.send_replace(View { standing: standing.clone(), tenure: leads });
        drop(ended);
    }
}

impl Cluster {
    /// Recovers the data. Also returns the listener of the peer port.
    pub(crate) async fn start(
        config: &Config,
        node: &Node,
        running: watch::Receiver<()>,
    ) -> Result<(Arc<Self>, TcpListener), Error> {
        let secret =
            node.secret_file.as_deref().map(Secret::read).transpose().map_err(Error::Access)?;
        settings::check(config, node).map_err(Error::Cluster)?;
        let (listener, bound) = bind(&node.peer_listen).await?;
        let identity = settings::identity(config, node, bound);
        let dialer = Dialer { secret: secret.map(Arc::new) };
        let (links, (sender, view)) =
            (Links::new(dialer.clone(), running), watch::channel(View::default()));
        let outside =
            Arc::new(Outside { links: links.clone(), view: sender, tenure: Mutex::default() });
        let (engine, address) = (config.engine.clone(), identity.address.clone());
        let replica = blocking(move || Replica::open(&engine, &identity, outside)).await?;
        tracing::info!(node = node.name, shard = node.shard, address, "listening for peers");
        let packet_bytes = largest_packet(&config.engine);
        Ok((Arc::new(Self { replica, view, dialer, address, links, packet_bytes }), listener))
    }

    pub(crate) fn status(&self) -> ClusterStatus {
        let mut status = self.replica.status();
        status.refusals.extend(self.links.refusals());
        status
    }

    pub(crate) fn is_led_here(&self) -> bool {
        self.view.borrow().standing.route == Route::Here
    }

    /// Hands a peer's packets to the replica, and returns why their stream has ended.
    pub(crate) async fn take_packets(
        &self,
        reader: Reader,
        mut running: watch::Receiver<()>,
    ) -> Status {
        let (mut reader, mut packets) = (reader.limited_to(self.packet_bytes), Vec::new());
        let taking = poll_fn(|cx| {
            let outcome = loop {
                match reader.poll_bytes(cx) {
                    Poll::Ready(Some(Ok(packet))) => packets.push(packet),
                    Poll::Ready(end) => break Poll::Ready(end.and_then(Result::err)),
                    Poll::Pending => break Poll::Pending,
                }
                if packets.len() >= PACKETS_AT_ONCE {
                    cx.waker().wake_by_ref();
                    break Poll::Pending;
                }
            };
            if !packets.is_empty() {
                self.replica.receive(packets.drain(..));
            }
            outcome
        });
        tokio::select! {
            biased;
            end = taking => end.unwrap_or_else(|| Status::ok("")),
            _ = running.changed() => shutting_down(),
        }
    }
}
