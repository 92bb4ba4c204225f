//! Who is calling, and what they may do. `docs/security.md` states the rules.

mod grant;
mod tls;
mod tokens;

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use tonic::Status;
use tonic::transport::server::TlsConnectInfo;

pub(crate) use grant::{Grant, Role};
use tokens::Tokens;

use crate::config::Config;
use crate::connection::Connection;
use crate::error::Error;

pub(crate) struct Access {
    tokens: Option<Tokens>,
    /// What everyone may do while there are no tokens.
    everything: Arc<Grant>,
    masks: RandomState,
}

/// The maker of a request, as the gate has established.
#[derive(Clone)]
pub(crate) struct Caller {
    pub connection: Arc<Connection>,
    pub grant: Arc<Grant>,
    /// A secret of the credential's.
    mask: u64,
}

impl Caller {
    pub(crate) fn of<T>(request: &tonic::Request<T>) -> Result<Self, Status> {
        let caller = request.extensions().get().cloned();
        caller.ok_or_else(|| Status::internal("the request did not pass the gate"))
    }

    /// The engine's name for the transaction of a unary call. Under another credential the same id
    /// leads to an unrelated name, and so to no transaction.
    pub(crate) fn name(&self, txn_id: u64) -> u64 {
        if txn_id == 0 { 0 } else { txn_id ^ self.mask }
    }
}

impl Access {
    pub(crate) fn load(config: &Config) -> Result<Self, Error> {
        let tokens = config.token_file.as_deref().map(Tokens::read).transpose();
        Ok(Self {
            tokens: tokens.map_err(Error::Access)?,
            everything: Arc::new(Grant::new(Role::Admin, Vec::new())),
            masks: RandomState::new(),
        })
    }

    /// The credential is the token or, if the server has none, the client's certificate.
    pub(crate) fn identify<B>(
        &self,
        request: &http::Request<B>,
        connection: Arc<Connection>,
    ) -> Result<Caller, Status> {
        let Some(tokens) = &self.tokens else {
            let tls = request.extensions().get::<TlsConnectInfo<Arc<Connection>>>();
            let chain = tls.and_then(TlsConnectInfo::peer_certs);
            let mask = self.masks.hash_one(chain.as_ref().and_then(|c| c.first()).map(|c| &**c));
            return Ok(Caller { connection, grant: self.everything.clone(), mask });
        };
        let header = request.headers().get(http::header::AUTHORIZATION);
        let (scheme, secret) =
            header.and_then(|h| h.to_str().ok()?.split_once(' ')).unwrap_or_default();
        if !scheme.eq_ignore_ascii_case("bearer") {
            return Err(Status::unauthenticated(
                "the server needs a token, sent as the metadata \"authorization: Bearer TOKEN\"",
            ));
        }
        let found = tokens.find(secret.trim());
        let (index, grant) =
            found.ok_or_else(|| Status::unauthenticated("the token is not known"))?;
        Ok(Caller { connection, grant: grant.clone(), mask: self.masks.hash_one(index) })
    }
}
