//! Files written by each released format, which every later release must open whole.
//!
//! Each folder is that of a killed server: a checkpoint, and a log with commits after it. Add
//! fixtures for a new format, and never change the old ones.

#![allow(clippy::unwrap_used)]

use std::path::{Path, PathBuf};
use std::time::Duration;

use sennitdb_engine::{
    Call, Config, Engine, KeyClass, Mutation, Reply, Request, Response, Scan, Tag, restore,
};
use tempfile::TempDir;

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
    let (replies, inbox) = std::sync::mpsc::channel::<Vec<Reply>>();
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

#[test]
fn a_newer_format_is_refused_with_the_file_and_its_version() {
    for (name, version) in [("checkpoint", 3), ("backup-3", 4)] {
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
