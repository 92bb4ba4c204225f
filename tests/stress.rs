//! Real threads on a real engine: more workers than cores, collection and checkpoints running.

#![allow(clippy::unwrap_used)]

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, channel};
use std::sync::{Arc, Weak};

use rand::prelude::*;
use sennitdb_engine::*;

const THREADS: u64 = 8;
const COMMITS_EACH: u32 = 500;
const SEATS: usize = 3;

struct Client {
    session: Session,
    replies: Receiver<Vec<Reply>>,
}

impl Client {
    fn new(engine: &Engine) -> Self {
        let (sender, replies) = channel();
        let session = engine.session(move |batch| drop(sender.send(batch)));
        // Some clients run idle workers themselves.
        Self { session: if rand::random() { session.inline() } else { session }, replies }
    }

    fn call(&self, request: Request) -> Result<Response, Error> {
        self.session.submit([Call::new(Tag::default(), 1, request)]);
        self.replies.recv().unwrap().remove(0).result
    }

    /// Retries until `body` commits, and returns its result.
    fn transact<T>(&self, read_only: bool, mut body: impl FnMut() -> Result<T, Error>) -> T {
        for attempt in 0..100_000u64 {
            let mut begin = Begin::default();
            begin.read_only = read_only;
            self.call(Request::Begin(begin)).unwrap();
            match body().and_then(|result| self.call(Request::Commit).map(|_| result)) {
                Ok(result) => return result,
                Err(error) => assert_eq!(error.kind(), ErrorKind::Aborted, "{error}"),
            }
            std::thread::sleep(std::time::Duration::from_micros(rand::random_range(
                0..=attempt.min(50) * 20,
            )));
        }
        panic!("a transaction starves");
    }

    fn number(&self, key: &str) -> Result<i64, Error> {
        let mut read = Read::default();
        read.keys = vec![key.into()];
        let Response::Values(values) = self.call(Request::Read(read))? else { panic!() };
        Ok(values[0].as_ref().map_or(0, |value| str::from_utf8(value).unwrap().parse().unwrap()))
    }

    fn seats(&self) -> Result<Vec<Entry>, Error> {
        let mut scan = Scan::default();
        (scan.start, scan.end) = ("seat/".into(), "seat0".into());
        let Response::Page { entries, .. } = self.call(Request::Scan(scan))? else { panic!() };
        Ok(entries)
    }

    fn write(&self, mutations: impl Into<Vec<Mutation>>) -> Result<(), Error> {
        self.call(Request::Write(mutations.into())).map(drop)
    }
}

fn put(key: &str, value: i64) -> Mutation {
    Mutation::Put { key: key.into(), value: value.to_string().as_str().into() }
}

/// Returns how often it raised `x` and `y`.
fn work(client: &Client, seed: u64) -> i64 {
    let (mut random, mut raised) = (StdRng::seed_from_u64(seed), 0);
    for _ in 0..COMMITS_EACH {
        match random.random_range(0..4) {
            // Lost updates would make `x` fall short, and half a commit would part it from `y`.
            0 => {
                client.transact(false, || {
                    let x = client.number("x")?;
                    client.write([put("x", x + 1), Mutation::Add { key: "y".into(), delta: 1 }])
                });
                raised += 1;
            }
            1 => {
                let (x, y) = client
                    .transact(random.random(), || Ok((client.number("x")?, client.number("y")?)));
                assert!(
                    x == y && x >= raised,
                    "x = {x}, y = {y}, after raising them {raised} times"
                );
            }
            // A phantom would let more than `SEATS` be taken.
            _ => {
                let taken = client.transact(false, || {
                    let seats = client.seats()?;
                    let change = match seats.choose(&mut random).filter(|_| seats.len() >= SEATS) {
                        Some(seat) => Mutation::Delete { key: seat.key.clone() },
                        None => put(&format!("seat/{}", random.random::<u32>()), 1),
                    };
                    client.write([change]).map(|()| seats.len())
                });
                assert!(taken <= SEATS, "{taken} seats are taken");
            }
        }
    }
    raised
}

#[test]
fn invariants_hold_under_every_protocol_and_after_a_restart() {
    for protocol in protocols() {
        let folder = tempfile::TempDir::new().unwrap();
        let mut config = Config::durable(folder.path());
        (config.protocol, config.durability) = (protocol.name.into(), Durability::Async);
        (config.workers, config.pin_workers) = (4.try_into().unwrap(), false);
        config.checkpoint_log_bytes = 4096;

        let engine = Engine::open(&config).unwrap();
        let raised: i64 = std::thread::scope(|scope| {
            let clients = (0..THREADS).map(|seed| (Client::new(&engine), seed));
            let threads: Vec<_> =
                clients.map(|(client, seed)| scope.spawn(move || work(&client, seed))).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).sum()
        });
        println!("{}: {:?}", protocol.name, engine.status().aborts);
        drop(engine);

        let engine = Engine::open(&config).unwrap();
        let client = Client::new(&engine);
        assert_eq!(
            client.transact(true, || Ok((client.number("x")?, client.number("y")?))),
            (raised, raised)
        );
    }
}

/// With sleeping workers, the sink is called from inside `submit` while some have yet to run.
#[test]
fn a_call_from_the_sink_follows_the_batch_that_is_being_run() {
    let mut config = Config::in_memory();
    config.workers = 4.try_into().unwrap();
    let (engine, submitter) = (Engine::open(&config).unwrap(), std::thread::current().id());
    let each = |request: Request| (1..=4).map(move |it| Call::new(Tag(0, it), it, request.clone()));
    let mut inline_rounds = 0;
    while inline_rounds < 20 {
        let ((sender, replies), has_committed) = (channel(), Arc::new(AtomicBool::new(false)));
        let session = Arc::new_cyclic(|session: &Weak<Session>| {
            let (session, has_committed) = (session.clone(), has_committed.clone());
            let sink = move |batch: Vec<Reply>| {
                if std::thread::current().id() == submitter && !has_committed.swap(true, SeqCst) {
                    session.upgrade().unwrap().submit(each(Request::Commit));
                }
                batch.into_iter().for_each(|reply| drop(sender.send(reply.result)));
            };
            engine.session(sink).inline()
        });
        std::thread::sleep(std::time::Duration::from_millis(2));
        session.submit(each(Request::Begin(Begin::default())));
        let is_inline = usize::from(has_committed.load(SeqCst));
        replies.iter().take(4 + 4 * is_inline).for_each(|result| drop(result.unwrap()));
        inline_rounds += is_inline;
    }
}
