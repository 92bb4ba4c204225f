//! Workloads, and what they have in common.

mod asset_eval;
mod contention;
mod contract;
mod edges;
mod findings;
mod hot_counter;
mod ledger;
#[cfg(test)]
mod placement_tests;
mod rows;
mod sibench;
mod skew;
mod smallbank;
mod swap;
mod tatp;
mod tpcc;
mod tpce;
mod transfer;
mod ycsb;

pub(super) use asset_eval::AssetEval;
pub(super) use contention::Contention;
pub(super) use contract::{Ending, Turn, Workload};
pub(super) use edges::Edges;
pub(super) use findings::{Audit, EdgeFaults};
pub(super) use hot_counter::HotCounter;
pub(super) use sibench::SiBench;
pub(super) use smallbank::SmallBank;
pub(super) use swap::Swap;
pub(super) use tatp::Tatp;
pub(super) use tpcc::Tpcc;
pub(super) use tpce::Tpce;
pub(super) use transfer::Transfer;
pub(super) use ycsb::Ycsb;
