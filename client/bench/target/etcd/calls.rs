//! The `Txn` call and its parts.

use anyhow::anyhow;
use bytes::Bytes;
use sennitdb_client::Rule;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::Channel;

use super::messages::*;
use crate::bench::connection::{Fault, decode_number, encode_number};
use crate::bench::target::contract::floor;

/// etcd's default limit on the operations of one call.
pub(super) const MOST_OPERATIONS: usize = 128;

pub(super) async fn call(
    channel: &Channel,
    compare: Vec<Compare>,
    success: Vec<Operation>,
) -> Result<TxnResponse, Fault> {
    let failed = |why: &dyn std::fmt::Display| Fault::Fatal(anyhow!("etcd failed: {why}"));
    let mut grpc = Grpc::new(channel.clone()).max_decoding_message_size(usize::MAX);
    grpc.ready().await.map_err(|error| failed(&error))?;
    let request = tonic::Request::new(TxnRequest { compare, success });
    let response = grpc
        .unary(request, PathAndQuery::from_static(TXN), tonic_prost::ProstCodec::default())
        .await;
    response.map(tonic::Response::into_inner).map_err(|status| failed(&status.message()))
}

pub(super) fn put(key: Bytes, value: Bytes) -> Operation {
    Operation { put: Some(Pair(key, value)), ..Operation::default() }
}

pub(super) fn delete(key: Bytes, end: Bytes) -> Operation {
    Operation { delete_range: Some(Pair(key, end)), ..Operation::default() }
}

/// An absent key has the revision 0.
pub(super) fn unchanged(key: &Bytes, revision: i64) -> Compare {
    Compare {
        result: EQUAL,
        target: MOD_REVISION,
        key: key.clone(),
        mod_revision: Some(revision),
        ..Compare::default()
    }
}

pub(super) fn compare_failed() -> Fault {
    Fault::Conflict("compare-failed".into())
}

/// The value to put in place of an add.
pub(super) fn sum(
    rules: &[Rule],
    key: &[u8],
    value: Option<&Bytes>,
    delta: i64,
) -> Result<Bytes, Fault> {
    let sum = decode_number(value)? + delta;
    let fits = floor(rules, key).is_none_or(|floor| sum >= floor);
    fits.then(|| encode_number(sum)).ok_or(Fault::Bound)
}
