//! Redis in its best form: a transaction is one `EVALSHA`, and all sessions share one connection.
//!
//! The calls that are waiting go out in one write, and Redis flushes its log once for all of them.
//! A key ends in its row's number in twelve digits, which is how `redis-benchmark` draws keys.

use anyhow::Result;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, Value, cmd};
use tonic::async_trait;

use super::server::Server;
use crate::bench::connection::{Caller, Connection, Fault, Place, Procedure, malformed};
use crate::bench::target::contract::Target;
use crate::bench::target::procedural::{Procedural, Tables};
use crate::common::keyspace::Keyspace;

const ROW_DIGITS: usize = 12;
/// Room for the largest call, so that building one does not reallocate.
const CALL_ARGUMENTS: usize = 8;
const CALL_BYTES: usize = 128;

pub(crate) struct Script {
    server: Server,
    keyspace: Keyspace,
}

impl Script {
    pub(crate) async fn open(url: &str, keyspace: &Keyspace, procedure: Procedure) -> Result<Self> {
        let server = Server::open(url, "a pipelined script", procedure.lua).await?;
        Ok(Self { server, keyspace: keyspace.clone() })
    }
}

#[async_trait]
impl Target for Script {
    fn describe(&self) -> String {
        self.server.description.clone()
    }

    async fn connect(&self) -> Result<Box<dyn Connection>> {
        let pipeline = Pipeline {
            connection: self.server.connection.clone(),
            script: self.server.script.clone(),
            key: [self.keyspace.prefix.as_bytes(), &[0; 1 + ROW_DIGITS]].concat(),
        };
        Ok(Box::new(Procedural::new(pipeline, &self.keyspace)))
    }

    async fn close(self: Box<Self>) -> Result<()> {
        self.server.remove(&self.keyspace.prefix).await
    }
}

struct Pipeline {
    connection: MultiplexedConnection,
    script: String,
    /// The run's prefix, then room for a table's letter and a row's number.
    key: Vec<u8>,
}

impl Pipeline {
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
impl Caller for Pipeline {
    async fn call(&mut self, places: &[Place], numbers: &[i64]) -> Result<Option<Vec<i64>>, Fault> {
        let mut call = Cmd::with_capacity(CALL_ARGUMENTS, CALL_BYTES);
        call.arg("EVALSHA").arg(&self.script).arg(places.len());
        for place in places {
            call.arg(self.key(*place));
        }
        let number =
            |value| if let Value::Int(number) = value { Ok(number) } else { Err(malformed()) };
        match call.arg(numbers).query_async(&mut self.connection).await? {
            Value::Nil => Ok(None),
            Value::Array(values) => {
                values.into_iter().map(number).collect::<Result<_, _>>().map(Some)
            }
            value => Ok(Some(vec![number(value)?])),
        }
    }
}

#[async_trait]
impl Tables for Pipeline {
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
