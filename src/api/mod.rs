//! What callers name: calls, replies, errors, settings and views. It is all plain data, which
//! the layers above give its meaning.

mod account;
mod call;
mod config;
mod error;
mod rule;
mod setting;
mod status;
mod views;
mod watch;

pub use account::Account;
pub(crate) use account::{Accounts, Owner, PageCharge};
pub use call::{
    Begin, Call, Entry, Filter, Isolation, Mutation, Read, Reply, Request, Response, Scan, Tag,
};
pub use config::{Config, Durability, Limits};
pub(crate) use config::{memory_share, size};
pub(crate) use error::LEADER_CHANGED;
pub use error::{Conflict, Error, ErrorKind, Refusal, RefusalReason};
pub use rule::{KeyClass, Rule};
pub use setting::Setting;
pub(crate) use setting::{Fraction, Settings, Time};
pub use status::Status;
pub use views::{HotKey, OpenTransaction, WaitsFor};
pub use watch::{Change, Changes, Watch};
