//! A small shop: 150 buyers rush for 100 lamps. Each purchase reserves stock, charges an account
//! and writes an order, in one transaction.
//!
//! ```sh
//! cargo run --bin sennitdb-server -- --durability off
//! cargo run --example shop -- 127.0.0.1:7741
//! ```
//!
//! The code never reads the stock or a balance. The rules keep both from going below zero, so
//! by default the buyers do not conflict, though all of them change the same two keys. It runs
//! under any other protocol too, with more waiting or retrying.

use futures_util::future::try_join_all;
use sennitdb_client::{Client, Error, ErrorKind, KeyClass, Rule, TransactionOptions};

const STOCK: &str = "example/shop/stock/lamp";
const TILL: &str = "example/shop/till";
const PRICE: i64 = 30;

fn account(buyer: u32) -> String {
    format!("example/shop/account/{buyer}")
}

async fn open_shop(client: &Client, buyers: u32) -> Result<(), Error> {
    // A reservation tells a buyer at once that the lamp is theirs. A charge can wait for the commit.
    for (prefix, class) in
        [("example/shop/stock/", KeyClass::Escrow), ("example/shop/account/", KeyClass::Reconcile)]
    {
        client
            .set_rule(Rule {
                prefix: prefix.into(),
                key_class: class.into(),
                min: Some(0),
                ..Rule::default()
            })
            .await?;
    }
    let mut txn = client.begin();
    txn.delete_prefix("example/shop/");
    txn.put(STOCK, "100");
    // Every tenth buyer cannot afford a lamp.
    (0..buyers)
        .for_each(|buyer| txn.put(account(buyer), if buyer % 10 == 0 { "20" } else { "50" }));
    txn.commit().await
}

/// Returns whether the buyer got a lamp.
async fn buy(client: &Client, buyer: u32) -> Result<bool, Error> {
    let options = TransactionOptions::default().label(format!("buyer {buyer}"));
    let purchase = client.transact_with::<_, Error>(&options, async |txn| {
        txn.add(STOCK, -1);
        // From here on the lamp is reserved, while the shop might, say, ask for an address.
        txn.flush().await?;
        txn.add(account(buyer), -PRICE);
        txn.add(TILL, PRICE);
        txn.put(format!("example/shop/order/{buyer}"), "lamp");
        Ok(())
    });
    match purchase.await {
        Ok(()) => Ok(true),
        // Sold out, or too little money. Nothing of the purchase has happened.
        Err(error) if error.kind() == ErrorKind::FailedPrecondition => Ok(false),
        Err(error) => Err(error),
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:7741".into());
    let client = Client::connect(&address).await.map_err(|error| error.to_string())?;
    open_shop(&client, 150).await?;
    let purchases = try_join_all((0..150).map(|buyer| buy(&client, buyer))).await?;

    let show = async |key| {
        client
            .get(key)
            .await
            .map(|value| String::from_utf8_lossy(&value.unwrap_or_default()).into_owned())
    };
    let sold = purchases.iter().filter(|bought| **bought).count();
    println!("sold {sold} lamps, {} left, {} in the till", show(STOCK).await?, show(TILL).await?);
    Ok(())
}
