//! Passing a call on to the leader of this node's shard, or of another.
//!
//! The call's bytes go through unread, so the leader applies every limit to it, and each client
//! connection has a connection of its own to the leader, so those limits still tell clients apart.
//! A call is passed on once. If its answer is lost, only its client can know whether to repeat it.

use std::time::Duration;

use http::HeaderValue;
use sennitdb_engine::replica::{ClusterStatus, Route, ShardId};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};
use tonic::Status;
use tonic::body::Body;

use super::relay::{Onward, Relay, Shape, lost_leader};
use super::{Cluster, View};
use crate::access::{Caller, deposed, not_run};
use crate::peers::{Line, Sender};

/// How long a call waits for an election or a hand-over.
const PATIENCE: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
/// A leader that has handed over gets this long to answer what it was sent.
const LAST_WORDS: Duration = Duration::from_secs(1);
/// A connection to the leader is given up if a ping takes longer. Heartbeats may still get through.
const SILENCE: Duration = Duration::from_secs(4);
/// Marks a call that a second node, such as a former leader, has passed on in turn. It goes no further.
const SECOND_HOP: &str = "sennitdb-second-hop";

pub(crate) struct Call<'a> {
    pub caller: &'a Caller,
    pub request: http::Request<Body>,
    pub shape: Shape,
    /// Whose leader is to run it.
    pub shard: ShardId,
}

pub(crate) enum Placed {
    /// This node is to run the call, for as long as the channel's sender lives.
    Here(http::Request<Body>, Option<watch::Receiver<()>>),
    Answered(http::Response<Body>),
}

impl Cluster {
    /// Waits a little for a leader, and has that run the call.
    pub(crate) async fn place(&self, call: Call<'_>) -> Result<Placed, Status> {
        let is_forwarded = call.caller.connection.is_peer();
        let may_forward = !is_forwarded
            || call.shape == Shape::Unary && !call.request.headers().contains_key(SECOND_HOP);
        let (mut view, deadline) = (self.view.clone(), Instant::now() + PATIENCE);
        loop {
            let View { standing, tenure } = view.borrow_and_update().clone();
            // A node that has no leader itself may be one that the cluster refuses.
            let is_abroad = call.shard != self.replica.shard() && standing.route != Route::Nowhere;
            let route = match is_abroad {
                true => self.replica.leader_of(call.shard).map_or(Route::Nowhere, Route::There),
                false => standing.route,
            };
            let trouble = match route {
                Route::Here => return Ok(Placed::Here(call.request, tenure)),
                Route::There(_) if !may_forward => {
                    return Err(deposed());
                }
                Route::There(leader) => tokio::select! {
                    biased;
                    connected = timeout_at(deadline, self.connect(call.caller, call.shard, &leader)) => match connected {
                        Ok(Ok(sender)) => return pass_on(sender, call).await.map(Placed::Answered),
                        Ok(Err(why)) => Some(why),
                        Err(_) => Some(format!("the leader at {leader:?} does not answer")),
                    },
                    Ok(()) = view.changed() => continue,
                },
                Route::Nowhere => None,
            };
            let status = self.status();
            if status.is_lasting || Instant::now() >= deadline {
                return Err(no_leader(status, call.shard, trouble));
            }
            tokio::select! {
                Ok(()) = view.changed() => {}
                () = sleep(RETRY_PAUSE) => {}
                why = call.caller.lease.clone().end() => return Err(why),
            }
        }
    }

    pub(super) async fn connect(
        &self,
        caller: &Caller,
        shard: ShardId,
        leader: &str,
    ) -> Result<Sender, String> {
        let upstream = caller.connection.upstreams.lock().entry(shard).or_default().clone();
        let mut upstream = upstream.lock().await;
        if let Some((_, sender)) =
            upstream.as_ref().filter(|(to, it)| to == leader && !it.is_closed())
        {
            return Ok(sender.clone());
        }
        let dialed = self.dialer.dial(leader, Some(SILENCE)).await;
        let (sender, line) = dialed.map_err(|it| format!("the leader at {leader:?} {}", it.why))?;
        if shard == self.replica.shard() {
            tokio::spawn(cut_when_deposed(line, Route::There(leader.into()), self.view.clone()));
        } else {
            // News of that shard may stop for other reasons, so only the pings tell of a frozen leader.
            tokio::spawn(async move { line.ended().await });
        }
        Ok(upstream.insert((leader.into(), sender)).1.clone())
    }
}

/// `trouble` is why the shard's leader could not be reached, if one is known.
fn no_leader(status: ClusterStatus, shard: ShardId, trouble: Option<String>) -> Status {
    let own = status.shard;
    let why = match (status.outage, trouble) {
        (Some(outage), _) if status.shards.len() > 1 => format!("in shard {own}, {outage}"),
        (Some(outage), _) => outage,
        (None, Some(trouble)) if status.shards.len() > 1 => {
            format!("the call needs shard {shard}, and {trouble}")
        }
        (None, Some(trouble)) => trouble,
        (None, None) if shard != own => {
            format!("the call needs shard {shard}, which has no leader or cannot be reached")
        }
        (None, None) => "the cluster's leader has changed".into(),
    };
    not_run([why].into_iter().chain(status.refusals).collect::<Vec<_>>().join("; "))
}

/// A leader that is frozen or cut off closes no connection itself.
async fn cut_when_deposed(line: Line, route: Route, mut view: watch::Receiver<View>) {
    let deposed = async {
        while view.borrow().standing.route == route {
            if view.wait_for(|view| view.standing.route != route).await.is_err() {
                return;
            }
            sleep(LAST_WORDS).await;
        }
    };
    tokio::select! { () = line.ended() => {}, () = deposed => {} }
}

async fn pass_on(mut sender: Sender, call: Call<'_>) -> Result<http::Response<Body>, Status> {
    let Call { caller, mut request, shape, .. } = call;
    request.extensions_mut().clear();
    caller.vouch(request.headers_mut());
    if caller.connection.is_peer() {
        request.headers_mut().insert(SECOND_HOP, HeaderValue::from_static("true"));
    }
    let request = request.map(|body| Body::new(Onward::new(body, caller.lease.clone(), shape)));
    let response = sender.send_request(request).await.map_err(|_| lost_leader())?;
    Ok(response.map(|body| Body::new(Relay::new(body, caller.lease.clone(), shape))))
}
