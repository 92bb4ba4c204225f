//! An empty server: the `Session` stream in front of a hash map, with no isolation and no log. It
//! shows what gRPC and the client cost by themselves. Its audit fails whenever two sessions meet.

use std::collections::HashMap;
use std::sync::Arc;
use std::task::Poll;

use anyhow::Result;
use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use sennitdb_client::{Client, Isolation};
use sennitdb_proto::v1::database_server::{Database, DatabaseServer};
use sennitdb_proto::v1::*;
use tonic::codegen::BoxStream;
use tonic::transport::server::{Server, TcpIncoming};
use tonic::{Request, Response, Status, Streaming, async_trait};

use crate::bench::connection::Connection;
use crate::bench::target::contract::Target;
use crate::bench::target::server::Streamed;
use crate::common::private::Background;

const WAVE_CALLS: usize = 32;

type Map = HashMap<Box<[u8]>, Bytes, ahash::RandomState>;
type Answer<T> = Result<Response<T>, Status>;

pub(super) struct Empty {
    client: Client,
    _runtime: Background,
}

impl Empty {
    pub(super) async fn open() -> Result<Self> {
        let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
        listener.set_nonblocking(true)?;
        let (address, runtime) = (listener.local_addr()?.to_string(), Background::start(1)?);
        runtime.spawn(async {
            let incoming = TcpIncoming::from(tokio::net::TcpListener::from_std(listener)?)
                .with_nodelay(Some(true));
            anyhow::Ok(
                Server::builder()
                    .serve_with_incoming(DatabaseServer::new(Service::default()), incoming)
                    .await?,
            )
        });
        Ok(Self { client: Client::connect(&address).await?, _runtime: runtime })
    }
}

#[async_trait]
impl Target for Empty {
    fn describe(&self) -> String {
        "an empty server (no isolation, no log, one Session stream)".into()
    }

    async fn connect(&self) -> Result<Box<dyn Connection>> {
        Ok(Box::new(Streamed::new(self.client.clone(), Isolation::Serializable)))
    }

    async fn close(self: Box<Self>) -> Result<()> {
        Ok(())
    }
}

#[derive(Default)]
struct Service(Arc<Mutex<Map>>);

fn run(map: &mut Map, Call { call_id, quiet, request }: Call) -> Option<Reply> {
    let response = match request? {
        call::Request::Read(read) => {
            let values =
                read.keys.iter().map(|key| Value { value: map.get(&**key).cloned(), ttl_ms: 0 });
            reply::Response::Read(ReadResponse { values: values.collect() })
        }
        call::Request::Write(write) => {
            for mutation in write.mutations {
                if let Some(mutation::Kind::Put(put)) = mutation.kind {
                    map.insert(put.key[..].into(), Bytes::copy_from_slice(&put.value));
                }
            }
            reply::Response::Write(WriteResponse::default())
        }
        _ => reply::Response::Commit(CommitResponse::default()),
    };
    (!quiet).then_some(Reply { call_id, response: Some(response) })
}

/// Cuts a batch into waves with pauses between them, as the real server does.
fn waves(batch: SessionRequest) -> impl Stream<Item = Result<Vec<Call>, Status>> {
    stream::unfold((batch.calls, false), async |(mut calls, is_later)| {
        for _ in 0..2 * usize::from(is_later && !calls.is_empty()) {
            pause().await;
        }
        let end = (WAVE_CALLS..calls.len().saturating_sub(WAVE_CALLS / 2))
            .find(|end| !calls[end - 1].quiet);
        let rest = calls.split_off(end.unwrap_or(calls.len()));
        (!calls.is_empty()).then_some((Ok(calls), (rest, true)))
    })
}

/// Is pending once. Unlike tokio's own, it does not wait for the runtime to poll its sockets.
async fn pause() {
    let mut has_paused = false;
    std::future::poll_fn(|cx| {
        if std::mem::replace(&mut has_paused, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

fn only_streams<T>() -> Answer<T> {
    Err(Status::unimplemented("the empty server has only the Session stream"))
}

#[async_trait]
impl Database for Service {
    type SessionStream = BoxStream<SessionResponse>;

    async fn session(
        &self,
        request: Request<Streaming<SessionRequest>>,
    ) -> Answer<Self::SessionStream> {
        let map = self.0.clone();
        let answer = move |calls: Vec<Call>| {
            let mut map = map.lock();
            let replies = calls.into_iter().filter_map(|call| run(&mut map, call));
            SessionResponse { replies: replies.collect() }
        };
        let waves = request.into_inner().map_ok(waves).try_flatten();
        Ok(Response::new(waves.map_ok(answer).boxed()))
    }

    async fn begin(&self, _: Request<BeginRequest>) -> Answer<BeginResponse> {
        only_streams()
    }

    async fn read(&self, _: Request<ReadRequest>) -> Answer<ReadResponse> {
        only_streams()
    }

    async fn write(&self, _: Request<WriteRequest>) -> Answer<WriteResponse> {
        only_streams()
    }

    async fn scan(&self, _: Request<ScanRequest>) -> Answer<ScanResponse> {
        only_streams()
    }

    async fn commit(&self, _: Request<CommitRequest>) -> Answer<CommitResponse> {
        only_streams()
    }

    async fn abort(&self, _: Request<AbortRequest>) -> Answer<AbortResponse> {
        only_streams()
    }
}
