"""Graphs."""

import pytest

import sennitdb
from sennitdb import Add, Check, DeleteEdge, Edge, PutEdge, UpdateEdge


@pytest.mark.parametrize("protocol", ["transaction", "ordered", "reciprocal"])
def test_edges_are_written_read_and_paged(db, protocol):
    db.create_graph("g", protocol=protocol)
    assert db.graphs() == [sennitdb.GraphInfo("g", protocol, None, False)]
    graph = db.graph("g")
    graph.put("ann", "follows", b"\0\xff", "1")
    graph.write(*(PutEdge("ann", "likes", name) for name in "bcd"), DeleteEdge("ann", "likes", "c"))
    graph.update("ann", "likes", "d", "2")
    with pytest.raises(sennitdb.FailedPrecondition) as absent:
        graph.write(PutEdge("x", "", "y"), UpdateEdge("ann", "likes", "c", ""))
    assert absent.value.refusal.reason == "check_failed"

    assert [graph.get("ann", "likes", name) for name in "bcd"] == [b"", None, b"2"]
    assert list(graph.edges(target=b"\0\xff")) == [Edge(b"ann", b"follows", b"\0\xff", b"1")]
    first = graph.page(source="ann", label="likes", limit=1)
    rest = graph.page(source="ann", label="likes", cursor=first.cursor)
    assert ([it.target for it in first.edges + rest.edges], rest.cursor) == ([b"b", b"d"], None)
    graph.delete("ann", "likes", "b")
    assert (len(list(graph.edges())), graph.check(repair_from="source")) == (2, [])


def test_plain_keys_commit_with_the_edges(db):
    db.create_graph("g")
    graph = db.graph("g")
    graph.write(PutEdge("ann", "owns", "lamp"), Check("sold", None), Add("sold", 1))
    with pytest.raises(sennitdb.FailedPrecondition):
        graph.write(PutEdge("bob", "owns", "lamp"), Check("sold", None), Add("sold", 1))
    assert ([it.source for it in graph.edges(target="lamp")], db.get("sold")) == ([b"ann"], b"1")
    db.delete_prefix("")
    assert graph.get("ann", "owns", "lamp") == b""
    db.drop_graph("g")
    with pytest.raises(sennitdb.NotFound, match="no graph named"):
        graph.get("ann", "owns", "lamp")


def test_a_risky_protocol_warns_and_bad_arguments_are_named(db):
    with pytest.warns(UserWarning, match="longer than 70ms"):
        db.create_graph("g", protocol="delta", delta=0.07)
    assert db.graphs()[0].delta == 0.07
    for call, why in [
        (lambda: db.create_graph("h", protocol="fast"), "protocol"),
        (lambda: db.create_graph("h", delta=1), "only the protocol delta"),
        (lambda: db.graph("g").put("", "l", "t"), "must not be empty"),
        (lambda: db.graph("g").page(source=""), "must not be empty"),
        (lambda: db.graph("g").page(source="a", target="b"), "not both"),
    ]:
        with pytest.raises(sennitdb.InvalidArgument, match=why):
            call()
