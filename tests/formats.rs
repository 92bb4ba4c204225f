//! Files written by each released format, which every later release must open whole.
//!
//! Each folder is that of a killed server: a checkpoint, and a log with commits after it. Add
//! fixtures for a new format, and never change the old ones.

#![allow(clippy::unwrap_used)]

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, SystemTime};

use sennitdb_engine::replica::{
    Lane, Network, NodeConfig, Replica, Route, ShardConfig, Standing, salvage,
};
use sennitdb_engine::{
    Call, Config, Engine, KeyClass, Mutation, Read, Reply, Request, Response, Scan, Tag, Watch,
    restore,
};
use tempfile::TempDir;

/// In seconds since 1970.
const LEASE_ENDS: u64 = 2_082_758_400;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

fn copy_of(name: &str) -> TempDir {
    let copy = TempDir::new().unwrap();
    for file in fixture(name).read_dir().unwrap().map(Result::unwrap) {
        std::fs::write(copy.path().join(file.file_name()), std::fs::read(file.path()).unwrap())
            .unwrap();
    }
    copy
}

fn open(folder: &TempDir) -> Engine {
    let mut config = Config::durable(folder.path());
    config.limits.idempotency_window = Duration::MAX;
    Engine::open(&config).unwrap()
}

fn call(engine: &Engine, request: Request) -> Response {
    let (replies, inbox) = channel::<Vec<Reply>>();
    let session = engine.session(move |batch| drop(replies.send(batch)));
    session.submit([Call::new(Tag::default(), Call::AUTOCOMMIT, request)]);
    inbox.recv().unwrap().remove(0).result.unwrap()
}

/// It holds the fixtures' data, also after new commits and a checkpoint in today's format.
fn assert_whole(folder: &TempDir) {
    for apples in ["7", "8", "9"] {
        let engine = open(folder);
        let Response::Page { entries, more: false } = call(&engine, Request::Scan(Scan::default()))
        else {
            panic!()
        };
        let rows: Vec<(&[u8], &[u8])> =
            entries.iter().map(|row| (&*row.key, &*row.value)).collect();
        let expected: [(&[u8], &[u8]); 5] = [
            (b"empty", b""),
            (b"late", b"1"),
            (b"long", &[b'v'; 400]),
            (b"stock/apples", apples.as_bytes()),
            (b"\xff\x01", b"\xfe"),
        ];
        assert_eq!(rows, expected);
        let rules =
            Vec::from_iter(engine.rules().into_iter().map(|r| (r.prefix, r.class, r.min, r.max)));
        assert_eq!(rules, [("stock/".into(), Some(KeyClass::Escrow), Some(0), Some(100))]);

        call(&engine, Request::Write(vec![Mutation::Add { key: "stock/apples".into(), delta: 1 }]));
        if apples == "8" {
            engine.checkpoint().unwrap();
        }
    }
}

#[test]
fn a_folder_of_version_1_opens() {
    assert_whole(&copy_of("folder-1"));
}

#[test]
fn a_folder_of_version_2_opens_with_its_idempotency_keys() {
    let folder = copy_of("folder-2");
    assert_whole(&folder);
    for key in ["early", "late"] {
        let answer = call(&open(&folder), Request::CommitOnce(key.into()));
        assert_eq!(answer, Response::Duplicate { first_wrote: false });
    }
}

#[test]
fn a_backup_of_version_2_restores() {
    let folder = TempDir::new().unwrap();
    restore(&fixture("backup-2"), folder.path(), false).unwrap();
    assert_whole(&folder);
}

#[test]
fn a_backup_of_version_3_restores_with_its_idempotency_keys() {
    let folder = TempDir::new().unwrap();
    restore(&fixture("backup-3"), folder.path(), false).unwrap();
    assert_whole(&folder);
    for key in ["early", "late"] {
        let answer = call(&open(&folder), Request::CommitOnce(key.into()));
        assert_eq!(answer, Response::Duplicate { first_wrote: false });
    }
}

/// The later fixtures also have a key that expires in 2036, and one whose time is long up. This
/// checks and deletes the first, and leaves it to [`assert_whole`] to miss the second.
fn assert_expiries(folder: &TempDir) {
    let engine = open(folder);
    let mut read = Read::default();
    read.keys = vec!["lease".into()];
    let Response::Values(values) = call(&engine, Request::Read(read)) else { panic!() };
    let date = SystemTime::UNIX_EPOCH + Duration::from_secs(LEASE_ENDS);
    match date.duration_since(SystemTime::now()) {
        Ok(left) => {
            assert!(values[0].as_ref().unwrap().ttl().unwrap().abs_diff(left).as_secs() < 3600)
        }
        Err(_) => assert_eq!(values, [None]),
    }
    call(&engine, Request::Write(vec![Mutation::Delete { key: "lease".into() }]));
}

#[test]
fn a_folder_of_version_3_opens_with_its_expiries_and_its_history() {
    let folder = copy_of("folder-3");
    assert_expiries(&folder);
    assert_whole(&folder);
    let (engine, mut watch) = (open(&folder), Watch::default());
    watch.cursor = Some(std::fs::read(fixture("cursor-3")).unwrap()[..].into());
    let mut watcher = engine.watch(&engine.account(), &watch).unwrap();
    let mut changes = std::iter::from_fn(|| {
        std::thread::sleep(Duration::from_millis(1));
        Some(watcher.poll_next(&mut Context::from_waker(Waker::noop())))
    });
    let first = changes.find_map(|next| match next {
        Poll::Ready(next) => next.unwrap().changes.into_iter().next(),
        Poll::Pending => None,
    });
    assert_eq!(first.unwrap().key, "empty".into());
}

#[test]
fn a_backup_of_version_4_restores_with_its_expiries() {
    let folder = TempDir::new().unwrap();
    restore(&fixture("backup-4"), folder.path(), false).unwrap();
    assert_expiries(&folder);
    assert_whole(&folder);
}

/// The network of a cluster's only node, which tells when that leads.
struct Alone(Sender<()>);

impl Network for Alone {
    fn send(&self, _: &str, _: Lane, _: bytes::Bytes) {}

    fn announce(&self, standing: &Standing) {
        if standing.route == Route::Here {
            self.0.send(()).unwrap();
        }
    }
}

/// Its journal has a second member come, lead and go, and an idempotency key that is forgotten.
#[test]
fn a_nodes_folder_of_version_4_opens_and_can_be_salvaged() {
    let (folder, (leads, is_leading)) = (copy_of("folder-4"), channel());
    let mut config = Config::durable(folder.path());
    config.limits.idempotency_window = Duration::MAX;
    let node = NodeConfig {
        name: "a".into(),
        address: "127.0.0.1:7751".into(),
        join: Vec::new(),
        settings: Vec::new(),
        sharding: Default::default(),
    };
    let replica = Replica::open(&config, &node, Arc::new(Alone(leads))).unwrap();
    is_leading.recv_timeout(Duration::from_secs(60)).unwrap();
    assert_eq!(Vec::from_iter(replica.status().nodes.into_iter().map(|node| node.name)), ["a"]);
    let answers =
        ["kept", "spent"].map(|key| call(replica.engine(), Request::CommitOnce(key.into())));
    assert_eq!(answers, [Response::Duplicate { first_wrote: true }, Response::Committed]);
    replica.checkpoint().unwrap();
    drop(replica);

    for folder in [folder, copy_of("folder-4")] {
        salvage(folder.path()).unwrap();
        assert_expiries(&folder);
        assert_whole(&folder);
    }
}

/// Carries each packet to the test, with its address. An empty address says that a node serves.
struct Wire(Sender<(String, bytes::Bytes)>);

impl Network for Wire {
    fn send(&self, address: &str, _: Lane, packet: bytes::Bytes) {
        let _ = self.0.send((address.into(), packet));
    }

    fn announce(&self, standing: &Standing) {
        if standing.route == Route::Here {
            let _ = self.0.send(Default::default());
        }
    }
}

/// They have a rule, a move and two crossing commits. One between those was rolled back, and one after
/// them was in doubt when both nodes were killed.
#[test]
fn the_folders_of_two_shards_of_version_4_open() {
    const ADDRESSES: [&str; 2] = ["127.0.0.1:17743", "127.0.0.1:17753"];
    let (folders, (wire, packets)) = (["shard-0-4", "shard-1-4"].map(copy_of), channel());
    let replicas = [0, 1].map(|shard: usize| {
        let node = NodeConfig {
            name: ["a", "b"][shard].into(),
            address: ADDRESSES[shard].into(),
            join: ADDRESSES.map(String::from).into(),
            settings: Vec::new(),
            sharding: ShardConfig { shard: shard as u32, ..ShardConfig::default() },
        };
        let config = Config::durable(folders[shard].path());
        Replica::open(&config, &node, Arc::new(Wire(wire.clone()))).unwrap()
    });
    // Returns whether a node has begun to serve.
    let carry = || {
        let (address, packet) = packets.recv_timeout(Duration::from_secs(60)).unwrap();
        let receiver = ADDRESSES.iter().position(|it| *it == address);
        receiver.map(|shard| replicas[shard].receive([packet])).is_none()
    };
    assert_eq!(std::iter::repeat_with(carry).take(5000).filter(|it| *it).take(2).count(), 2);
    let page = std::thread::scope(|threads| {
        let scan = threads.spawn(|| call(replicas[1].engine(), Request::Scan(Scan::default())));
        while !scan.is_finished() {
            carry();
        }
        scan.join().unwrap()
    });
    let Response::Page { entries, .. } = page else { panic!("{page:?}") };
    let keys = Vec::from_iter(entries.iter().map(|entry| str::from_utf8(&entry.key).unwrap()));
    assert_eq!(keys, ["after", "apple", "before", "pear", "tomorrow", "yesterday"]);
    for replica in &replicas {
        let (engine, map) = (replica.engine(), replica.map());
        assert_eq!((engine.status().keys, engine.rules().len()), (3, 1));
        assert_eq!((map.owner(b"l"), map.owner(b"m")), (0, 1));
    }
}

#[test]
fn a_backup_takes_the_place_of_a_nodes_folder_only_if_told_to() {
    let folder = copy_of("folder-4");
    restore(&fixture("backup-2"), folder.path(), false).unwrap_err();
    restore(&fixture("backup-2"), folder.path(), true).unwrap();
    assert_whole(&folder);
}

#[test]
fn a_newer_format_is_refused_with_the_file_and_its_version() {
    for (name, version) in [("checkpoint", 5), ("backup-3", 5)] {
        let folder = copy_of("folder-2");
        let path = folder.path().join(name);
        let mut bytes = std::fs::read(&path).or_else(|_| std::fs::read(fixture(name))).unwrap();
        bytes[8] = version;
        let checksum = crc32fast::hash(&bytes[..28]);
        bytes[28..32].copy_from_slice(&checksum.to_le_bytes());
        std::fs::write(&path, bytes).unwrap();
        let error = match name {
            "checkpoint" => Engine::open(&Config::durable(folder.path())).err(),
            _ => restore(&path, folder.path(), true).err(),
        };
        assert!(
            error.unwrap().to_string().contains(&format!("{name}\" has format version {version}"))
        );
    }
}
