//! The servers that a client knows, and the search for the one to talk to.
//!
//! Any node of a cluster takes any call, but the leader answers soonest. It is found by the standard
//! health check, so the client needs no address that it was not given.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select_all;
use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use sennitdb_proto::{LEADER_SERVICE, STALE};
use tokio::time::{Instant, sleep};
use tonic::metadata::{Ascii, MetadataValue};
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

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
}

#[derive(Clone)]
pub(crate) struct Nodes {
    pub all: Arc<[Node]>,
    pub headers: Headers,
}

/// What a node has said of itself, from the least useful to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Answer {
    Unhealthy,
    Follows,
    Leads,
}

impl Nodes {
    pub(crate) fn channel(&self, node: &Node) -> Channel {
        Channel::new(node.calls.clone(), self.headers.clone())
    }

    pub(crate) async fn for_calls(&self) -> Result<Channel, Error> {
        let wanted = if self.headers.is_stale { Answer::Follows } else { Answer::Leads };
        Ok(self.channel(self.find(wanted).await?))
    }

    pub(crate) async fn for_watches(&self) -> Result<Channel, Error> {
        Ok(Channel::new(self.find(Answer::Leads).await?.watches.clone(), self.headers.clone()))
    }

    /// Whether the node is serving `service`.
    pub(crate) async fn check(&self, node: &Node, service: &str) -> Result<bool, tonic::Status> {
        let request = HealthCheckRequest { service: service.into() };
        let reply = HealthClient::new(self.channel(node)).check(request).await?;
        Ok(reply.get_ref().status() == ServingStatus::Serving)
    }

    async fn ask(&self, node: &Node) -> Result<Answer, tonic::Status> {
        if self.check(node, LEADER_SERVICE).await? {
            return Ok(Answer::Leads);
        }
        Ok(if self.check(node, "").await? { Answer::Follows } else { Answer::Unhealthy })
    }

    /// The first node to give the `wanted` answer. If none does soon, the best of the others can pass
    /// calls on, or say what is wrong.
    async fn find(&self, wanted: Answer) -> Result<&Node, Error> {
        if let [only] = &*self.all {
            return Ok(only);
        }
        let (answers, began) = (&Mutex::new(vec![None; self.all.len()]), Instant::now());
        let asking = self.all.iter().enumerate().map(|(place, node)| {
            Box::pin(async move {
                loop {
                    match self.ask(node).await {
                        Ok(answer) if answer == wanted => return node,
                        other => answers.lock()[place] = Some(other.map_err(Error::from_status)),
                    }
                    sleep(ASKING_PAUSE).await;
                }
            })
        });
        let settling = async {
            loop {
                sleep(ASKING_PAUSE).await;
                if began.elapsed() >= patience(&answers.lock(), wanted) {
                    return self.best(&answers.lock());
                }
            }
        };
        tokio::select! { biased; (node, ..) = select_all(asking) => Ok(node), best = settling => best }
    }

    fn best(&self, answers: &[Option<Result<Answer, Error>>]) -> Result<&Node, Error> {
        let given = || {
            answers.iter().zip(&*self.all).filter_map(|(it, node)| Some((it.clone()?.ok()?, node)))
        };
        let best = given().map(|(answer, _)| answer).max();
        let chosen = given().filter(|(answer, _)| Some(*answer) == best).choose(&mut rand::rng());
        chosen.map(|(_, node)| node).ok_or_else(|| {
            let cause = answers.iter().find_map(|it| Some(format!(": {}", it.clone()?.err()?)));
            Error::new(
                ErrorKind::Unavailable,
                format!("no node of the cluster answers{}", cause.unwrap_or_default()),
            )
        })
    }
}

/// How long the search is worth, given the answers so far.
fn patience(answers: &[Option<Result<Answer, Error>>], wanted: Answer) -> Duration {
    let answered = answers.iter().filter(|it| matches!(it, Some(Ok(_)))).count();
    let failed = answers.iter().filter(|it| matches!(it, Some(Err(_)))).count();
    if answered + failed == answers.len() && failed > answered {
        Duration::ZERO
    } else if answered == answers.len() || answered > 0 && wanted == Answer::Follows {
        HANDOVER
    } else {
        ELECTION
    }
}
