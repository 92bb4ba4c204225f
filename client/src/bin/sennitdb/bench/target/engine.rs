//! The engine in this process: the same workers, protocol and log, with no network in between.

use std::sync::Arc;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use parking_lot::Mutex;
use sennitdb_engine::{
    Begin, Blob, Call, Engine, Error, Mutation, Read, Reply, Request, Response, Tag,
};
use tempfile::TempDir;
use tokio::sync::{mpsc, oneshot};
use tonic::async_trait;

use super::{Access, Connection, Fault, Target, private};
use crate::bench::Args;

/// In the second word of a tag, marks the call whose reply a connection waits for.
const LAST: u64 = 1;
const BATCH_CALLS: usize = 1024;

/// For each connection, who waits for its pipeline, and the first error in it so far.
type Waiters = Arc<Mutex<Vec<(Option<oneshot::Sender<Result<Response, Error>>>, Option<Error>)>>>;

pub(super) struct Embedded {
    engine: Engine,
    calls: mpsc::UnboundedSender<Call>,
    waiters: Waiters,
    folder: TempDir,
}

impl Embedded {
    pub(super) fn open(args: &Args) -> Result<Self> {
        let (config, folder) = private::configure(args)?;
        let engine = Engine::open(&config)?;
        let (calls, mut queued) = mpsc::unbounded_channel();
        let (replies, mut answered) = mpsc::unbounded_channel();
        let session = engine.session(move |batch| drop(replies.send(batch)));
        // Calls and replies cross between threads in batches, as they do in the server.
        tokio::spawn(async move {
            let mut batch = Vec::new();
            while queued.recv_many(&mut batch, BATCH_CALLS).await > 0 {
                session.submit(batch.drain(..));
            }
        });
        let waiters = Waiters::default();
        let to_answer = waiters.clone();
        tokio::spawn(async move {
            while let Some(batch) = answered.recv().await {
                answer(&to_answer, batch);
            }
        });
        Ok(Self { engine, calls, waiters, folder })
    }
}

fn answer(waiters: &Waiters, replies: Vec<Reply>) {
    let mut waiters = waiters.lock();
    for Reply { tag: Tag(connection, position), result, .. } in replies {
        let Some((waiter, first_error)) = waiters.get_mut(connection as usize) else { continue };
        let result = first_error.take().map_or(result, Err);
        match waiter.take_if(|_| position == LAST) {
            Some(waiter) => drop(waiter.send(result)),
            None => *first_error = result.err(),
        }
    }
}

#[async_trait]
impl Target for Embedded {
    fn describe(&self) -> String {
        let config = self.engine.config();
        format!(
            "the SennitDB engine ({}, durability {})",
            config.protocol,
            config.durability.name()
        )
    }

    async fn connect(&self) -> Result<Box<dyn Connection>> {
        let index = {
            let mut waiters = self.waiters.lock();
            waiters.push((None, None));
            waiters.len() - 1
        };
        let (calls, waiters) = (self.calls.clone(), self.waiters.clone());
        Ok(Box::new(Direct { index, calls, waiters, unsent: Vec::new() }))
    }

    async fn close(self: Box<Self>) -> Result<()> {
        self.engine.shut_down()?;
        Ok(self.folder.close()?)
    }
}

struct Direct {
    index: usize,
    calls: mpsc::UnboundedSender<Call>,
    waiters: Waiters,
    unsent: Vec<Request>,
}

impl Direct {
    async fn call(&mut self, last: Request) -> Result<Response, Fault> {
        let (waiter, reply) = oneshot::channel();
        self.waiters.lock()[self.index].0 = Some(waiter);
        let connection = self.index as u64;
        for (request, position) in
            self.unsent.drain(..).map(|request| (request, 0)).chain([(last, LAST)])
        {
            // If the engine has gone, the reply below says so.
            let _ = self.calls.send(Call::new(Tag(connection, position), connection + 1, request));
        }
        let result = reply.await.map_err(|_| Fault::Fatal(anyhow!("the engine has stopped")))?;
        result.map_err(|error| Fault::new(error.conflict().map(|conflict| conflict.rule), &error))
    }
}

#[async_trait]
impl Connection for Direct {
    fn begin(&mut self, access: Access) {
        let mut begin = Begin::default();
        begin.read_only = access == Access::ReadOnly;
        self.unsent.push(Request::Begin(begin));
    }

    async fn read(&mut self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Fault> {
        let mut read = Read::default();
        read.keys = keys.iter().map(|key| Blob::new(key)).collect();
        match self.call(Request::Read(read)).await? {
            Response::Values(values) => {
                Ok(values.iter().map(|v| v.as_deref().map(Bytes::copy_from_slice)).collect())
            }
            other => Err(Fault::Fatal(anyhow!("a read was answered with {other:?}"))),
        }
    }

    fn put(&mut self, key: Bytes, value: Bytes) {
        let put = Mutation::Put { key: Blob::new(&key), value: Blob::new(&value) };
        match self.unsent.last_mut() {
            Some(Request::Write(mutations)) => mutations.push(put),
            _ => self.unsent.push(Request::Write(vec![put])),
        }
    }

    async fn commit(&mut self) -> Result<(), Fault> {
        self.call(Request::Commit).await.map(drop)
    }

    async fn rollback(&mut self) -> Result<(), Fault> {
        self.unsent.clear();
        self.call(Request::Abort).await.map(drop)
    }
}
