//! Three shards, called through any of their nodes. Shard 1 owns the keys from `h`, and 2 those from `p`.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use futures_util::future::join_all;
use sennitdb_proto::NOT_RUN;
use sennitdb_proto::v1::admin_client::AdminClient;
use sennitdb_proto::v1::*;
use tonic::{Code, Status};

use super::nodes::{NAMES, Nodes, eventually};
use crate::access::{TOKENS, from};
use crate::calls::*;
use crate::harness::{Database, Process, fetch, metric, program};

/// Node `n` is the only one of shard `n`.
async fn three_shards(flags: &[&str]) -> Nodes {
    let mut nodes = Nodes::new(&[], &[("tokens", TOKENS)]);
    for (node, name) in NAMES.iter().enumerate() {
        nodes.start_as(node, name, &[flags, &[&format!("--shard={node}")]].concat());
    }
    nodes.admin(0).await.init(from("admin", InitRequest {})).await.unwrap();
    nodes.whole().await;
    for (start, to) in [("h", 1), ("p", 2)] {
        move_range(&nodes, to as usize, (start, ""), to).await.unwrap();
    }
    for node in 0..3 {
        eventually(async || (map(&nodes, node, "admin").await == "0 h 1 p 2").then_some(())).await;
    }
    nodes
}

/// Returns how many keys have moved.
async fn move_range(
    nodes: &Nodes,
    through: usize,
    (start, end): (&str, &str),
    to: u32,
) -> Result<u64, Status> {
    let (mut admin, mut keys) = (nodes.admin(through).await, 0);
    let request = MoveRequest { start: bytes(start), end: bytes(end), to };
    eventually(async || match admin.r#move(from("admin", request.clone())).await {
        Ok(step) => {
            keys += step.get_ref().keys;
            step.get_ref().done.then_some(Ok(keys))
        }
        Err(status) => (status.code() != Code::Aborted).then_some(Err(status)),
    })
    .await
}

/// The shards in the order of the keys, with the bounds between them.
async fn map(nodes: &Nodes, node: usize, who: &str) -> String {
    let map = nodes.admin(node).await.get_map(from(who, GetMapRequest {})).await.unwrap();
    let ranges = &map.get_ref().ranges;
    assert!(ranges[0].start.is_empty() && ranges[ranges.len() - 1].end.is_empty());
    assert!(ranges.windows(2).all(|pair| pair[0].end == pair[1].start));
    let spell = |it: &OwnedRange| format!("{} {} ", it.shard, str::from_utf8(&it.end).unwrap());
    ranges.iter().map(spell).collect::<String>().trim_end().into()
}

async fn databases(nodes: &Nodes) -> Vec<Database> {
    join_all((0..3).map(|node| nodes.node(node).database())).await
}

async fn remove(
    nodes: &Nodes,
    through: usize,
    name: &str,
    shard: Option<u32>,
) -> Result<(), Status> {
    let request = RemoveRequest { name: name.into(), shard };
    nodes.admin(through).await.remove(request).await.map(drop)
}

/// A slow machine may lose touch with a shard for a moment, which aborts what needs that shard.
async fn retried<T>(mut attempt: impl AsyncFnMut() -> Result<T, Status>) -> Result<T, Status> {
    eventually(async || {
        Some(attempt().await).filter(|it| !it.as_ref().is_err_and(|it| it.code() == Code::Aborted))
    })
    .await
}

#[tokio::test]
async fn any_node_takes_any_call_on_the_keys_of_any_shard() {
    let nodes = three_shards(&[]).await;
    let mut dbs = databases(&nodes).await;
    transactions_cross(&nodes, &mut dbs).await;
    rules_hold_everywhere(&nodes, &mut dbs).await;
    keyed_commits_run_once(&mut dbs).await;
    keys_expire_after_a_move(&nodes, &mut dbs).await;
    a_range_moves_under_load(&nodes, &dbs).await;
    a_backup_has_all_shards(&nodes, &mut dbs[1]).await;
    nodes_lead_and_emptied_shards_go(nodes).await;
}

async fn transactions_cross(nodes: &Nodes, dbs: &mut [Database]) {
    let (keys, adds) = (["a", "i", "q"], [add("a", 1), add("i", 1), add("q", 1)]);
    for home in 0..3 {
        // Each call goes to another node, as it may behind a load balancer.
        retried(async || {
            let txn = begin(&mut dbs[home], "").await;
            let before = read(&mut dbs[(home + 1) % 3], txn, &keys).await?;
            write(&mut dbs[(home + 2) % 3], txn, &adds).await?;
            assert_ne!(read(&mut dbs[home], txn, &keys).await?, before);
            assert_eq!(scan(&mut dbs[(home + 1) % 3], txn, "").await?.len(), 3);
            commit(&mut dbs[(home + 2) % 3], txn).await
        })
        .await
        .unwrap();

        let txn_id = begin(&mut dbs[home], "").await;
        dbs[(home + 1) % 3].abort(AbortRequest { txn_id, validate: false }).await.unwrap();
        assert_fails(commit(&mut dbs[home], txn_id).await, Code::NotFound, "unknown");

        let (calls, mut replies) = open_session(&mut dbs[home]).await;
        let mut txn_id = 0;
        retried(async || {
            txn_id += 1;
            let requests = [
                call::Request::Begin(BeginRequest { txn_id, ..Default::default() }),
                call::Request::Write(WriteRequest {
                    txn_id,
                    mutations: adds.to_vec(),
                    ..Default::default()
                }),
                call::Request::Commit(commit_request(txn_id)),
            ];
            let call = |request| Call { call_id: txn_id, quiet: false, request: Some(request) };
            calls.send(SessionRequest { calls: requests.map(call).into() }).unwrap();
            let mut answers = Vec::new();
            while answers.len() < 3 {
                answers.extend(replies.message().await?.unwrap().replies);
            }
            answers.into_iter().try_for_each(|reply| match reply.response {
                Some(reply::Response::Failure(failure)) => Err(failure.into()),
                _ => Ok(()),
            })
        })
        .await
        .unwrap();
        assert_eq!(
            read(&mut dbs[home], 0, &keys).await.unwrap(),
            [&*(2 * home + 2).to_string(); 3]
        );

        let page = fetch(&nodes.logged_address(home, "serving metrics"), "/metrics");
        let names = ["cluster_shard", "cluster_commits_behind"];
        assert_eq!(names.map(|name| metric(&page, name)), [home as f64, 0.0]);
        for name in [
            "cluster_crossing_commits_total",
            "cluster_map_version",
            "cluster_shard_packets_total{kind=\"transaction\"}",
            "cluster_epochs_total{outcome=\"committed\"}",
        ] {
            assert!(metric(&page, name) >= 1.0, "{name} on shard {home}");
        }
    }

    // A write that is refused unread still ends its transaction, wherever that is.
    let txn = begin(&mut dbs[2], "").await;
    let oversized = write(&mut dbs[0], txn, &[put("k", &"x".repeat(17 << 20))]).await;
    assert_fails(oversized, Code::ResourceExhausted, "over the limit");
    assert_fails(commit(&mut dbs[1], txn).await, Code::NotFound, "unknown");
}

async fn rules_hold_everywhere(nodes: &Nodes, dbs: &mut [Database]) {
    let channels = join_all([1, 2].map(|node| nodes.node(node).channel())).await;
    let mut admins = Vec::from_iter(channels.into_iter().map(AdminClient::new));
    let rule = Rule { prefix: "stock/".into(), min: Some(0), ..Default::default() };
    admins[0].set_rule(SetRuleRequest { rule: Some(rule.clone()) }).await.unwrap();
    assert_eq!(admins[1].list_rules(ListRulesRequest {}).await.unwrap().get_ref().rules, [rule]);
    let take = [put("b", "taken"), add("stock/1", -1)];
    let refusal = write(&mut dbs[1], 0, &take).await.unwrap_err();
    assert_eq!(Failure::from(refusal).refusal.unwrap().bound, Some(0));
    assert_eq!(read(&mut dbs[2], 0, &["b"]).await.unwrap(), ["-"]);
    admins[1].delete_rule(DeleteRuleRequest { prefix: "stock/".into() }).await.unwrap();
    write(&mut dbs[1], 0, &take).await.unwrap();
}

async fn keyed_commits_run_once(dbs: &mut [Database]) {
    for key in ["kept by shard 0", "\0shard\x02 keeps this"] {
        let mutations = vec![add("i/once", 1), add("q/once", 1)];
        let request = WriteRequest { txn_id: 0, mutations, idempotency_key: bytes(key) };
        for (node, duplicate) in [(1, false), (2, true), (0, true)] {
            let written = dbs[node].write(request.clone()).await.unwrap();
            assert_eq!(written.get_ref().duplicate, duplicate);
        }
    }
    assert_eq!(read(&mut dbs[0], 0, &["i/once", "q/once"]).await.unwrap(), ["2", "2"]);
}

async fn keys_expire_after_a_move(nodes: &Nodes, dbs: &mut [Database]) {
    let expiring = |key, ttl_ms| Mutation {
        kind: Some(mutation::Kind::Put(Put { key: bytes(key), value: "1".into(), ttl_ms })),
    };
    write(&mut dbs[2], 0, &[expiring("e/soon", 300), expiring("e/late", 3_600_000)]).await.unwrap();
    move_range(nodes, 2, ("e/", "e0"), 1).await.unwrap();
    nodes.node(1).until(|status| status.expiring_keys == 1).await;
    let found = dbs[2].read(read_request(0, &["e/soon", "e/late"])).await.unwrap().into_inner();
    assert!(found.values[0].value.is_none() && found.values[1].ttl_ms > 3_000_000, "{found:?}");
}

async fn a_range_moves_under_load(nodes: &Nodes, dbs: &[Database]) {
    const ROWS: u64 = 3000;
    let row = |number: u64| format!("m/{:04}", number % ROWS);
    write(&mut dbs[1].clone(), 0, &Vec::from_iter((0..ROWS).map(|it| put(&row(it), "0"))))
        .await
        .unwrap();
    let (commits, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
    let writers = dbs.iter().map(async |db| {
        while !is_over.load(SeqCst) {
            let number = commits.load(SeqCst) * 701;
            let adds = [add(&row(number), 1), add(&row(number + ROWS / 2), 1), add("count", 1)];
            retried(async || write(&mut db.clone(), 0, &adds).await).await.unwrap();
            commits.fetch_add(1, SeqCst);
        }
    });
    let mover = async {
        for to in [2, 0, 1] {
            let before = commits.load(SeqCst);
            eventually(async || (commits.load(SeqCst) > before + 3).then_some(())).await;
            assert_eq!(move_range(nodes, to as usize, ("m/", "m0"), to).await.unwrap(), ROWS);
        }
        is_over.store(true, SeqCst);
    };
    tokio::join!(join_all(writers), mover);
    let (mut db, commits) = (dbs[2].clone(), commits.into_inner());
    let rows = scan(&mut db, 0, "m/").await.unwrap();
    let sum: u64 = rows.iter().map(|(_, value)| value.parse::<u64>().unwrap()).sum();
    assert_eq!((rows.len() as u64, sum), (ROWS, 2 * commits));
    assert_eq!(read(&mut db, 0, &["count"]).await.unwrap(), [commits.to_string()]);

    assert_eq!(move_range(nodes, 1, ("m/", "m0"), 1).await.unwrap(), 0);
    assert_fails(move_range(nodes, 1, ("z", "a"), 1).await, Code::InvalidArgument, "after its end");
    assert_fails(
        move_range(nodes, 1, ("a", "b"), 999).await,
        Code::InvalidArgument,
        "no shard 999",
    );
}

async fn a_backup_has_all_shards(nodes: &Nodes, db: &mut Database) {
    let mut admin = AdminClient::new(nodes.node(2).channel().await);
    let mut pieces = admin.backup(BackupRequest::default()).await.unwrap().into_inner();
    let (mut backup, file) = (Vec::new(), nodes.data(9).with_extension("backup"));
    while let Some(piece) = pieces.message().await.unwrap() {
        backup.extend(piece.data);
    }
    std::fs::write(&file, backup).unwrap();
    sennitdb_engine::restore(&file, &nodes.data(9), false).unwrap();
    let restored = Process::spawn(program(Path::new("/")).arg("--data-dir").arg(nodes.data(9)));
    let rows = scan(&mut restored.database().await, 0, "").await.unwrap();
    assert!(rows.len() > 3000 && rows == scan(db, 0, "").await.unwrap());
}

async fn nodes_lead_and_emptied_shards_go(mut nodes: Nodes) {
    write(&mut nodes.node(0).database().await, 0, &[put("i", "1"), put("q", "2")]).await.unwrap();
    nodes.start_as(3, "d", &["--shard=1"]);
    eventually(async || nodes.serves(3, "").await.then_some(())).await;
    eventually(async || (nodes.view(2).await.nodes.len() == 4).then_some(())).await;
    let lead = async |through, name: &str| {
        nodes.admin(through).await.lead(LeadRequest { name: name.into() }).await
    };
    lead(2, "d").await.unwrap();
    eventually(async || nodes.serves(3, "leader").await.then_some(())).await;
    assert_fails(lead(2, "e").await, Code::NotFound, "the nodes are a, b, d, c");
    assert_fails(remove(&nodes, 1, "c", Some(2)).await, Code::InvalidArgument, "not both");
    assert_fails(remove(&nodes, 1, "c", None).await, Code::FailedPrecondition, "still owns keys");
    assert_fails(remove(&nodes, 1, "a", None).await, Code::FailedPrecondition, "last voter");
    assert_fails(remove(&nodes, 1, "", Some(7)).await, Code::NotFound, "no shard 7");

    // The others have not yet heard that the second of these is its shard's last.
    move_range(&nodes, 1, ("", ""), 0).await.unwrap();
    remove(&nodes, 2, "b", None).await.unwrap();
    remove(&nodes, 2, "d", None).await.unwrap();
    nodes.running[2] = None;
    remove(&nodes, 0, "", Some(2)).await.unwrap();
    let view = nodes.view(0).await;
    assert_eq!((view.shards.len(), view.nodes.len()), (1, 1), "{view:?}");
    assert_eq!(
        read(&mut nodes.node(0).database().await, 0, &["i", "q"]).await.unwrap(),
        ["1", "2"]
    );
    eventually(async || nodes.view(3).await.outage.contains("has been removed").then_some(()))
        .await;

    let mut command = program(Path::new("/"));
    command.args(["--node=c", "--peer-listen=127.0.0.1:0", "--data-dir"]).arg(nodes.data(2));
    let output = command.env("SENNITDB_SHARD", "1").output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && said.contains("shard 2"), "{said}");
}

#[tokio::test]
async fn a_token_has_the_same_rights_on_every_shard() {
    let nodes = three_shards(&[
        "--token-file=tokens",
        "--commit=epoch",
        "--epoch=5ms",
        "--protocol=wait-hit",
    ])
    .await;
    let mut dbs = databases(&nodes).await;
    let mut put_as_shop = async |keys: &[&str]| {
        let txn = dbs[1].begin(from("shop", BeginRequest::default())).await?.get_ref().txn_id;
        let foreign = dbs[2].commit(from("writer", commit_request(txn))).await;
        assert_fails(foreign, Code::NotFound, "unknown");
        let mutations = keys.iter().map(|key| put(key, "1")).collect();
        let write = WriteRequest { txn_id: txn, mutations, ..Default::default() };
        dbs[0].write(from("shop", write)).await?;
        dbs[2].commit(from("shop", commit_request(txn))).await
    };
    retried(async || put_as_shop(&["café/1", "shop/1"]).await).await.unwrap();
    assert_fails(put_as_shop(&["café/1", "till/1"]).await, Code::PermissionDenied, "prefixes");
    let request = from("writer", MoveRequest::default());
    assert_fails(nodes.admin(1).await.r#move(request).await, Code::PermissionDenied, "role admin");
    let request = from("nobody", GetMapRequest {});
    assert_fails(nodes.admin(1).await.get_map(request).await, Code::Unauthenticated, "token");

    move_range(&nodes, 1, ("shop/5", "till/secret"), 1).await.unwrap();
    assert_eq!(map(&nodes, 0, "reader").await, "0 h 1 p 2 shop/5 1 till/secret 2");
    assert_eq!(map(&nodes, 0, "shop").await, "0 shop/ 2 shop/5 1");
}

#[tokio::test]
async fn the_loss_of_a_shard_stops_only_the_calls_that_need_it() {
    let mut nodes = three_shards(&["--wait-timeout=1s"]).await;
    let mut dbs = databases(&nodes).await;
    let puts = [put("a", "1"), put("i", "1"), put("q", "1")];
    retried(async || write(&mut dbs[1], 0, &puts).await).await.unwrap();
    // Its reply shows that the shard has nothing in doubt any more.
    for (node, key) in [(1, "i"), (2, "q")] {
        write(&mut dbs[node], 0, &[add(key, 1)]).await.unwrap();
    }
    let txn = begin(&mut dbs[2], "").await;

    nodes.running[2] = None;
    write(&mut dbs[0], 0, &[add("a", 1)]).await.unwrap();
    write(&mut dbs[1], 0, &[add("i", 1)]).await.unwrap();
    nodes.running[0] = None;
    write(&mut dbs[1], 0, &[add("i", 1)]).await.unwrap();

    let (mut admin, db) = (AdminClient::new(nodes.node(1).channel().await), &dbs[1]);
    let (committed, rules, found) = tokio::join!(
        async { commit(&mut db.clone(), txn).await },
        admin.list_rules(ListRulesRequest {}),
        async { read(&mut db.clone(), 0, &["i", "q"]).await },
    );
    assert_eq!(committed.as_ref().unwrap_err().metadata().get(NOT_RUN.0).unwrap(), NOT_RUN.1);
    assert_fails(committed, Code::Unavailable, "needs shard 2");
    assert_fails(rules, Code::Unavailable, "needs shard 0");
    assert_fails(found, Code::Aborted, "needs shard 2");
    write(&mut dbs[1], 0, &[add("i", 1)]).await.unwrap();

    nodes.start_as(0, "a", &["--wait-timeout=1s"]);
    nodes.start_as(2, "c", &["--wait-timeout=1s", "--shard=2"]);
    let found = eventually(async || read(&mut dbs[1], 0, &["a", "i", "q"]).await.ok()).await;
    assert_eq!(found, ["2", "5", "2"]);
}
