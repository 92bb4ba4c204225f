//! The servers that a client knows, and the search for the one to talk to.
//!
//! Any node of a cluster takes any call, but the leader of the shard that has the keys answers soonest.
//! It is found by asking each node where it stands, so the client needs no address that it was not
//! given. Every answer also carries the map.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::select_all;
use futures_util::stream::{FuturesUnordered, StreamExt};
use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use sennitdb_proto::v1::cluster_client::ClusterClient;
use sennitdb_proto::v1::{GetMapRequest, GetMapResponse};
use sennitdb_proto::{LEADER_SERVICE, STALE};
use tokio::time::{Instant, sleep};
use tonic::metadata::{Ascii, MetadataValue};
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::map::{self, FIRST_SHARD, Map, Shard};
use crate::{Error, ErrorKind};

const ASKING_PAUSE: Duration = Duration::from_millis(20);
/// How long to look for a leader while some node is missing, which may have been the last one.
const ELECTION: Duration = Duration::from_millis(2500);
/// The same if all are there. It is enough for a hand-over.
const HANDOVER: Duration = Duration::from_millis(300);

pub(crate) type Channel = InterceptedService<tonic::transport::Channel, Headers>;

/// What goes on every request.
#[derive(Clone)]
pub(crate) struct Headers {
    pub token: Option<MetadataValue<Ascii>>,
    pub is_stale: bool,
}

impl Interceptor for Headers {
    fn call(
        &mut self,
        mut request: tonic::Request<()>,
    ) -> Result<tonic::Request<()>, tonic::Status> {
        if let Some(token) = &self.token {
            request.metadata_mut().insert("authorization", token.clone());
        }
        if self.is_stale {
            request.metadata_mut().insert(STALE, MetadataValue::from_static("true"));
        }
        Ok(request)
    }
}

pub(crate) struct Node {
    pub calls: tonic::transport::Channel,
    /// A connection of their own keeps watches that are not read from holding up any call.
    pub watches: tonic::transport::Channel,
    /// What it last said.
    shard: Mutex<Option<Shard>>,
    is_old: AtomicBool,
}

impl Node {
    pub(crate) fn new(
        calls: tonic::transport::Channel,
        watches: tonic::transport::Channel,
    ) -> Self {
        Self { calls, watches, shard: Mutex::default(), is_old: AtomicBool::new(false) }
    }

    pub(crate) fn shard(&self) -> Option<Shard> {
        *self.shard.lock()
    }

    fn may_be_of(&self, shard: Shard) -> bool {
        self.shard().is_none_or(|own| own == shard)
    }

    /// Whether it is from before shards, and has no map to give.
    pub(crate) fn is_old(&self) -> bool {
        self.is_old.load(Relaxed)
    }
}

#[derive(Clone)]
pub(crate) struct Nodes {
    pub all: Arc<[Node]>,
    pub headers: Headers,
    pub map: Arc<Map>,
}

/// What a node has said of itself, from the least useful to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Answer {
    Unhealthy,
    FollowsElsewhere,
    LeadsElsewhere,
    Follows,
    Leads,
}

type Answers = [Option<Result<Answer, Error>>];

impl Nodes {
    pub(crate) fn channel(&self, node: &Node) -> Channel {
        Channel::new(node.calls.clone(), self.headers.clone())
    }

    /// For the calls that are about no key.
    pub(crate) async fn for_calls(&self) -> Result<Channel, Error> {
        Ok(self.channel(&self.all[self.place_for(FIRST_SHARD).await?]))
    }

    /// Which of the nodes is to take the calls for this shard.
    pub(crate) async fn place_for(&self, shard: Shard) -> Result<usize, Error> {
        self.find(shard, if self.headers.is_stale { Answer::Follows } else { Answer::Leads }).await
    }

    pub(crate) async fn for_watches(&self, start: &[u8]) -> Result<Channel, Error> {
        let node = &self.all[self.find(self.map.owner(start), Answer::Leads).await?];
        Ok(Channel::new(node.watches.clone(), self.headers.clone()))
    }

    /// Whether the node is serving `service`.
    pub(crate) async fn check(&self, node: &Node, service: &str) -> Result<bool, tonic::Status> {
        let request = HealthCheckRequest { service: service.into() };
        let reply = HealthClient::new(self.channel(node)).check(request).await?;
        Ok(reply.get_ref().status() == ServingStatus::Serving)
    }

    pub(crate) async fn ask_for_map(&self, node: &Node) -> Result<GetMapResponse, tonic::Status> {
        let mut client =
            ClusterClient::new(self.channel(node)).max_decoding_message_size(usize::MAX);
        let heard = client.get_map(GetMapRequest {}).await.map(tonic::Response::into_inner);
        let is_old = heard.as_ref().is_err_and(|it| it.code() == tonic::Code::Unimplemented);
        node.is_old.store(is_old, Relaxed);
        let heard = heard?;
        *node.shard.lock() = Some(map::shard(heard.shard));
        self.map.learn(&heard);
        Ok(heard)
    }

    /// Whether the node leads its shard. The health check tells that too, and needs no token.
    pub(crate) async fn leads(&self, node: &Node) -> Result<bool, tonic::Status> {
        if !node.is_old() {
            match self.ask_for_map(node).await {
                Ok(heard) => return Ok(heard.leads),
                Err(lost) if std::error::Error::source(&lost).is_some() => return Err(lost),
                Err(_) => {}
            }
        }
        // One that has gone may come back upgraded.
        self.check(node, LEADER_SERVICE).await.inspect_err(|_| node.is_old.store(false, Relaxed))
    }

    async fn ask(&self, node: &Node, shard: Shard) -> Result<Answer, tonic::Status> {
        let leads = self.leads(node).await?;
        if !(leads || self.check(node, "").await?) {
            return Ok(Answer::Unhealthy);
        }
        Ok(match (leads, node.may_be_of(shard)) {
            (true, true) => Answer::Leads,
            (false, true) => Answer::Follows,
            (true, false) => Answer::LeadsElsewhere,
            (false, false) => Answer::FollowsElsewhere,
        })
    }

    /// Whether some node of the shard can take calls.
    pub(crate) async fn reaches(&self, shard: Shard) -> bool {
        let likely = self.all.iter().filter(|node| node.may_be_of(shard));
        let answers = FuturesUnordered::from_iter(likely.map(|node| self.ask(node, shard)));
        answers.any(|answer| std::future::ready(answer.is_ok_and(|it| it >= Answer::Follows))).await
    }

    /// The place of the first node to give the `wanted` answer. If none does soon, the best of the
    /// others can pass calls on, or say what is wrong.
    async fn find(&self, shard: Shard, wanted: Answer) -> Result<usize, Error> {
        if self.all.len() == 1 {
            return Ok(0);
        }
        let (answers, began) = (&Mutex::new(vec![None; self.all.len()]), Instant::now());
        let asking = self.all.iter().enumerate().map(|(place, node)| {
            Box::pin(async move {
                loop {
                    match self.ask(node, shard).await {
                        Ok(answer) if answer == wanted => return place,
                        other => answers.lock()[place] = Some(other.map_err(Error::from_status)),
                    }
                    sleep(ASKING_PAUSE).await;
                }
            })
        });
        let settling = async {
            loop {
                sleep(ASKING_PAUSE).await;
                if began.elapsed() >= self.patience(&answers.lock(), shard, wanted) {
                    return best(&answers.lock());
                }
            }
        };
        tokio::select! { biased; (place, ..) = select_all(asking) => Ok(place), best = settling => best }
    }

    /// How long the search is worth, given the answers so far. The nodes of other shards are waited
    /// for only until one can stand in.
    fn patience(&self, answers: &Answers, shard: Shard, wanted: Answer) -> Duration {
        let own = answers.iter().zip(&*self.all).filter(|(_, node)| node.may_be_of(shard));
        let own = Vec::from_iter(own.map(|(answer, _)| answer.clone()));
        let has_stand_in = answers.iter().flatten().flatten().any(|it| *it > Answer::Unhealthy);
        let has_heard_enough = has_stand_in || answers.iter().all(Option::is_some);
        if has_heard_enough || own.len() == answers.len() {
            patience(&own, wanted)
        } else {
            ELECTION
        }
    }
}

fn best(answers: &Answers) -> Result<usize, Error> {
    let given =
        || answers.iter().enumerate().filter_map(|(place, it)| Some((it.clone()?.ok()?, place)));
    let best = given().map(|(answer, _)| answer).max();
    let chosen = given().filter(|(answer, _)| Some(*answer) == best).choose(&mut rand::rng());
    chosen.map(|(_, place)| place).ok_or_else(|| {
        let cause = answers.iter().find_map(|it| Some(format!(": {}", it.clone()?.err()?)));
        Error::new(
            ErrorKind::Unavailable,
            format!("no node of the cluster answers{}", cause.unwrap_or_default()),
        )
    })
}

/// How long to wait for the nodes of one shard.
fn patience(answers: &Answers, wanted: Answer) -> Duration {
    let answered = answers.iter().filter(|it| matches!(it, Some(Ok(_)))).count();
    let failed = answers.iter().filter(|it| matches!(it, Some(Err(_)))).count();
    if answers.is_empty() || answered + failed == answers.len() && failed > answered {
        Duration::ZERO
    } else if answered == answers.len() || answered > 0 && wanted == Answer::Follows {
        HANDOVER
    } else {
        ELECTION
    }
}
