//! The random inputs of TPC-C's transactions (clauses 2.4.1 to 2.8.1).

use anyhow::{Result, ensure};
use clap::ValueEnum;
use rand::prelude::*;

use super::schema::DISTRICTS;
use crate::bench::args::Args;
use crate::bench::workload::skew::{another, non_uniform, part_random, weighted};
use crate::common::spread::Spread;

/// A last name is three syllables out of ten, so it is known by its number.
const LAST_NAMES: u32 = 1000;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Mix {
    Standard,
    CreditCheck,
    StockLevel,
    Reward,
    Classes,
}

impl Mix {
    /// Of the kinds, in the order in which they are declared.
    fn weights(self) -> [u32; 8] {
        match self {
            Self::Standard => [45, 43, 4, 4, 4, 0, 0, 0],
            Self::CreditCheck => [41, 43, 4, 4, 4, 4, 0, 0],
            Self::StockLevel => [1, 0, 0, 0, 10, 0, 0, 0],
            Self::Reward => [45, 45, 0, 0, 0, 0, 10, 0],
            Self::Classes => [42, 42, 0, 4, 4, 4, 0, 4],
        }
    }

    /// The share of New Orders and Payments, which alone can use a second warehouse.
    fn able_to_cross(self) -> f64 {
        let weights = self.weights();
        f64::from(weights[0] + weights[1]) / f64::from(weights.iter().sum::<u32>())
    }
}

pub(super) struct Inputs {
    pub mix: Mix,
    pub warehouses: u32,
    pub items: u32,
    /// In each district.
    pub customers: u32,
    pub spread: Spread,
    random_warehouse: bool,
    scan_length: u32,
    /// NURand's constants C for last names, customers and items.
    shifts: [u32; 3],
}

pub(crate) struct Job {
    pub(super) warehouse: u32,
    pub(super) district: u32,
    pub(super) kind: Kind,
}

#[derive(Clone, Copy)]
pub(super) enum Customer {
    ById(u32),
    ByName(u32),
}

#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub supplier: u32,
    pub item: u32,
    pub quantity: i64,
}

pub(super) enum Kind {
    /// The lines are in key order. In 1% of the orders the last names an item that does not exist.
    NewOrder {
        customer: u32,
        lines: Vec<Wanted>,
    },
    Payment {
        home: [u32; 2],
        customer: Customer,
        amount: i64,
    },
    OrderStatus {
        customer: Customer,
    },
    Delivery {
        carrier: i64,
    },
    StockLevel {
        threshold: i64,
    },
    CreditCheck {
        customer: u32,
    },
    Reward {
        first: u32,
        customers: u32,
    },
    Restock {
        items: Vec<u32>,
    },
}

impl Kind {
    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::NewOrder { .. } => "new-order",
            Self::Payment { .. } => "payment",
            Self::OrderStatus { .. } => "order-status",
            Self::Delivery { .. } => "delivery",
            Self::StockLevel { .. } => "stock-level",
            Self::CreditCheck { .. } => "credit-check",
            Self::Reward { .. } => "reward",
            Self::Restock { .. } => "restock",
        }
    }
}

impl Inputs {
    pub(super) fn new(args: &Args, spread: &Spread) -> Result<Self> {
        ensure!(args.keys() >= 20, "tpcc needs --keys of at least 20 items");
        let mix: Mix = args.mix()?;
        let warehouses = args.warehouses.unwrap_or(4u32.next_multiple_of(spread.count()));
        ensure!(warehouses >= spread.count(), "--warehouses must be at least 1 for each shard");
        ensure!(
            spread.crossing.is_none_or(|share| share <= mix.able_to_cross()),
            "--crossing for this mix of tpcc is at most {:.2}, the share of New Orders and Payments",
            mix.able_to_cross()
        );
        let random = &mut part_random(args.seed, u64::MAX);
        Ok(Self {
            mix,
            warehouses,
            spread: spread.clone(),
            items: args.keys(),
            customers: (args.keys() * 3 / 100).max(10),
            random_warehouse: args.random_warehouse,
            scan_length: args.scan_length.unwrap_or(100),
            shifts: [255, 1023, 8191].map(|a| random.random_range(0..=a)),
        })
    }

    /// The last name of a customer as it is loaded. Each name has at least one customer.
    pub(super) fn loaded_name(&self, customer: u32, random: &mut SmallRng) -> u32 {
        // Clause 2.1.6.1 wants the load's constant 65 to 119 away from the run's.
        if customer < LAST_NAMES {
            customer
        } else {
            non_uniform(255, (self.shifts[0] + 80) % LAST_NAMES, LAST_NAMES, random)
        }
    }

    fn customer_id(&self, random: &mut SmallRng) -> u32 {
        non_uniform(1023, self.shifts[1], self.customers, random)
    }

    fn customer(&self, random: &mut SmallRng) -> Customer {
        match random.random_bool(0.6) {
            true => Customer::ByName(non_uniform(
                255,
                self.shifts[0],
                LAST_NAMES.min(self.customers),
                random,
            )),
            false => Customer::ById(self.customer_id(random)),
        }
    }

    fn distinct_items(&self, count: usize, random: &mut SmallRng) -> Vec<u32> {
        let mut items = std::collections::BTreeSet::new();
        while items.len() < count {
            items.insert(non_uniform(8191, self.shifts[2], self.items, random));
        }
        items.into_iter().collect()
    }

    pub(super) fn shard_of(&self, warehouse: u32) -> u32 {
        self.spread.shard_of(warehouse, self.warehouses)
    }

    /// The home warehouse or, with the given probability and if there is one, another. If the share
    /// of crossings is set, that is one of the same shard.
    fn remote(&self, home: u32, probability: f64, random: &mut SmallRng) -> u32 {
        let among = match self.spread.crossing() {
            Some(_) => self.spread.block(self.shard_of(home), self.warehouses),
            None => 0..self.warehouses,
        };
        if among.len() > 1 && random.random_bool(probability) {
            among.start + another(home - among.start, among.len() as u32, random)
        } else {
            home
        }
    }

    /// A warehouse of another shard, as often as the share of crossings asks for.
    fn abroad(&self, home: u32, random: &mut SmallRng) -> Option<u32> {
        let own = self.shard_of(home);
        let shard = self.spread.second_shard(own, self.mix.able_to_cross(), random);
        (shard != own).then(|| self.spread.row_on(shard, self.warehouses, home, random))
    }

    fn new_order(&self, warehouse: u32, random: &mut SmallRng) -> Kind {
        let items = self.distinct_items(random.random_range(5..=15), random);
        let line = |item| Wanted {
            supplier: self.remote(warehouse, 0.01, random),
            item,
            quantity: random.random_range(1..=10),
        };
        let mut lines: Vec<_> = items.into_iter().map(line).collect();
        lines[0].supplier = self.abroad(warehouse, random).unwrap_or(lines[0].supplier);
        lines.sort_by_key(|line| (line.supplier, line.item));
        if let Some(last) = lines.last_mut().filter(|_| random.random_bool(0.01)) {
            last.item = self.items;
        }
        Kind::NewOrder { customer: self.customer_id(random), lines }
    }

    pub(super) fn job(&self, session: u32, random: &mut SmallRng) -> Job {
        let warehouse = if self.random_warehouse {
            random.random_range(0..self.warehouses)
        } else {
            session % self.warehouses
        };
        let district = random.random_range(0..DISTRICTS);
        let weights = self.mix.weights();
        let kind = match weighted(
            &std::array::from_fn::<_, 8, _>(|index| (weights[index], index)),
            random,
        ) {
            0 => self.new_order(warehouse, random),
            1 => {
                let abroad = self.abroad(warehouse, random);
                let home = abroad.unwrap_or_else(|| self.remote(warehouse, 0.15, random));
                let home = [
                    home,
                    if home == warehouse { district } else { random.random_range(0..DISTRICTS) },
                ];
                Kind::Payment {
                    home,
                    customer: self.customer(random),
                    amount: random.random_range(100..=500_000),
                }
            }
            2 => Kind::OrderStatus { customer: self.customer(random) },
            3 => Kind::Delivery { carrier: random.random_range(1..=10) },
            4 => Kind::StockLevel { threshold: random.random_range(10..=20) },
            5 => Kind::CreditCheck { customer: self.customer_id(random) },
            6 => Kind::Reward {
                first: random.random_range(0..self.customers),
                customers: random.random_range(1..=self.scan_length),
            },
            _ => Kind::Restock { items: self.distinct_items(20, random) },
        };
        Job { warehouse, district, kind }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::workload::skew::tests::assert_distributed;
    use crate::common::spread::Affinity;

    static INPUTS: Inputs = Inputs {
        mix: Mix::Standard,
        warehouses: 4,
        items: 100_000,
        customers: 3000,
        spread: Spread { shards: Vec::new(), crossing: None, affinity: Affinity::Random },
        random_warehouse: false,
        scan_length: 1,
        shifts: [5, 6, 7],
    };

    /// Checks a feature of the jobs that have it against its shares in the specification.
    #[track_caller]
    fn assert_shares(shares: &[f64], feature: impl Fn(&Kind) -> Option<u32>) {
        assert_distributed(shares, |random| {
            std::iter::repeat_with(|| INPUTS.job(6, random))
                .find_map(|job| feature(&job.kind))
                .unwrap()
        });
    }

    #[test]
    fn the_mix_and_the_payments_follow_the_specification() {
        let names = ["new-order", "payment", "order-status", "delivery", "stock-level"];
        assert_shares(&[45.0, 43.0, 4.0, 4.0, 4.0], |kind| {
            names.iter().position(|name| *name == kind.name()).map(|index| index as u32)
        });
        // 15% are for a customer of another warehouse, and 60% name the customer.
        assert_shares(&[85.0 * 40.0, 85.0 * 60.0, 15.0 * 40.0, 15.0 * 60.0], |kind| match kind {
            Kind::Payment { home, customer, .. } => Some(
                2 * u32::from(home[0] != 2) + u32::from(matches!(customer, Customer::ByName(_))),
            ),
            _ => None,
        });
    }

    #[test]
    fn as_many_transactions_cross_as_were_asked_for() {
        let spread = Spread { shards: vec![0, 1], crossing: Some(0.3), ..Spread::default() };
        let inputs = Inputs { spread, ..INPUTS };
        let mut random = SmallRng::seed_from_u64(1);
        let crosses = |_: &u32| match inputs.job(3, &mut random).kind {
            Kind::NewOrder { lines, .. } => lines.iter().any(|line| line.supplier < 2),
            Kind::Payment { home, .. } => home[0] < 2,
            _ => false,
        };
        let crossing = (0..10_000).filter(crosses).count();
        assert!((2850..3150).contains(&crossing), "{crossing}");
    }

    #[test]
    fn new_orders_follow_the_specification() {
        let (mut random, mut lines_seen, mut remote, mut invalid, mut sizes) =
            (SmallRng::seed_from_u64(1), 0, 0, 0, [0; 16]);
        for _ in 0..55_000 {
            let Kind::NewOrder { lines, .. } = INPUTS.new_order(2, &mut random) else {
                unreachable!()
            };
            sizes[lines.len()] += 1;
            lines_seen += lines.len();
            remote += lines.iter().filter(|line| line.supplier != 2).count();
            invalid += lines.iter().filter(|line| line.item == INPUTS.items).count();
            assert!(lines.iter().all(|line| (1..=10).contains(&line.quantity)));
        }
        assert!(
            sizes[..5] == [0; 5] && sizes[5..].iter().all(|count| (4700..5300).contains(count)),
            "{sizes:?}"
        );
        assert!(
            (450..650).contains(&invalid) && (95..105).contains(&(remote * 10_000 / lines_seen)),
            "{invalid} {remote}"
        );
    }
}
