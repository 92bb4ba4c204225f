//! `sennitdb backup`, `restore` and `checkpoint`.

use std::os::unix::fs::PermissionsExt;

use futures_util::TryStreamExt;
use sennitdb_client::{Client, Entry, Error, Rule, Scan};
use tempfile::TempDir;

use crate::support::program::{run, succeed};
use crate::support::{start, start_with, until};

async fn serve(folder: &str) -> (sennitdb_server::Server, Client) {
    let server = start_with(sennitdb_engine::Config::durable(folder), "127.0.0.1:0").await;
    let client = Client::connect(&server.address().to_string()).await.unwrap();
    (server, client)
}

#[tokio::test]
async fn a_backup_under_load_restores_to_one_consistent_state_with_its_rules() {
    let ((server, client), folder) = (start().await, TempDir::new().unwrap());
    let (address, folder) = (&server.address().to_string(), folder.path().to_str().unwrap());
    client.set_rule(Rule { prefix: "z".into(), min: Some(0), ..Rule::default() }).await.unwrap();
    for key in 0..5 {
        client.put(format!("m{key}"), vec![key; 2 << 20]).await.unwrap();
    }
    let transfers = async {
        for _ in 0..100_000 {
            let transfer = client.transact::<_, Error>(async |txn| {
                txn.add("a", -1);
                txn.add("z", 1);
                Ok(())
            });
            transfer.await.unwrap();
        }
    };
    let backup = async {
        until(&client, |status| status.keys == 7).await;
        succeed(address, &format!("backup {folder}/file")).await
    };
    let printed =
        tokio::select! { printed = backup => printed, () = transfers => panic!("no backup") };
    assert_eq!(printed, "backed up 7 keys and 1 rule\n");
    assert_eq!(
        std::fs::metadata(format!("{folder}/file")).unwrap().permissions().mode() & 0o077,
        0
    );

    succeed(address, &format!("restore {folder}/file --data-dir {folder}/data")).await;
    let (restored, client) = serve(&format!("{folder}/data")).await;
    let rows: Vec<Entry> = client.begin().scan(Scan::all()).try_collect().await.unwrap();
    assert_eq!(rows[0].value, [b"-", &*rows[6].value].concat());
    assert!((0..5).all(|key| rows[1 + key].value == vec![key as u8; 2 << 20]));
    assert_eq!(client.rules().await.unwrap()[0].min, Some(0));
    succeed(&restored.address().to_string(), "checkpoint").await;
    assert_eq!(client.status().await.unwrap().checkpoints, 1);
}

#[tokio::test]
async fn a_server_that_has_lost_its_folder_still_gives_what_it_acknowledged() {
    let folder = TempDir::new().unwrap();
    let folder = folder.path().to_str().unwrap();
    let (server, client) = serve(&format!("{folder}/data")).await;
    let address = &server.address().to_string();
    succeed(address, "put k 1").await;
    std::fs::remove_dir_all(format!("{folder}/data")).unwrap();
    until(&client, |status| !status.failure.is_empty()).await;
    let (code, _, errors) = run(address, &["put", "k", "2"]).await;
    assert!(code == 2 && errors.contains("outcome is unknown"), "{errors}");
    assert_eq!(succeed(address, "export --format csv").await, "key,value\nk,1\n");
    let report = succeed(address, &format!("backup {folder}/file")).await;
    assert_eq!(report, "backed up 1 key and 0 rules\n");
}

#[tokio::test]
async fn nothing_is_overwritten_unasked_or_with_a_damaged_backup() {
    let folder = TempDir::new().unwrap();
    let folder = folder.path().to_str().unwrap();
    let (server, client) = serve(&format!("{folder}/data")).await;
    let address = &server.address().to_string();
    let refused = async |line: &str, cause: &str| {
        let line = line.replace('@', folder);
        let (code, _, errors) = run(address, &Vec::from_iter(line.split(' '))).await;
        assert!(code == 2 && errors.contains(cause), "{line}: {errors}");
    };
    client.put("k", "old").await.unwrap();
    succeed(address, &format!("backup {folder}/file")).await;
    client.put("k", "new").await.unwrap();
    refused("backup @/file", "pass --overwrite").await;
    refused("backup @/missing/file", "cannot write").await;
    refused("restore @/file --data-dir @/data --overwrite", "locked by another server").await;
    server.shut_down().await.unwrap();

    let mut bytes = std::fs::read(format!("{folder}/file")).unwrap();
    bytes[60] ^= 1;
    std::fs::write(format!("{folder}/damaged"), bytes).unwrap();
    std::fs::write(format!("{folder}/text"), "key,value\n").unwrap();
    refused("restore @/file --data-dir @/data", "pass --overwrite").await;
    refused("restore @/damaged --check", "damaged at offset 32").await;
    refused("restore @/damaged --data-dir @/data --overwrite", "damaged at offset 32").await;
    refused("restore @/text --data-dir @/data --overwrite", "lacks a valid SENNITBK header").await;
    for expected in ["new", "old"] {
        let (server, client) = serve(&format!("{folder}/data")).await;
        assert_eq!(client.get("k").await.unwrap().unwrap(), expected);
        server.shut_down().await.unwrap();
        succeed(address, &format!("restore {folder}/file --data-dir {folder}/data --overwrite"))
            .await;
    }
}
