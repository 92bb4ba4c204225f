//! Workloads, and what they have in common.

mod smallbank;

use anyhow::anyhow;
use bytes::Bytes;
use rand::rngs::SmallRng;

pub(super) use smallbank::SmallBank;

use super::target::{Connection, Fault, Row};

/// What the closing audit found: `Ok` if the invariants hold.
pub(super) type Audit = Result<String, String>;

#[derive(Clone, Copy)]
pub(super) enum Ending {
    Committed,
    /// The transaction's own logic decided against it.
    RolledBack,
}

pub(super) trait Workload: Send + Sync + 'static {
    const NAME: &'static str;

    /// A transaction with its parameters, which stay the same when it is retried.
    type Job: Send + Sync;

    fn row_count(&self) -> u64;

    /// The data to start from.
    fn rows(&self) -> impl Iterator<Item = Row>;

    fn choose(&self, random: &mut SmallRng) -> Self::Job;

    /// Tries the job once. The caller rolls back unless it has committed.
    fn attempt(
        &self,
        job: &Self::Job,
        txn: &mut dyn Connection,
    ) -> impl Future<Output = Result<Ending, Fault>> + Send;

    /// Checks the data against the transactions that were acknowledged.
    async fn audit(&self, txn: &mut dyn Connection) -> Result<Audit, Fault>;
}

fn encode_number(number: i64) -> Bytes {
    Bytes::copy_from_slice(number.to_string().as_bytes())
}

fn decode_number(value: Option<&Bytes>) -> Result<i64, Fault> {
    let number = value.and_then(|bytes| str::from_utf8(bytes).ok()?.parse().ok());
    number.ok_or_else(|| {
        Fault::Fatal(anyhow!("a row of the workload is missing or is not a number: {value:?}"))
    })
}

/// Reads keys that all hold numbers, in one round trip.
async fn read_numbers<const N: usize>(
    txn: &mut dyn Connection,
    keys: [Bytes; N],
) -> Result<[i64; N], Fault> {
    let values = txn.read(&keys).await?;
    let mut numbers = [0; N];
    for (index, number) in numbers.iter_mut().enumerate() {
        *number = decode_number(values.get(index).and_then(Option::as_ref))?;
    }
    Ok(numbers)
}
