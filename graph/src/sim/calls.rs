//! What each call does when nothing else is going on.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;

use super::store::{Delivery, Port, World};
use super::{Case, DELTA, Fate, Run, Touch, Verb, definition, edge, now};
use crate::keys::Keys;
use crate::pointer::WriterId;
use crate::{Action, Edge, End, Error, Graph, Leftovers, Listing, Protocol, Rule, catalog};

const PROTOCOLS: [Protocol; 5] = {
    use Protocol::*;
    [Transaction, Ordered, Reciprocal, Delta(DELTA), None]
};

fn port() -> Port {
    Port { world: Rc::new(RefCell::new(World::new(0))), writer: None, near: Vec::new() }
}

fn named(text: &'static str) -> Edge {
    let [source, label, target] = [0, 1, 2].map(|at| text.split(' ').nth(at).unwrap().into());
    Edge { source, label, target }
}

fn put(value: &'static str) -> Action {
    Action::Put(value.into())
}

fn write(graph: &Graph<Port>, actions: &[(Edge, Action)]) -> Result<(), Error> {
    let mut leftovers = Leftovers::default();
    let result = now(graph.write(actions, &mut leftovers));
    now(graph.tidy(leftovers));
    result
}

/// All pages, of two rows each.
fn listed(
    graph: &Graph<Port>,
    vertex: &'static str,
    end: End,
    label: Option<&'static str>,
) -> String {
    let (vertex, label) = ((!vertex.is_empty()).then(|| vertex.into()), label.map(Bytes::from));
    let (mut listing, mut shown) =
        (Listing { vertex, end, label, limit: 2, cursor: Bytes::new() }, Vec::new());
    loop {
        let page = now(graph.list(&listing)).unwrap();
        let show = |(it, value): (Edge, Bytes)| [it.source, it.label, it.target, value].concat();
        shown.extend(page.edges.into_iter().map(show));
        listing.cursor = page.cursor;
        if listing.cursor.is_empty() {
            return String::from_utf8(shown.join(&b' ')).unwrap();
        }
    }
}

#[test]
fn edges_are_put_updated_deleted_and_listed_under_every_protocol() {
    for protocol in PROTOCOLS {
        let (port, definition) = (port(), definition(protocol));
        let graph = Graph::new(&port, &definition);
        let edges = ["a > b", "a > c", "a = b", "c > b", "a > a", "ab > b"].map(named);
        write(&graph, &edges.clone().map(|edge| (edge, put("1")))).unwrap();
        let update = Action::Update("2".into());
        write(&graph, &[(named("a > b"), update.clone()), (named("a > c"), Action::Delete)])
            .unwrap();
        assert_eq!(listed(&graph, "a", End::Source, None), "a=b1 a>a1 a>b2");
        assert_eq!(listed(&graph, "b", End::Target, Some(">")), "a>b2 ab>b1 c>b1");
        assert_eq!(listed(&graph, "", End::Source, Some(">")), "a>a1 a>b2 ab>b1 c>b1");

        let absent = write(&graph, &[(named("x > y"), put("")), (named("a > c"), update.clone())]);
        assert_eq!(
            absent.unwrap_err().to_string(),
            r#"there is no edge ">" from "a" to "c" to update"#
        );
        let deleted =
            write(&graph, &[(named("a > b"), Action::Delete), (named("a > b"), update.clone())]);
        assert!(matches!(deleted, Err(Error::NoEdge(_))));
        write(&graph, &[(named("n > m"), put("")), (named("n > m"), update)]).unwrap();
        let values =
            ["x > y", "a > b", "n > m"].map(|it| now(graph.get(&named(it), End::Target)).unwrap());
        assert_eq!(values, [None, Some("2".into()), Some("2".into())]);

        let all = edges.into_iter().chain([named("n > m")]);
        write(&graph, &Vec::from_iter(all.map(|edge| (edge, Action::Delete)))).unwrap();
        assert!(port.world.borrow().rows.is_empty(), "{protocol:?}");
    }
}

#[test]
fn what_is_over_a_limit_is_refused_with_the_limit() {
    let (port, definition) = (port(), definition(Protocol::Ordered));
    let (graph, long) = (Graph::new(&port, &definition), |bytes| Bytes::from(vec![0; bytes]));
    let largest = Edge { source: long(1024), label: long(1024), target: long(1024) };
    write(&graph, &[(largest.clone(), Action::Put(long(64 << 10)))]).unwrap();
    for (actions, why) in [
        (vec![(Edge { source: long(0), ..edge(0) }, put(""))], "must not be empty"),
        (vec![(Edge { target: long(1025), ..edge(0) }, put(""))], "over the limit of 1024"),
        (vec![(Edge { label: long(1025), ..edge(0) }, put(""))], "a label of 1025 bytes"),
        (vec![(largest, Action::Put(long(65537)))], "over the limit of 65536"),
        ((0..101).map(|it| (edge(it), put(""))).collect(), "limit of 100 for one call"),
    ] {
        assert!(write(&graph, &actions).unwrap_err().to_string().contains(why), "{why}");
    }
    assert_eq!(port.world.borrow().rows.len(), 2);
}

#[test]
fn a_check_finds_each_kind_of_half_edge_once_and_repairs_from_the_trusted_end() {
    for (trusted, repaired) in [(End::Source, "a>b1 c>d1"), (End::Target, "a>b2 e>f1")] {
        let (port, definition) = (port(), definition(Protocol::None));
        let (graph, key) =
            (Graph::new(&port, &definition), |it, end| Keys(1).pointer(&named(it), end));
        write(&graph, &["a > b", "c > d", "e > f"].map(|it| (named(it), put("1")))).unwrap();
        write(&graph, &[(named("g > h"), put("2"))]).unwrap();
        let rows = |change: &dyn Fn(&mut World)| change(&mut port.world.borrow_mut());
        rows(&|world| {
            let other = world.rows.remove(&key("g > h", End::Source)).unwrap();
            world.rows.insert(key("a > b", End::Target), other);
            for (it, end) in
                [("g > h", End::Target), ("c > d", End::Target), ("e > f", End::Source)]
            {
                world.rows.remove(&key(it, end));
            }
        });
        let found = now(graph.check(b"", None)).unwrap();
        let ends =
            found.half_corrupted.iter().map(|it| format!("{:?} {:?}", it.at_source, it.at_target));
        let expected = [r#"Some(b"1") Some(b"2")"#, r#"Some(b"1") None"#, r#"None Some(b"1")"#];
        assert_eq!((found.edges, Vec::from_iter(ends)), (3, expected.map(String::from).into()));
        assert_eq!(
            now(graph.check(b"", Some(trusted))).unwrap().half_corrupted,
            found.half_corrupted
        );
        assert_eq!(now(graph.check(b"", None)).unwrap().half_corrupted, []);
        assert_eq!(End::BOTH.map(|end| listed(&graph, "", end, None)), [repaired; 2]);
    }
}

#[test]
fn a_dropped_graph_leaves_nothing_and_spares_the_others() {
    let port = port();
    let create = |name| now(catalog::create(&port, name, Protocol::Transaction, Duration::ZERO));
    let [kept, dropped] = ["kept", "dropped"].map(|name| create(name).unwrap());
    write(&Graph::new(&port, &kept), &[(edge(0), put(""))]).unwrap();
    let before = port.world.borrow().rows.len() - 1;
    write(&Graph::new(&port, &dropped), &Vec::from_iter((0..1500).map(|it| (edge(it), put("")))))
        .unwrap();
    assert!(matches!(create("dropped"), Err(Error::Exists(_))));
    let closed = now(catalog::close(&port, "dropped")).unwrap();
    assert!(matches!(create("dropped"), Err(Error::Dropping(_))));
    assert!(matches!(now(catalog::find(&port, "dropped")), Err(Error::NoGraph(_))));
    now(catalog::purge(&port, &closed))
        .and_then(|()| now(catalog::release(&port, &closed)))
        .unwrap();
    assert_eq!(port.world.borrow().rows.len(), before);

    let again = create("dropped").unwrap();
    now(catalog::release(&port, &closed)).unwrap();
    assert_eq!(now(catalog::list(&port, "")).unwrap(), (vec![again, kept], false));
}

fn on_one_edge(protocol: Protocol, writers: usize) -> Run {
    let writers = vec![vec![Touch { edge: 0, first: End::Source, verb: Verb::Put }]; writers];
    Run::new(&Rc::new(Case { protocol, are_present: false, writers, takes_shortcut: false }))
}

fn finish(run: &mut Run, writer: usize) -> Option<Fate> {
    while run.tasks[writer].is_some() {
        run.step(writer, Delivery::Sound);
    }
    run.world.borrow().writers[writer].fate
}

#[test]
fn a_writer_that_dies_between_the_ends_holds_up_others_only_for_a_while() {
    for (protocol, rule) in
        [(Protocol::Reciprocal, Rule::Collision), (PROTOCOLS[3], Rule::OutOfSequence)]
    {
        let mut run = on_one_edge(protocol, 4);
        run.step(0, Delivery::Sound);
        assert_eq!(finish(&mut run, 1), Some(Fate::Aborted(rule)));
        run.world.borrow_mut().pass(Duration::from_secs(5));
        assert_eq!(
            [2, 3].map(|it| finish(&mut run, it).unwrap()),
            [Fate::Aborted(rule), Fate::Acknowledged]
        );
        // It was not dead after all.
        assert_eq!(finish(&mut run, 0), Some(Fate::Aborted(Rule::Abandoned)));
        assert_eq!((run.judge(), run.world.borrow().rows.len()), (None, 2));
    }
}

#[test]
fn a_reader_gets_a_value_that_held_while_it_read_whatever_comes_between_its_lookups() {
    for (schedule, end) in (0..1 << 9).flat_map(|it| End::BOTH.map(|end| (it, end))) {
        let mut run = on_one_edge(Protocol::Reciprocal, 2);
        let (port, (tell, told)) = (run.port(Some(1)), std::sync::mpsc::channel());
        run.tasks[1] = Some(Box::pin(async move {
            let found =
                Graph::new(&port, &definition(Protocol::Reciprocal)).get(&edge(0), end).await;
            tell.send(found.unwrap()).unwrap();
        }));
        let mut held = Vec::new();
        for who in (0..9).map(|turn| schedule >> turn & 1).chain([1; 3]) {
            if run.tasks[1].is_some() && run.tasks[who].is_some() {
                held.extend((who == 1).then(|| run.read(0, end)));
                run.step(who, Delivery::Sound);
            }
        }
        assert!(held.contains(&told.try_recv().unwrap()), "{schedule:b}, {end:?}");
    }
}

#[test]
fn a_call_whose_hop_delays_would_have_it_taken_for_dead_is_refused() {
    let hop_delay = Duration::from_secs(1);
    let (port, slow) = (port(), crate::Definition { hop_delay, ..definition(Protocol::Ordered) });
    let puts = [0, 1, 2].map(|number| (edge(number), put("1")));
    write(&Graph::new(&port, &slow), &puts[..2]).unwrap();
    let refusal = write(&Graph::new(&port, &slow), &puts).unwrap_err();
    assert_eq!(refusal.to_string(), "the hop delays of one call may add up to 2s");
}

#[test]
fn a_hit_that_cannot_be_reviewed_keeps_no_other_on_the_list() {
    let mut run = on_one_edge(Protocol::Ordered, 1);
    let writers = [1, 2, 3].map(|number| WriterId { number, vertex: "a".into(), began_ms: 0 });
    let (port, ordered) = (run.port(None), definition(Protocol::Ordered));
    let graph = Graph::new(&port, &ordered);
    let hits = now(graph.arbitrate(&writers[2], &writers[..2])).unwrap().unwrap();
    let reviewer = run.port(Some(0));
    run.tasks[0] = Some(Box::pin(async move {
        let ordered = definition(Protocol::Ordered);
        Graph::new(&reviewer, &ordered).review_hits(&hits).await.unwrap_err();
    }));
    run.step(0, Delivery::Lost);
    finish(&mut run, 0);
    assert_eq!(now(graph.hits()).unwrap(), writers[..1]);
}

#[test]
fn a_pointer_takes_only_so_many_provisional_updates() {
    let mut run = on_one_edge(Protocol::Reciprocal, 17);
    (0..16).for_each(|writer| run.step(writer, Delivery::Sound));
    assert_eq!(finish(&mut run, 16), Some(Fate::Aborted(Rule::Crowded)));
    (0..16).for_each(|writer| run.step(writer, Delivery::Sound));
    assert!((0..16).all(|writer| finish(&mut run, writer) == Some(Fate::Acknowledged)));
}

/// The rows of a graph as the first release with graphs wrote them. One writer has died after its commit,
/// with one pointer still provisional, and another before its commit, and is on the hit list.
#[test]
fn the_stored_form_of_version_1_is_read() {
    let port = port();
    let rows: [(&[u8], &[u8]); 7] = [
        (b"\xffgraph\0a\0\0\0\0\0\0\0\x07", b"\x0a\x0c\x09\x09\0\0\0\0\0\0\0\x12\x01c"),
        (b"\xffgraph\0cg", b"\x09\x07\0\0\0\0\0\0\0\x10\x03\x18\xd0\x86\x03\x20\x02"),
        (b"\xffgraph\0v\0\0\0\0\0\0\0\x07a\0\xff\0\x01o>\0\x01b", b"\x0a\x03new\x11\x08\0\0\0\0\0\0\0\x20\x05"),
        (
            b"\xffgraph\0v\0\0\0\0\0\0\0\x07a\0\xff\0\x01w\0\0\0\0\0\0\0\x08",
            b"\x08\x01\x12\x1a\xffgraph\0v\0\0\0\0\0\0\0\x07a\0\xff\0\x01o>\0\x01b",
        ),
        (
            b"\xffgraph\0v\0\0\0\0\0\0\0\x07b\0\x01i>\0\x01a\0",
            b"\x0a\x03old\x1a\x16\x0a\x0d\x09\x08\0\0\0\0\0\0\0\x12\x02a\0\x10\x02\x1a\x03new\x28\x05",
        ),
        (b"\xffgraph\0v\0\0\0\0\0\0\0\x07c\0\x01o\0\x01d", b"\x1a\x12\x0a\x0c\x09\x09\0\0\0\0\0\0\0\x12\x01c\x10\x01\x1a\0"),
        (
            b"\xffgraph\0v\0\0\0\0\0\0\0\x07c\0\x01w\0\0\0\0\0\0\0\x09",
            b"\x12\x17\xffgraph\0v\0\0\0\0\0\0\0\x07c\0\x01o\0\x01d",
        ),
    ];
    port.world.borrow_mut().rows.extend(rows.map(|(key, row)| (key.into(), row.into())));
    let definition = now(catalog::find(&port, "g")).unwrap();
    assert_eq!((definition.protocol, definition.hop_delay.as_micros()), (PROTOCOLS[3], 2));
    let graph = Graph::new(&port, &definition);
    assert_eq!(now(graph.hits()).unwrap()[0].number, 9);
    assert_eq!(End::BOTH.map(|end| listed(&graph, "", end, None)), ["a\0>bnew"; 2]);
    port.world.borrow_mut().pass(Duration::from_secs(5));
    assert_eq!(now(graph.check(b"", None)).unwrap().settled, 2);
    assert_eq!(End::BOTH.map(|end| listed(&graph, "", end, None)), ["a\0>bnew"; 2]);
    assert_eq!(port.world.borrow().rows.len(), 3);
}
