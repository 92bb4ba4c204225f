//! What a node that passes a call on tells the leader about its caller.
//!
//! The node has checked the caller's token or certificate itself. The leader believes it, but only on
//! the peer port, where it has proved that it is a member.

use std::sync::Arc;

use http::HeaderMap;
use prost::Message;
use tonic::Status;
use tonic::metadata::{MetadataMap, MetadataValue};

use super::{Caller, Grant, Role};

const HEADER: &str = "sennitdb-caller-bin";
const ROLES: [Role; 3] = [Role::Read, Role::Write, Role::Admin];

#[derive(Message)]
struct Voucher {
    /// An index into [`ROLES`].
    #[prost(uint32, tag = "1")]
    role: u32,
    #[prost(bytes = "vec", repeated, tag = "2")]
    prefixes: Vec<Vec<u8>>,
    #[prost(bytes = "vec", tag = "3")]
    credential: Vec<u8>,
    #[prost(bool, tag = "4")]
    has_rivals: bool,
}

impl Caller {
    /// Puts the voucher in place of the caller's token, and of any voucher that it has made up.
    pub(crate) fn vouch(&self, headers: &mut HeaderMap) {
        let voucher = Voucher {
            role: self.grant.role as u32,
            prefixes: self.grant.prefixes.clone(),
            credential: self.credential.into(),
            has_rivals: self.has_rivals,
        };
        let mut metadata = MetadataMap::from_headers(std::mem::take(headers));
        metadata.remove("authorization");
        metadata.insert_bin(HEADER, MetadataValue::from_bytes(&voucher.encode_to_vec()));
        *headers = metadata.into_headers();
    }
}

/// The caller's grant, its credential, and whether it has rivals.
pub(super) fn read(headers: &HeaderMap) -> Result<(Arc<Grant>, [u8; 32], bool), Status> {
    let decode = || {
        let (name, value) = (http::HeaderName::from_static(HEADER), headers.get(HEADER)?.clone());
        let bytes = MetadataMap::from_headers(HeaderMap::from_iter([(name, value)]))
            .get_bin(HEADER)?
            .to_bytes();
        let Voucher { role, prefixes, credential, has_rivals } =
            Voucher::decode(bytes.ok()?).ok()?;
        prefixes
            .iter()
            .all(|prefix| str::from_utf8(prefix).is_ok_and(|it| !it.is_empty()))
            .then_some(())?;
        let grant = Grant::new(*ROLES.get(role as usize)?, prefixes);
        Some((Arc::new(grant), credential.try_into().ok()?, has_rivals))
    };
    let why = "this is the port for the cluster's other nodes; clients use the address of --listen";
    decode().ok_or_else(|| Status::unauthenticated(why))
}
