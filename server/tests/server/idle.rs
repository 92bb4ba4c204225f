//! What an idle server gives back.

use std::time::Duration;

use sennitdb_proto::v1::{DeleteRange, Mutation, mutation};

use crate::calls::*;
use crate::harness::{Process, program};

#[tokio::test(flavor = "multi_thread")]
async fn the_memory_of_deleted_keys_comes_back_also_after_a_restart() {
    for restarts in [false, true] {
        let folder = tempfile::TempDir::new().unwrap();
        let mut server = Process::spawn(&mut program(folder.path()));
        let (empty, value) = (server.resident_bytes(), "v".repeat(4000));
        let mut db = server.database().await;
        for batch in 0..50 {
            let puts = Vec::from_iter((0..1000).map(|key| put(&format!("{batch}/{key}"), &value)));
            write(&mut db, 0, &puts).await.unwrap();
        }
        if restarts {
            assert!(server.terminate().success());
            server = Process::spawn(&mut program(folder.path()));
            db = server.database().await;
        }
        let data = server.resident_bytes() - empty;
        assert!(data > 190 << 20, "{data}");
        let kind = Some(mutation::Kind::DeleteRange(DeleteRange::default()));
        write(&mut db, 0, &[Mutation { kind }]).await.unwrap();
        let mut looks = 0..600;
        while server.resident_bytes() > empty + data / 3 {
            assert!(looks.next().is_some(), "{} bytes stay, {restarts}", server.resident_bytes());
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}
