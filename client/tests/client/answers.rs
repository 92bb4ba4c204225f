//! What a transaction answers, when it does not commit, is true of some serial order.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use sennitdb_client::{
    Client, Error, ErrorKind, RefusalReason, Rule, Transaction, TransactionOptions,
};
use sennitdb_engine::protocols;

use crate::support::{start, start_protocol, until};

type AnyError = Box<dyn std::error::Error + Send + Sync>;

async fn number(txn: &mut Transaction, key: &str) -> Result<i64, AnyError> {
    Ok(str::from_utf8(&txn.get(key).await?.unwrap_or_default())?.parse()?)
}

/// Moves 30 from `a` to `b`.
async fn transfer(client: &Client) {
    let mut txn = client.begin();
    txn.add("a", -30);
    txn.add("b", 30);
    txn.commit().await.unwrap();
}

async fn with_accounts(protocol: &str) -> (sennitdb_server::Server, Client) {
    let (server, client) = start_protocol(protocol).await;
    client.put("a", "50").await.unwrap();
    client.put("b", "50").await.unwrap();
    (server, client)
}

#[tokio::test]
async fn a_closures_error_after_reads_of_different_moments_is_retried() {
    for protocol in ["rc-ssn", "aocc", "wait-hit"] {
        let (_server, client) = with_accounts(protocol).await;
        let attempts = AtomicU32::new(0);
        let audit = client.transact::<_, AnyError>(async |txn| {
            let a = number(txn, "a").await?;
            if attempts.fetch_add(1, SeqCst) == 0 {
                transfer(&client).await;
            }
            match a + number(txn, "b").await? {
                100 => Ok(a),
                total => Err(format!("the books show {total}").into()),
            }
        });
        assert_eq!((audit.await.unwrap(), attempts.load(SeqCst)), (20, 2), "{protocol}");
    }
}

#[tokio::test]
async fn a_closures_error_after_an_uncommitted_value_is_retried() {
    for protocol in ["wait-hit", "sgt", "msgt"] {
        let (_server, client) = with_accounts(protocol).await;
        let mut writer = client.begin();
        writer.put("a", "not a number");
        writer.flush().await.unwrap();
        let (writer, attempts) = (std::sync::Mutex::new(Some(writer)), AtomicU32::new(0));
        let read = client.transact::<_, AnyError>(async |txn| {
            attempts.fetch_add(1, SeqCst);
            let a = number(txn, "a").await;
            drop(writer.lock().unwrap().take());
            a
        });
        assert_eq!(read.await.unwrap(), 50, "{protocol}");
        assert!(attempts.load(SeqCst) > 1, "{protocol}");
    }
}

#[tokio::test]
async fn without_time_for_a_retry_the_conflict_is_returned_and_not_the_closures_error() {
    let (_server, client) = with_accounts("rc-ssn").await;
    let options = TransactionOptions::default().retry_for(Duration::ZERO);
    let audit = client.transact_with::<(), AnyError>(&options, async |txn| {
        let a = number(txn, "a").await?;
        transfer(&client).await;
        Err(format!("the books show {}", a + number(txn, "b").await?).into())
    });
    assert_eq!(audit.await.unwrap_err().downcast::<Error>().unwrap().kind(), ErrorKind::Aborted);
}

#[tokio::test]
async fn a_closures_error_after_reads_that_hold_is_returned_and_none_of_its_writes_commit() {
    for protocol in protocols() {
        let (_server, client) = with_accounts(protocol.name).await;
        let attempts = AtomicU32::new(0);
        let declined = client.transact::<(), AnyError>(async |txn| {
            attempts.fetch_add(1, SeqCst);
            txn.add("a", -80);
            txn.put("sent", "1");
            let left = number(txn, "a").await?;
            txn.put("unsent", "1");
            Err(format!("that would leave {left}").into())
        });
        assert_eq!(declined.await.unwrap_err().to_string(), "that would leave -30");
        let status = client.status().await.unwrap();
        assert_eq!((attempts.load(SeqCst), status.keys, status.open_transactions), (1, 2, 0));
        assert_eq!(client.get("a").await.unwrap().unwrap(), "50", "{}", protocol.name);
    }
}

#[tokio::test]
async fn a_refusal_names_its_key_rule_and_bound() {
    let (_server, client) = start().await;
    let floor = Rule { prefix: "stock/".into(), min: Some(0), ..Rule::default() };
    client.set_rule(floor).await.unwrap();
    let error = client.add("stock/lamp", -2).await.unwrap_err();
    let refusal = error.refusal().unwrap();
    assert_eq!((&*refusal.key, refusal.prefix()), (&b"stock/lamp"[..], &b"stock/"[..]));
    assert_eq!(refusal.reason(), RefusalReason::BelowMinimum);
    assert_eq!((refusal.bound, refusal.value), (Some(0), Some(-2)));
    assert_eq!(client.put("", "").await.unwrap_err().refusal(), None);
}

#[tokio::test]
async fn a_call_that_the_caller_gives_up_on_ends_its_transaction_at_once() {
    let (_server, client) = start_protocol("2pl").await;
    let (mut holder, mut impatient) = (client.begin(), client.begin());
    holder.put("held", "1");
    holder.flush().await.unwrap();
    impatient.put("half", "done");
    impatient.flush().await.unwrap();
    tokio::time::timeout(Duration::from_millis(50), impatient.get("held")).await.unwrap_err();
    holder.commit().await.unwrap();
    until(&client, |status| status.open_transactions == 0).await;
    assert!(impatient.commit().await.unwrap_err().to_string().contains("cancelled"));
    assert_eq!(client.get("half").await.unwrap(), None);
}

#[tokio::test]
async fn an_error_that_the_server_never_sees_ends_the_transaction_there_too() {
    let (_server, client) = start().await;
    let mut txn = client.begin();
    txn.put("half", "done");
    txn.flush().await.unwrap();
    txn.put("huge", vec![0; 17 << 20]);
    assert_eq!(txn.flush().await.unwrap_err().kind(), ErrorKind::ResourceExhausted);
    until(&client, |status| status.open_transactions == 0).await;
    assert_eq!(txn.commit().await.unwrap_err().kind(), ErrorKind::ResourceExhausted);
    assert_eq!(client.get("half").await.unwrap(), None);
}

#[tokio::test]
async fn a_reply_over_the_usual_limit_of_grpc_clients_is_taken() {
    let (_server, client) = start().await;
    let keys = ["a", "b", "c"];
    for key in keys {
        client.put(key, vec![0; 2 << 20]).await.unwrap();
    }
    let values = client.begin().get_many(keys).await.unwrap();
    assert_eq!(values.iter().flatten().map(|value| value.len()).sum::<usize>(), 6 << 20);
}
