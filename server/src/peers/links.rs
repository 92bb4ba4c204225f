//! Carrying the engine's packets to the other nodes.
//!
//! Each node that is spoken to gets a connection for each lane, so that a heartbeat never waits behind
//! a large entry. A packet that cannot be sent soon is dropped, since Raft sends again what matters.

use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::{BufMut, Bytes};
use http_body::{Body as HttpBody, Frame};
use parking_lot::Mutex;
use sennitdb_engine::replica::{Lane, MOST_SHARDS};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tonic::body::Body;

use super::Dialer;
use super::dial::Failure;
use crate::messages::PREFIX_BYTES;

/// A client-streaming method, whose messages are the engine's packets.
pub(crate) const PACKETS_PATH: &str = "/sennitdb.peer.v1.Peer/Send";

/// A leader speaks to its own nodes, to every other leader, and to some nodes that it looks for.
const MOST_LINKS: usize = 4 * MOST_SHARDS as usize;
/// A lane takes no further packet while this much waits in it.
const CONTROL_BYTES: usize = 1 << 20;
const BULK_BYTES: usize = 48 << 20;
/// Packets are joined into writes of about this size.
const FRAME_BYTES: usize = 256 << 10;
/// A node that leaves a ping unanswered for this long gets new connections.
const PATIENCE: Duration = Duration::from_secs(2);
const REDIAL_PAUSE: Duration = Duration::from_millis(100);
/// A link that has had nothing to send for this long is closed.
const IDLE: Duration = Duration::from_secs(10);

pub(crate) struct Links {
    dialer: Dialer,
    runtime: Handle,
    running: watch::Receiver<()>,
    by_address: Mutex<BTreeMap<String, Arc<Link>>>,
}

#[derive(Default)]
struct Link {
    control: Arc<Mutex<Queue>>,
    bulk: Arc<Mutex<Queue>>,
    /// Why it is not connected, if it is not.
    failure: Mutex<Option<Failure>>,
}

#[derive(Default)]
struct Queue {
    packets: VecDeque<Bytes>,
    bytes: usize,
    /// A packet has come since the last look.
    is_in_use: bool,
    stream: Option<Waker>,
}

impl Link {
    /// Since the last look. Two shards may speak on the bulk lane alone.
    fn was_used(&self) -> bool {
        let lanes = [&self.control, &self.bulk];
        lanes.map(|lane| std::mem::take(&mut lane.lock().is_in_use)).contains(&true)
    }
}

impl Links {
    /// The connections run on the current runtime, until the sender of `running` is dropped.
    pub(crate) fn new(dialer: Dialer, running: watch::Receiver<()>) -> Arc<Self> {
        Arc::new(Self { dialer, runtime: Handle::current(), running, by_address: Mutex::default() })
    }

    pub(crate) fn send(self: &Arc<Self>, address: &str, lane: Lane, packet: Bytes) {
        let mut links = self.by_address.lock();
        if !links.contains_key(address) && links.len() < MOST_LINKS {
            let link = links.entry(address.into()).or_default().clone();
            self.runtime.spawn(self.clone().keep(address.into(), link));
        }
        let (mut queue, most_bytes) = match (links.get(address), lane) {
            (None, _) => return,
            (Some(link), Lane::Control) => (link.control.lock(), CONTROL_BYTES),
            (Some(link), Lane::Bulk) => (link.bulk.lock(), BULK_BYTES),
        };
        queue.is_in_use = true;
        if queue.bytes < most_bytes {
            queue.bytes += packet.len();
            queue.packets.push_back(packet);
            queue.stream.take().into_iter().for_each(Waker::wake);
        }
    }

    /// The nodes that are there but cannot be spoken to, each with the cause.
    pub(crate) fn refusals(&self) -> Vec<String> {
        let describe = |(address, link): (&String, &Arc<Link>)| {
            let failure = link.failure.lock().clone().filter(|failure| failure.is_refusal)?;
            Some(format!("the node at {address:?} {}", failure.why))
        };
        self.by_address.lock().iter().filter_map(describe).collect()
    }

    async fn keep(self: Arc<Self>, address: String, link: Arc<Link>) {
        let idle = async {
            while link.was_used() {
                tokio::time::sleep(IDLE).await;
            }
        };
        let carry = async {
            loop {
                let failure = self.carry(&address, &link).await;
                if link.failure.lock().replace(failure.clone()).is_none_or(|known| known != failure)
                {
                    tracing::warn!("the node at {address:?} {}", failure.why);
                }
                for queue in [&link.control, &link.bulk] {
                    let mut queue = queue.lock();
                    (queue.packets, queue.bytes) = Default::default();
                }
                tokio::time::sleep(REDIAL_PAUSE * if failure.is_refusal { 10 } else { 1 }).await;
            }
        };
        let mut running = self.running.clone();
        // Under the lock, the packet that this link was made for is in its queue.
        drop(self.by_address.lock());
        tokio::select! { () = idle => {}, () = carry => {}, _ = running.changed() => {} }
        self.by_address.lock().remove(&address);
    }

    /// Sends until either lane fails. Only the small one can tell a slow node from one that is gone.
    async fn carry(&self, address: &str, link: &Link) -> Failure {
        let settled = async {
            tokio::time::sleep(PATIENCE * 2).await;
            if link.failure.lock().take().is_some() {
                tracing::info!("the node at {address:?} can be reached again");
            }
            std::future::pending().await
        };
        tokio::select! {
            failure = self.carry_lane(address, &link.control, Some(PATIENCE)) => failure,
            failure = self.carry_lane(address, &link.bulk, None) => failure,
            never = settled => never,
        }
    }

    async fn carry_lane(
        &self,
        address: &str,
        queue: &Arc<Mutex<Queue>>,
        patience: Option<Duration>,
    ) -> Failure {
        let (mut sender, _line) = match self.dialer.dial(address, patience).await {
            Ok(connected) => connected,
            Err(failure) => return failure,
        };
        let request = http::Request::post(format!("http://node{PACKETS_PATH}"))
            .header(http::header::CONTENT_TYPE, "application/grpc")
            .body(Body::new(Packets(queue.clone())));
        let answer = sender.send_request(request.expect("the request is well formed")).await;
        let status =
            answer.as_ref().ok().and_then(|it| tonic::Status::from_header_map(it.headers()));
        match (answer, status) {
            (_, Some(status)) if status.code() == tonic::Code::Unavailable => {
                Failure::unreachable("it is stopping")
            }
            (Ok(_), _) => {
                Failure::refusal("is no node's peer port; give the address of its --peer-listen")
            }
            (Err(error), _) => explain(&error, self.dialer.secret.is_some()),
        }
    }
}

/// A node that does not accept this one's key, or its lack of one, says so only after the handshake.
fn explain(error: &hyper::Error, has_secret: bool) -> Failure {
    let causes =
        std::iter::successors(Some(error as &dyn std::error::Error), |cause| cause.source());
    let cause = causes.last().map(ToString::to_string).unwrap_or_default();
    match has_secret {
        true if cause.contains("AccessDenied") => {
            Failure::refusal("does not accept this node's cluster secret")
        }
        false if cause.contains("frame with invalid size") => {
            Failure::refusal("speaks TLS, so this node needs its --cluster-secret-file")
        }
        _ => Failure::unreachable("the connection has ended"),
    }
}

/// A lane's packets as the body of a request.
struct Packets(Arc<Mutex<Queue>>);

impl HttpBody for Packets {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let (mut queue, mut packets, mut bytes) = (self.0.lock(), Vec::new(), 0);
        while let Some(packet) = queue.packets.pop_front_if(|_| bytes < FRAME_BYTES) {
            bytes += packet.len();
            packets.push(packet);
        }
        queue.bytes -= bytes;
        if packets.is_empty() {
            queue.stream = Some(cx.waker().clone());
            return Poll::Pending;
        }
        drop(queue);
        let mut frame = Vec::with_capacity(bytes + PREFIX_BYTES * packets.len());
        for packet in packets {
            frame.put_u8(0);
            frame.put_u32(packet.len() as u32);
            frame.put(packet);
        }
        Poll::Ready(Some(Ok(Frame::data(frame.into()))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn what_waits_for_a_node_is_bounded() {
        let (_running, stopped) = watch::channel(());
        // The runtime has one thread, so no link gets to connect.
        let (links, packet) =
            (Links::new(Dialer { secret: None }, stopped), Bytes::from(vec![0; 1 << 20]));
        for address in (0..MOST_LINKS + 10).map(|port| format!("no address {port}")) {
            (0..50).for_each(|_| links.send(&address, Lane::Bulk, packet.clone()));
        }
        let links = links.by_address.lock();
        assert_eq!(links.len(), MOST_LINKS);
        assert!(links.values().all(|link| link.bulk.lock().bytes == BULK_BYTES));
    }

    #[tokio::test]
    async fn a_packet_on_either_lane_keeps_a_link_until_the_next_look() {
        let (_running, stopped) = watch::channel(());
        let links = Links::new(Dialer { secret: None }, stopped);
        for lanes in [&[Lane::Control][..], &[Lane::Bulk], &[Lane::Control, Lane::Bulk]] {
            lanes.iter().for_each(|lane| links.send("no address", *lane, Bytes::new()));
            let link = links.by_address.lock()["no address"].clone();
            assert_eq!([link.was_used(), link.was_used()], [true, false]);
        }
    }
}
