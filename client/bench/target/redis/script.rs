//! Redis in its best form: a transaction is one `EVALSHA`, and all sessions share one connection.
//!
//! A key ends in its row's number in twelve digits, which is how `redis-benchmark` draws keys.

use anyhow::Result;
use redis::aio::MultiplexedConnection;
use redis::cmd;
use tonic::async_trait;

use super::pipeline::{Command, Pipeline};
use super::server::Server;
use crate::bench::connection::{Caller, Connection, Fault, Place, Procedure};
use crate::bench::target::contract::Target;
use crate::bench::target::procedural::{Procedural, Tables};
use crate::common::keyspace::Keyspace;

const ROW_DIGITS: usize = 12;

pub(crate) struct Script {
    server: Server,
    pipeline: Pipeline,
    keyspace: Keyspace,
}

impl Script {
    pub(crate) async fn open(url: &str, keyspace: &Keyspace, procedure: Procedure) -> Result<Self> {
        let server = Server::open(url, "a pipelined script", procedure.lua).await?;
        let pipeline = Pipeline::connect(server.client.get_connection_info()).await?;
        Ok(Self { server, pipeline, keyspace: keyspace.clone() })
    }
}

#[async_trait]
impl Target for Script {
    fn describe(&self) -> String {
        self.server.description.clone()
    }

    async fn connect(&self) -> Result<Box<dyn Connection>> {
        let session = Session {
            pipeline: self.pipeline.clone(),
            connection: self.server.connection.clone(),
            script: self.server.script.clone(),
            key: [self.keyspace.prefix.as_bytes(), &[0; 1 + ROW_DIGITS]].concat(),
        };
        Ok(Box::new(Procedural::new(session, &self.keyspace)))
    }

    async fn close(self: Box<Self>) -> Result<()> {
        self.server.remove(&self.keyspace.prefix).await
    }
}

struct Session {
    pipeline: Pipeline,
    /// For loading and auditing.
    connection: MultiplexedConnection,
    script: String,
    /// The run's prefix, then room for a table's letter and a row's number.
    key: Vec<u8>,
}

impl Session {
    fn key(&mut self, Place { table, mut row }: Place) -> &[u8] {
        let letter = self.key.len() - ROW_DIGITS - 1;
        self.key[letter] = table;
        for digit in self.key[letter + 1..].iter_mut().rev() {
            *digit = b'0' + (row % 10) as u8;
            row /= 10;
        }
        &self.key
    }
}

#[async_trait]
impl Caller for Session {
    async fn call(&mut self, places: &[Place], numbers: &[i64]) -> Result<Option<Vec<i64>>, Fault> {
        let mut call = Command::new(3 + places.len() + numbers.len());
        call.word(b"EVALSHA");
        call.word(self.script.as_bytes());
        call.number(places.len() as i64);
        places.iter().for_each(|place| call.word(self.key(*place)));
        numbers.iter().for_each(|number| call.number(*number));
        self.pipeline.call(call).await.map_err(Fault::Fatal)
    }
}

#[async_trait]
impl Tables for Session {
    async fn insert(&mut self, places: &[Place], numbers: &[i64]) -> Result<(), Fault> {
        let mut set = cmd("MSET");
        for (place, number) in places.iter().zip(numbers) {
            set.arg(self.key(*place)).arg(number);
        }
        Ok(set.exec_async(&mut self.connection).await?)
    }

    async fn select(&mut self, places: &[Place]) -> Result<Vec<Option<i64>>, Fault> {
        let mut get = cmd("MGET");
        for place in places {
            get.arg(self.key(*place));
        }
        Ok(get.query_async(&mut self.connection).await?)
    }
}
