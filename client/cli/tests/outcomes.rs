//! Writes whose reply is lost or late, and writes that are repeated.

use sennitdb_client::Rule;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::desk::Desk;

/// Runs a script through a relay that hangs up, instead of answering, once the key `k` has changed.
async fn losing_the_reply(desk: &Desk, script: &str) -> (i32, String, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let script = format!("export SENNITDB_ADDR={}; {script}", listener.local_addr().unwrap());
    let before = desk.client.get("k").await.unwrap();
    let relay = async {
        let mut near = listener.accept().await.unwrap().0;
        drop(listener);
        let mut far = TcpStream::connect(desk.server.address()).await.unwrap();
        let ((mut calls, mut to_client), (mut replies, mut to_server)) =
            (near.split(), far.split());
        let answer = async {
            let mut bytes = vec![0; 1 << 16];
            while let Ok(length @ 1..) = replies.read(&mut bytes).await
                && desk.client.get("k").await.unwrap() == before
            {
                to_client.write_all(&bytes[..length]).await.unwrap();
            }
        };
        tokio::select! { _ = tokio::io::copy(&mut calls, &mut to_server) => {}, () = answer => {} }
    };
    tokio::join!(desk.bash(&script), relay).0
}

#[tokio::test]
async fn a_write_whose_reply_is_lost_says_that_its_outcome_is_unknown() {
    let desk = Desk::new().await;
    for (script, advice) in [
        ("sennitdb put k 5", "only --idempotency-key makes safe"),
        ("sennitdb add k 5", "only --idempotency-key makes safe"),
        ("sennitdb delete k", "only --idempotency-key makes safe"),
        ("sennitdb delete --prefix k", "only --idempotency-key makes safe"),
        ("echo k,5 | sennitdb import - --no-header", "safe to import it again"),
        ("echo add k 5 | sennitdb shell", "line 1"),
    ] {
        desk.client.put("k", "1").await.unwrap();
        let (code, out, errors) = losing_the_reply(&desk, script).await;
        assert_eq!((code, &*out), (2, ""), "{script}: {errors}");
        assert!(errors.contains("outcome is unknown") && errors.contains(advice), "{errors}");
    }
}

#[tokio::test]
async fn a_write_that_is_repeated_with_its_idempotency_key_is_a_duplicate() {
    let desk = Desk::new().await;
    let floor = Rule { prefix: "k".into(), min: Some(0), ..Rule::default() };
    desk.client.set_rule(floor).await.unwrap();
    for (order, write) in
        ["put k 5", "delete k", "delete --prefix k", "add k -1"].iter().enumerate()
    {
        let line = format!("{write} --idempotency-key order-{order}");
        desk.client.put("k", "1").await.unwrap();
        let (code, _, errors) = desk.run(&line).await;
        assert_eq!((code, &*errors), (0, ""));
        assert_ne!(desk.client.get("k").await.unwrap(), Some("1".into()));

        // The add would now break the floor.
        desk.client.put("k", "0").await.unwrap();
        let (code, out, errors) = desk.run(&line).await;
        assert!(code == 0 && out.is_empty() && errors.starts_with("note: duplicate"), "{errors}");
        let (code, out, _) = desk.bash(&format!("echo {line} | sennitdb shell")).await;
        assert!(code == 0 && out.starts_with("duplicate"), "{out}");
        assert_eq!(desk.client.get("k").await.unwrap().unwrap(), "0");
    }
    let again = desk.run("add k -1 --idempotency-key order-3 --json").await;
    assert_eq!(again.1, "{\"duplicate\":true}\n");
    let (code, _, errors) = desk.run("add k -1 --idempotency-key new").await;
    assert!(code == 2 && errors.contains("below the minimum"), "{errors}");
    let (code, _, errors) = desk.run("add k 1 --idempotency-key=").await;
    assert!(code == 2 && errors.contains("must not be empty"), "{errors}");
}

#[tokio::test]
async fn timeout_ends_any_command_and_says_what_is_known() {
    let (desk, silent) = (Desk::new().await, TcpListener::bind("127.0.0.1:0").await.unwrap());
    let flags = format!("--timeout 100ms --addr {}", silent.local_addr().unwrap());
    for (command, outcome) in [
        ("get k", "nothing was changed"),
        ("health", "nothing was changed"),
        ("add k 1", "the write's outcome is unknown"),
        ("rule set k --min 0", "the change's outcome is unknown"),
        ("backup @/file", "the backup is not complete"),
        ("export @/file", "the export is not complete"),
    ] {
        let error = format!("error: timed out after 100ms; {outcome}\n");
        assert_eq!(desk.run(&format!("{command} {flags}")).await, (2, String::new(), error));
    }
    assert!(desk.names().is_empty());
    for command in ["shell", "put k --from -"] {
        let endless = format!("rm -f pipe; mkfifo pipe; sennitdb --timeout 100ms {command} <>pipe");
        let (code, _, errors) = desk.bash(&endless).await;
        assert!(code == 2 && errors.starts_with("error: timed out"), "{errors}");
    }
    assert_eq!(desk.run("add k 1 --timeout 1min").await.1, "1\n");
    assert!(desk.run("get k --timeout 5").await.2.contains("with its unit"));
}
