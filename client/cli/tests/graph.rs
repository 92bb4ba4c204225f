//! `sennitdb graph`.

use std::time::Duration;

use sennitdb_client::{EdgeProtocol, EdgeWrites, GraphOptions};
use serde_json::{Value, json};

use crate::desk::{Desk, saved_forms};
use crate::support::program::succeed;
use crate::support::shards::{Shards, eventually};

impl Desk {
    async fn prints(&self, line: &str, expected: &str) {
        assert_eq!(self.run(line).await, (0, expected.into(), String::new()), "{line}");
    }

    async fn refuses(&self, line: &str, code: i32, why: &str) {
        let (found, _, errors) = self.run(line).await;
        assert!(found == code && errors.contains(why), "{line}: {found}, {errors}");
    }

    /// Imports into a new graph, and returns its edges and the notes.
    async fn import_edges(&self, bytes: &[u8], flags: &str) -> (i32, String, String) {
        let name = format!("g{}", self.client.graphs().await.unwrap().len());
        self.client.create_graph(&name, &GraphOptions::default()).await.unwrap();
        std::fs::write(self.folder.path().join("in"), bytes).unwrap();
        let (code, _, errors) = self.run(&format!("graph import {name} @/in {flags}")).await;
        (code, self.run(&format!("graph edges {name}")).await.1.replace('\t', "|"), errors)
    }
}

#[tokio::test]
async fn edges_are_written_read_and_listed() {
    let desk = Desk::new().await;
    desk.prints("graph create g", "").await;
    for edge in
        ["ann follows bob 1", "ann likes bob", "cy follows bob -3", r"a\x00 follows bob \xff\n -e"]
    {
        desk.prints(&format!("graph put g {edge}"), "").await;
    }
    desk.prints("graph update g ann follows bob 2", "").await;
    desk.prints("graph get g ann follows bob", "2").await;
    desk.prints("graph out g ann", "ann\tfollows\tbob\t2\nann\tlikes\tbob\t\n").await;
    desk.prints(
        "graph in g bob --label follows --limit 2",
        "a\\x00\tfollows\tbob\t\\xff\\n\nann\tfollows\tbob\t2\n",
    )
    .await;
    let first: Value =
        serde_json::from_str(&desk.run("graph edges g --limit 1 --json").await.1).unwrap();
    assert_eq!(
        first,
        json!({"source": "a\0", "label": "follows", "target": "bob", "value_base64": "/wo="})
    );
    desk.refuses("graph put g ann follows --json", 2, "unexpected argument").await;
    desk.refuses("graph out g --jsno", 2, "unexpected argument").await;
    desk.prints(r"delete -e --prefix \xff", "deleted 0 keys\n").await;
    let (_, exported, _) = desk.run("graph edges g --json").await;
    let (_, copied, _) = desk.import_edges(exported.as_bytes(), "").await;
    assert_eq!(copied, desk.run("graph edges g").await.1.replace('\t', "|"));
    desk.prints("graph drop g1", "").await;
    desk.prints("graph delete g ann follows bob", "").await;
    desk.refuses("graph get g ann follows bob", 1, "no such edge").await;
    desk.refuses("graph update g ann follows bob 3", 1, "no edge \"follows\" from \"ann\"").await;
    desk.refuses("graph put h a b c", 2, "no graph named \"h\"").await;
    desk.refuses("graph create g", 2, "already a graph").await;
    desk.refuses("graph create h --delta 5ms", 2, "--delta needs --edge-protocol delta").await;
    desk.refuses("graph create h --edge-protocol delta --delta 1h", 2, "from 1ms to 2s").await;
    desk.refuses("graph create h --edge-protocol delta --delta 70ms", 0, "longer than 70ms").await;
    let listed: Value = serde_json::from_str(&desk.run("graph list --json").await.1).unwrap();
    assert_eq!(
        listed[1],
        json!({"name": "h", "edge_protocol": "delta", "delta_ms": 70, "state": "ready"})
    );

    desk.prints("put plain 1", "").await;
    let (code, exported, notes) = desk.run("export").await;
    assert!(
        code == 0 && exported.lines().count() == 1 && notes.contains("graphs are left out"),
        "{notes}"
    );
    desk.prints("graph drop g", "").await;
    desk.prints("count", "2\n").await;
}

#[tokio::test]
async fn an_edge_list_is_read_however_it_was_saved() {
    let desk = Desk::new().await;
    let (text, edges) = (
        "Target;Value;Source;Label\nbob;\"1;2\";Zoë;likes\ncy;;Zoë;\n",
        "Zoë||cy|\nZoë|likes|bob|1;2\n",
    );
    for form in saved_forms(text) {
        let (code, found, errors) = desk.import_edges(&form, "").await;
        assert_eq!((code, &*found), (0, edges), "{}: {errors}", form.escape_ascii());
    }
    for (text, flags, edges, note) in [
        (
            "From,To,weight\na,b,7\n",
            "--source-column from --target-column to --label x",
            "a|x|b|\n",
            "\"weight\" is left out",
        ),
        (
            "1\t2\tk\n1\t2\tk\n",
            "--no-header --label-column 3",
            "1|k|2|\n",
            "line 2 repeats the edge",
        ),
        ("source,target\na,b\n", "--no-header", "a||b|\nsource||target|\n", "looks like a header"),
        ("source,target,label\na,b\n", "", "a||b|\n", "line 2 lacks cells"),
        ("source,target,label\na,b, c\n", "", "a| c|b|\n", "spaces around a cell"),
        ("source,target\na,b\n", "--check", "", ""),
        ("source,target,label\na,b,c\n", "--value-column label", "a||b|c\n", ""),
        ("source,target,value\na,b,c\n", "--label-column value", "a|c|b|\n", ""),
        ("source,target,Type,Weight\na,b,c,\n", "", "a||b|\n", "\"Type\", \"Weight\" are left out"),
        (r#"[{"from":"a","target":7,"label":"c"}]"#, "--source-column from", "a|c|7|\n", ""),
        (r#"{"source":"a","target":"b","label":"c"}"#, "--value-column label", "a||b|c\n", ""),
        ("a,b,c\n", "--no-header --target-column 3", "a||c|\n", "column 2 is left out"),
    ] {
        let (code, found, errors) = desk.import_edges(text.as_bytes(), flags).await;
        assert!(code == 0 && found == edges && errors.contains(note), "{text}: {found}{errors}");
    }
    let long = format!("source,target\n{}a,{}\n", "a,b\n".repeat(600), "b".repeat(1025));
    for (text, flags, why) in [
        ("source,target\na,b\nc,\n", "", "line 3: the target is empty"),
        (&long, "", "line 602: a vertex's name of 1025 bytes"),
        ("source,target\na,b,c\n", "", "line 2: it has 3 cells"),
        ("a,b\n", "", "--source-column and --target-column, or pass --no-header"),
        ("source,target\na,b\n", "--value-column weight", "no column \"weight\""),
        (r#"{"source":"a","to":"b"}"#, "", "line 1: it has no field \"target\""),
        ("ann\tfollows\tbob\n", "--no-header", "line 1 has 3 cells and the file has no header"),
        ("source,target,label,Label\na,b,c,d\n", "", "a column twice"),
    ] {
        let (code, found, errors) = desk.import_edges(text.as_bytes(), flags).await;
        assert!(code == 2 && found.is_empty() && errors.contains(why), "{text}: {errors}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_graph_is_imported_moved_checked_and_repaired_on_two_shards() {
    let mut shards = Shards::start(2).await;
    let (all, client) = (shards.all(), shards.through(0).await);
    let file = shards.folder.path().join("edges.csv");
    std::fs::write(
        &file,
        String::from("source,target\n")
            + &String::from_iter((0..150).map(|it| format!("a{it},z{it}\n"))),
    )
    .unwrap();
    succeed(&all, "graph create g --edge-protocol ordered").await;
    assert_eq!(
        succeed(&all, &format!("graph import g {}", file.display())).await,
        "imported 150 edges\n"
    );
    assert_eq!(succeed(&all, "graph move g --start m --to 1 --json").await, "{\"keys\":150}\n");
    assert_eq!(succeed(&all, "graph check g").await, "150 edges, of which 0 half-corrupted\n");

    // Without protection, a writer that stops between the ends leaves half an edge.
    let options =
        GraphOptions::default().protocol(EdgeProtocol::None).hop_delay(Duration::from_secs(1));
    client.create_graph("bare", &options).await.unwrap();
    succeed(&all, "graph move bare --start m --to 1").await;
    let far = shards.through(1).await;
    let doomed = far.graph("bare").retry_for(Duration::ZERO);
    let write =
        tokio::spawn(
            async move { doomed.write(EdgeWrites::default().put("a", "l", "z", "v")).await },
        );
    eventually(async || far.status().await.unwrap().keys == 151).await;
    shards.stop(1).await;
    assert!(write.await.unwrap().is_err());
    shards.start_node(1).await;
    let (code, found, _) = crate::support::program::run(&all, &["graph", "check", "bare"]).await;
    let fault =
        "a\tl\tz\tthe source has no edge, and the target \"v\"\n1 edge, of which 1 half-corrupted";
    assert_eq!((code, found), (1, format!("{fault}\n")));
    assert_eq!(
        succeed(&all, "graph check bare --repair --trust target").await,
        format!("{fault} and now repaired\n")
    );
    assert_eq!(succeed(&all, "graph out bare a").await, "a\tl\tz\tv\n");
    assert!(succeed(&all, "graph check bare --json").await.contains("\"half_corrupted_edges\":0"));

    for graph in ["g", "bare"] {
        succeed(&all, &format!("graph drop {graph}")).await;
    }
    eventually(async || client.shard_map().await.unwrap().iter().all(|it| it.shard == 0)).await;
}
