//! The commands on a cluster with several shards.

use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use sennitdb_client::{Client, Error};
use serde_json::{Value, json};

use crate::cluster::fails;
use crate::support::program::{run, run_with_input, succeed};
use crate::support::shards::{Shards, eventually};

/// More than a page, so that a scan comes to the second shard in a later call.
const ROWS: usize = 1200;

async fn status(address: &str) -> Value {
    serde_json::from_str(&succeed(address, "cluster status --json").await).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_is_split_used_and_joined_again() {
    let mut shards = Shards::start(2).await;
    let all = shards.all();
    let rows = String::from_iter((0..ROWS).map(|row| format!("k{row:04},0\n")));
    ranges_move(&all).await;
    let rows = format!("key,value\n{rows}z,0\n");
    let (code, _, errors) = run_with_input(&all, &["import", "-"], rows.as_bytes()).await;
    assert_eq!(code, 0, "{errors}");
    status_shows_each_shard(&shards).await;
    readers_see_one_state(&shards).await;
    the_shell_and_a_watch_reach_both_shards(&shards).await;

    fails(&all, "cluster remove --shard 1", "still owns keys").await;
    let moved = succeed(&all, "cluster move --start= --end= --to 0 --json").await;
    assert_eq!(moved, "{\"keys\":1}\n");
    shards.stop(1).await;
    an_interrupted_move_says_how_to_finish(&all).await;
    eventually(async || run(&all, &["cluster", "remove", "--shard", "1"]).await.0 == 0).await;
    eventually(async || succeed(&all, "cluster status").await.lines().count() == 2).await;
    assert_eq!(succeed(&all, "count").await, format!("{}\n", ROWS + 1));
}

async fn ranges_move(all: &str) {
    fails(all, "cluster move --start b --end a --to 1", "--start must come before --end").await;
    fails(all, "cluster move --start a --to 300", "300").await;
    fails(all, "cluster move --to 1", "--start").await;
    fails(all, "cluster remove n1 --shard 1", "--shard").await;
    succeed(all, "put z 0").await;
    let moved = succeed(all, r"cluster move -e --start m\xff --to 1").await;
    assert_eq!(moved, "moved 1 key; shard 1 owns the range\n");
}

async fn status_shows_each_shard(shards: &Shards) {
    let other = &shards.addresses[1];
    // Each figure is taken now and then.
    eventually(async || {
        let shards = &status(other).await["shards"];
        let (first, second) = (&shards[0], &shards[1]);
        first["keys"] == ROWS
            && second["keys"] == 1
            && first["data_bytes"].as_u64() > second["data_bytes"].as_u64()
            && first["split_key"].as_str().is_some_and(|key| ("k0200".."k1000").contains(&key))
    })
    .await;
    let status = status(other).await;
    let (first, second) = (&status["shards"][0], &status["shards"][1]);
    assert_eq!(first["ranges"], json!([{ "start": "", "end": r"m\xff" }]));
    assert_eq!(second["ranges"], json!([{ "start": r"m\xff", "end": null }]));
    let node = &status["nodes"][1];
    assert_eq!(json!([node["name"], node["shard"], node["role"]]), json!(["n1", 1, "leader"]));
    let text = succeed(other, "cluster status").await;
    assert!(text.contains("1,200") && text.contains("\nm\\xff  -      1\n"), "{text}");
}

/// The first key and the last, which are on different shards, always add up to 0.
async fn readers_see_one_state(shards: &Shards) {
    let (all, is_over) = (shards.all(), AtomicBool::new(false));
    let client = Client::connect(&all).await.unwrap();
    let transfers = async {
        while !is_over.load(SeqCst) {
            let transfer = client.transact::<_, Error>(async |txn| {
                txn.add("k0000", 1);
                txn.add("z", -1);
                Ok(())
            });
            transfer.await.unwrap();
        }
    };
    let reads = async {
        eventually(async || client.get("z").await.unwrap().unwrap() != "0").await;
        for (address, line) in [(&all, "scan"), (&shards.addresses[1], "export --format tsv")] {
            let out = succeed(address, line).await;
            let values = out.lines().filter_map(|row| row.split_once('\t')?.1.parse::<i64>().ok());
            let values = Vec::from_iter(values);
            assert_eq!((values.len(), values.iter().sum()), (ROWS + 1, 0), "{line}");
        }
        let file = shards.folder.path().join("backup").display().to_string();
        let saved = succeed(&shards.addresses[1], &format!("backup {file}")).await;
        assert!(saved.contains("1,201 keys"), "{saved}");
        is_over.store(true, SeqCst);
    };
    tokio::join!(transfers, reads);
}

async fn the_shell_and_a_watch_reach_both_shards(shards: &Shards) {
    let script = b"begin\nput k0000 1\nput z 2\nget z\ncommit\nget k0000\n";
    let (code, out, errors) = run_with_input(&shards.all(), &["shell"], script).await;
    assert_eq!((code, &*out), (0, "ok\nok\nz = 2\ncommitted\nk0000 = 1\n"), "{errors}");
    let line = ["watch", "k1199", "zz", "--initial", "--limit", "2"];
    let (code, out, errors) = run(&shards.all(), &line).await;
    assert_eq!((code, &*out), (0, "put\tk1199\t0\nput\tz\t2\n"), "{errors}");
}

/// Shard 1 is down, so the move keeps trying.
async fn an_interrupted_move_says_how_to_finish(all: &str) {
    let client = Client::connect(all).await.unwrap();
    let losses = async || client.status().await.unwrap().aborts.get("shard-lost").copied();
    let before = losses().await;
    let mut command = Command::new(env!("CARGO_BIN_EXE_sennitdb"));
    command.args(["--addr", all, "cluster", "move", "--start", "z", "--to", "1"]);
    let child = command.stderr(Stdio::piped()).spawn().unwrap();
    eventually(async || losses().await > before).await;
    assert!(
        Command::new("bash")
            .args(["-c", &format!("kill -INT {}", child.id())])
            .status()
            .unwrap()
            .success()
    );
    let output = tokio::task::spawn_blocking(|| child.wait_with_output()).await.unwrap().unwrap();
    let errors = String::from_utf8(output.stderr).unwrap();
    assert!(errors.contains("interrupted") && errors.contains("again finishes"), "{errors}");
    assert_eq!(output.status.code(), Some(2));
}
