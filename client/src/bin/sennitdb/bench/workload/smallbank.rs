//! SmallBank (Alomari et al., 2008), as in Cahill's thesis, sections 2.8.3 and 5.1.
//!
//! Each customer has a row that maps a name to an id, a savings balance and a checking balance.
//! Five transactions are equally likely, and each starts by looking up its customers' ids.
//! `WriteCheck` reads savings without writing it, which makes the mix unsafe under snapshot
//! isolation.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use bytes::Bytes;
use rand::RngExt;
use rand::rngs::SmallRng;

use super::{Audit, Ending, Workload, decode_number, encode_number, read_numbers};
use crate::bench::target::{Access, Connection, Fault, Row};
use crate::keyspace::Keyspace;
use crate::text::{count, escape};

const ACCOUNT: u8 = b'a';
const CHECKING: u8 = b'c';
const SAVINGS: u8 = b's';

const OPENING_BALANCE: i64 = 10_000;
const LARGEST_AMOUNT: i64 = 500;
const OVERDRAFT_PENALTY: i64 = 1;
const AUDITED_AT_ONCE: usize = 1_000;

pub(crate) struct SmallBank {
    keyspace: Keyspace,
    customers: u32,
    digits: usize,
    /// What each customer's checking and savings balances should be, by the acknowledged commits.
    ledger: Vec<[AtomicI64; 2]>,
}

pub(crate) enum Job {
    Balance { name: u32 },
    DepositChecking { name: u32, amount: i64 },
    TransactSaving { name: u32, amount: i64 },
    Amalgamate { from: u32, to: u32 },
    WriteCheck { name: u32, amount: i64 },
}

/// One balance of one customer.
#[derive(Clone, Copy)]
struct Balance(u8, i64);

/// A balance with the value that was read and the value to write.
type Change = (Balance, i64, i64);

impl SmallBank {
    pub(crate) fn new(keyspace: &Keyspace, customers: u32) -> Self {
        let ledger = (0..customers).map(|_| [OPENING_BALANCE; 2].map(AtomicI64::new)).collect();
        Self { keyspace: keyspace.clone(), customers, digits: customers.to_string().len(), ledger }
    }

    fn name_key(&self, name: u32) -> Bytes {
        self.keyspace.key(ACCOUNT, name, self.digits)
    }

    fn key(&self, Balance(table, id): Balance) -> Bytes {
        self.keyspace.key(table, id as u32, self.digits)
    }

    fn expected(&self, Balance(table, id): Balance) -> &AtomicI64 {
        &self.ledger[id as usize][usize::from(table == SAVINGS)]
    }

    fn balances(&self) -> impl Iterator<Item = Balance> {
        let ids = 0..i64::from(self.customers);
        [CHECKING, SAVINGS]
            .into_iter()
            .flat_map(move |table| ids.clone().map(move |id| Balance(table, id)))
    }

    /// Looks a customer up, and returns the savings and checking balances.
    async fn customers<const N: usize>(
        &self,
        txn: &mut dyn Connection,
        names: [u32; N],
    ) -> Result<[(Balance, Balance); N], Fault> {
        let ids = read_numbers(txn, names.map(|name| self.name_key(name))).await?;
        Ok(ids.map(|id| (Balance(SAVINGS, id), Balance(CHECKING, id))))
    }

    async fn read<const N: usize>(
        &self,
        txn: &mut dyn Connection,
        balances: [Balance; N],
    ) -> Result<[i64; N], Fault> {
        read_numbers(txn, balances.map(|balance| self.key(balance))).await
    }

    async fn commit(&self, txn: &mut dyn Connection, changes: &[Change]) -> Result<Ending, Fault> {
        for &(balance, _, new) in changes {
            txn.put(self.key(balance), encode_number(new));
        }
        txn.commit().await?;
        for &(balance, old, new) in changes {
            self.expected(balance).fetch_add(new - old, Relaxed);
        }
        Ok(Ending::Committed)
    }
}

impl Workload for SmallBank {
    const NAME: &'static str = "smallbank";
    type Job = Job;

    fn row_count(&self) -> u64 {
        3 * u64::from(self.customers)
    }

    fn rows(&self) -> impl Iterator<Item = Row> {
        let accounts =
            (0..self.customers).map(|name| (self.name_key(name), encode_number(name.into())));
        accounts.chain(
            self.balances().map(|balance| (self.key(balance), encode_number(OPENING_BALANCE))),
        )
    }

    fn choose(&self, random: &mut SmallRng) -> Job {
        let name = random.random_range(0..self.customers);
        let amount = random.random_range(1..=LARGEST_AMOUNT);
        match random.random_range(0..5) {
            0 => Job::Balance { name },
            1 => Job::DepositChecking { name, amount },
            2 => {
                Job::TransactSaving { name, amount: if random.random() { amount } else { -amount } }
            }
            3 => Job::Amalgamate {
                from: name,
                to: (name + random.random_range(1..self.customers)) % self.customers,
            },
            _ => Job::WriteCheck { name, amount },
        }
    }

    async fn attempt(&self, job: &Job, txn: &mut dyn Connection) -> Result<Ending, Fault> {
        txn.begin(if matches!(job, Job::Balance { .. }) {
            Access::ReadOnly
        } else {
            Access::ReadWrite
        });
        match *job {
            Job::Balance { name } => {
                let [(savings, checking)] = self.customers(txn, [name]).await?;
                self.read(txn, [savings, checking]).await?;
                self.commit(txn, &[]).await
            }
            Job::DepositChecking { name, amount } => {
                let [(_, checking)] = self.customers(txn, [name]).await?;
                let [held] = self.read(txn, [checking]).await?;
                self.commit(txn, &[(checking, held, held + amount)]).await
            }
            Job::TransactSaving { name, amount } => {
                let [(savings, _)] = self.customers(txn, [name]).await?;
                let [saved] = self.read(txn, [savings]).await?;
                if saved + amount < 0 {
                    return Ok(Ending::RolledBack);
                }
                self.commit(txn, &[(savings, saved, saved + amount)]).await
            }
            Job::Amalgamate { from, to } => {
                let [(savings, checking), (_, target)] = self.customers(txn, [from, to]).await?;
                let [saved, held, had] = self.read(txn, [savings, checking, target]).await?;
                let changes =
                    [(savings, saved, 0), (checking, held, 0), (target, had, had + saved + held)];
                self.commit(txn, &changes).await
            }
            Job::WriteCheck { name, amount } => {
                let [(savings, checking)] = self.customers(txn, [name]).await?;
                let [saved, held] = self.read(txn, [savings, checking]).await?;
                let penalty = if saved + held < amount { OVERDRAFT_PENALTY } else { 0 };
                self.commit(txn, &[(checking, held, held - amount - penalty)]).await
            }
        }
    }

    /// Every balance must equal its opening value plus the acknowledged changes to it. A lost
    /// update, a lost commit and a partial one each break that.
    async fn audit(&self, txn: &mut dyn Connection) -> Result<Audit, Fault> {
        let (mut total, mut wrong, mut example) = (0, 0, None);
        let mut balances = self.balances().peekable();
        while balances.peek().is_some() {
            let batch: Vec<Balance> = balances.by_ref().take(AUDITED_AT_ONCE).collect();
            let keys: Vec<Bytes> = batch.iter().map(|balance| self.key(*balance)).collect();
            txn.begin(Access::ReadOnly);
            let values = txn.read(&keys).await?;
            txn.commit().await?;
            for ((balance, key), value) in batch.into_iter().zip(keys).zip(values) {
                let (found, expected) =
                    (decode_number(value.as_ref())?, self.expected(balance).load(Relaxed));
                total += found;
                if found != expected {
                    wrong += 1;
                    example.get_or_insert_with(|| {
                        format!("{} holds {found} instead of {expected}", escape(&key))
                    });
                }
            }
        }
        let audited = count(2 * u64::from(self.customers));
        Ok(match example {
            None => Ok(format!(
                "all {audited} balances, {total} in total, match the acknowledged commits"
            )),
            Some(example) => {
                Err(format!("{} of {audited} balances are wrong; {example}", count(wrong)))
            }
        })
    }
}
