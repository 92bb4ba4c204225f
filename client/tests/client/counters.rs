//! Bounded counters and the operator's commands, on a live server.

use sennitdb_client::{Client, Error, ErrorKind, KeyClass, Rule};
use tokio::task::JoinSet;

use crate::support::start_protocol;

/// Returns how many of 150 buyers got one of 100 items.
async fn rush(client: &Client, class: KeyClass) -> usize {
    let stock = format!("stock/{class:?}");
    client.put(&stock, "100").await.unwrap();
    client
        .set_rule(Rule {
            prefix: stock.clone().into(),
            key_class: class.into(),
            min: Some(0),
            max: None,
        })
        .await
        .unwrap();
    let buy = |buyer: u32| {
        let (client, stock) = (client.clone(), stock.clone());
        async move {
            let bought = client.transact::<_, Error>(async |txn| {
                txn.add(&stock, -1);
                txn.flush().await?;
                txn.put(format!("order/{class:?}/{buyer}"), "1");
                Ok(())
            });
            bought
                .await
                .inspect_err(|error| {
                    assert_eq!(error.kind(), ErrorKind::FailedPrecondition, "{error}")
                })
                .is_ok()
        }
    };
    let bought = JoinSet::from_iter((0..150).map(buy)).join_all().await;
    assert_eq!(client.get(&stock).await.unwrap().unwrap(), "0");
    bought.into_iter().filter(|bought| *bought).count()
}

#[tokio::test(flavor = "multi_thread")]
async fn exactly_a_hundred_of_150_buyers_get_the_stock_under_every_protocol() {
    for protocol in sennitdb_engine::protocols() {
        let (_server, client) = start_protocol(protocol.name).await;
        assert_eq!(rush(&client, KeyClass::Reconcile).await, 100, "{}", protocol.name);
        let status = client.status().await.unwrap();
        assert!(protocol.name != "orpe" || status.aborts.is_empty(), "{status:?}");
        assert_eq!(rush(&client, KeyClass::Escrow).await, 100, "{}", protocol.name);
        assert_eq!(client.status().await.unwrap().keys, 202);
    }
}

#[cfg(feature = "cli")]
#[tokio::test]
async fn the_operator_sets_rules_and_settings_and_clears_a_blockage() {
    use crate::support::program::{run, succeed};

    let (server, client) = start_protocol("orpe").await;
    let address = &server.address().to_string();
    succeed(address, "put n/1 -5").await;
    let (code, _, errors) = run(address, &["rule", "set", "n/", "--min", "0"]).await;
    assert!(code == 2 && errors.contains("\"n/1\" would break its rule"), "{errors}");
    succeed(address, "rule set n/ --min -5 --class escrow").await;
    succeed(address, "rule set p --class pessimistic").await;
    assert_eq!(
        succeed(address, "rule list").await,
        "prefix  class        min  max\nn/      escrow       -5   -\np       pessimistic  -    -\n"
    );
    succeed(address, "rule delete n/").await;
    assert_eq!(client.rules().await.unwrap().len(), 1);

    succeed(address, "configure orpe-beta 2s").await;
    assert_eq!(client.status().await.unwrap().settings["orpe-beta"], "2s");
    for (name, value, cause) in [
        ("orpe-gamma", "2", "from 0 to below 1"),
        ("ssi-victim", "pivot", "orpe-gamma, orpe-delta"),
    ] {
        assert!(client.configure(name, value).await.unwrap_err().to_string().contains(cause));
    }

    let mut holder =
        client.begin_with(&sennitdb_client::TransactionOptions::default().label("holder"));
    holder.get("p").await.unwrap();
    let clear = async {
        crate::support::until(&client, |status| status.open_transactions == 2).await;
        let listed: serde_json::Value =
            serde_json::from_str(&succeed(address, "transactions --json").await).unwrap();
        assert_eq!(
            (&listed[0]["label"], &listed[1]["waits_for"], &listed[1]["on_key"]),
            (&"holder".into(), &listed[0]["id"], &"p".into())
        );
        assert_eq!(
            succeed(address, "hot-keys").await,
            "key  conflicts  waits  class        reason\np    0          1      pessimistic  its rule says so\n"
        );
        succeed(address, &format!("abort {}", listed[0]["id"])).await;
    };
    let (written, ()) = tokio::join!(client.put("p", "1"), clear);
    written.unwrap();
    assert_eq!(holder.commit().await.unwrap_err().conflict().unwrap().rule, "operator");
    assert_eq!(client.abort_transaction(u64::MAX).await.unwrap_err().kind(), ErrorKind::NotFound);
}
