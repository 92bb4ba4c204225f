//! Writers on a simulated store, which takes their transactions in any order that a test chooses.

mod calls;
mod crashes;
mod explore;
mod judge;
mod store;

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;

use crate::{Action, Definition, Edge, End, Error, Graph, Leftovers, Protocol};
use store::{Delivery, Port, World};

const DELTA: Duration = Duration::from_millis(50);
/// What an edge has before any writer comes, if it is there.
const INITIAL: &str = "initial";

/// What one writer is to do to one edge.
#[derive(Clone, Copy, Debug)]
struct Touch {
    edge: usize,
    first: End,
    verb: Verb,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verb {
    Put,
    Delete,
    Update,
}

#[derive(Clone, Debug)]
struct Case {
    protocol: Protocol,
    /// Whether the edges are there at the start.
    are_present: bool,
    writers: Vec<Vec<Touch>>,
    takes_shortcut: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Fate {
    Acknowledged,
    Aborted(crate::Rule),
    /// An edge that it was to update was not there.
    Refused,
    Unknown,
}

/// A case that is being played.
struct Run {
    case: Rc<Case>,
    world: Rc<RefCell<World>>,
    tasks: Vec<Option<Pin<Box<dyn Future<Output = ()>>>>>,
}

fn edge(number: usize) -> Edge {
    let vertex = |side: &str| Bytes::from(format!("{side}{number}"));
    Edge { source: vertex("from"), label: "knows".into(), target: vertex("to") }
}

fn definition(protocol: Protocol) -> Definition {
    Definition {
        name: "g".into(),
        number: 1,
        protocol,
        hop_delay: Duration::ZERO,
        is_dropping: false,
    }
}

/// For a port on which nothing waits.
fn now<T>(future: impl Future<Output = T>) -> T {
    match std::pin::pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(result) => result,
        Poll::Pending => panic!("it has had to wait"),
    }
}

impl Touch {
    fn value(self, writer: usize) -> Option<Bytes> {
        (self.verb != Verb::Delete).then(|| writer.to_string().into())
    }

    fn action(self, writer: usize) -> Action {
        let action = if self.verb == Verb::Update { Action::Update } else { Action::Put };
        self.value(writer).map_or(Action::Delete, action)
    }
}

impl Case {
    fn edges(&self) -> usize {
        self.writers.iter().flatten().map(|touch| touch.edge + 1).max().unwrap()
    }

    fn initial(&self) -> Option<Bytes> {
        self.are_present.then(|| INITIAL.into())
    }
}

async fn write(case: Rc<Case>, port: Port, writer: usize) {
    let (definition, touches) = (definition(case.protocol), &case.writers[writer]);
    let graph = Graph { takes_shortcut: case.takes_shortcut, ..Graph::new(&port, &definition) };
    let action = |it: &Touch| (edge(it.edge), it.action(writer));
    let mut leftovers = Leftovers::default();
    let fate = match graph.write(&Vec::from_iter(touches.iter().map(action)), &mut leftovers).await
    {
        Ok(()) => Fate::Acknowledged,
        Err(Error::Aborted { rule, .. }) => Fate::Aborted(rule),
        Err(Error::NoEdge(_)) => Fate::Refused,
        Err(Error::Store(_)) => Fate::Unknown,
        Err(other) => panic!("{other}"),
    };
    port.world.borrow_mut().answer(writer, fate);
    graph.tidy(leftovers).await;
}

impl Run {
    fn new(case: &Rc<Case>) -> Self {
        let world = Rc::new(RefCell::new(World::new(case.writers.len())));
        let mut run = Self { case: case.clone(), world, tasks: Vec::new() };
        let (port, plain) = (run.port(None), definition(Protocol::Transaction));
        let present = (0..case.edges()).filter(|_| case.are_present);
        let puts = Vec::from_iter(present.map(|it| (edge(it), Action::Put(INITIAL.into()))));
        now(Graph::new(&port, &plain).write(&puts, &mut Leftovers::default())).unwrap();
        for writer in 0..case.writers.len() {
            run.tasks.push(Some(Box::pin(write(case.clone(), run.port(Some(writer)), writer))));
            run.poll(writer);
        }
        run
    }

    /// That of a writer, or one on which every transaction happens at once.
    fn port(&self, writer: Option<usize>) -> Port {
        let touches = writer.iter().flat_map(|writer| &self.case.writers[*writer]);
        let near = touches.map(|it| crate::keys::Keys(1).pointer(&edge(it.edge), it.first));
        Port { world: self.world.clone(), writer, near: near.collect() }
    }

    /// Those that have a transaction waiting.
    fn running(&self) -> Vec<usize> {
        (0..self.tasks.len()).filter(|writer| self.tasks[*writer].is_some()).collect()
    }

    /// Deals with the writer's next transaction, and lets it go on to the one after.
    fn step(&mut self, writer: usize, delivery: Delivery) {
        self.world.borrow_mut().permit = Some(delivery);
        self.poll(writer);
    }

    fn poll(&mut self, writer: usize) {
        let cx = &mut Context::from_waker(Waker::noop());
        self.tasks[writer].take_if(|task| task.as_mut().poll(cx).is_ready());
    }

    /// What a reader finds at one end of an edge now.
    fn read(&self, number: usize, end: End) -> Option<Bytes> {
        let (port, definition) = (self.port(None), definition(self.case.protocol));
        now(Graph::new(&port, &definition).get(&edge(number), end)).unwrap()
    }
}
