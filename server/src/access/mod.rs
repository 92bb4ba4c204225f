//! Who is calling, and what they may do. `docs/security.md` states the rules.

mod advice;
mod grant;
mod lease;
mod tls;
mod tokens;
mod voucher;

use std::hash::{BuildHasher, RandomState};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};
use sennitdb_engine::Account;
use tokio::sync::watch;
use tonic::Status;

pub(crate) use advice::FailedHandshakes;
pub(crate) use grant::{Grant, Role};
pub(crate) use lease::{Lease, Leased, deposed, not_run, shutting_down};
pub(crate) use tls::{Certificates, provider};
use tokens::Tokens;

use crate::config::{Config, Tls};
use crate::connection::Connection;
use crate::error::Error;

pub(crate) struct Access {
    tokens: Option<(PathBuf, RwLock<Tokens>)>,
    tls: Option<(Tls, watch::Sender<Certificates>)>,
    /// What everyone may do while there are no tokens.
    everything: Arc<Grant>,
    masks: RandomState,
    /// Keeps one reload from putting older files in force after another.
    reloading: Mutex<()>,
    pub has_reload_failed: AtomicBool,
}

/// The maker of a request, as the gate has established.
#[derive(Clone)]
pub(crate) struct Caller {
    pub connection: Arc<Connection>,
    pub grant: Arc<Grant>,
    pub lease: Lease,
    /// It asks this node for a snapshot of its own, and not the leader.
    pub is_stale: bool,
    /// A hash that stands for its token or certificate, and is the same on every node.
    credential: [u8; 32],
    /// A secret of the credential's.
    mask: u64,
    /// Other tokens need their share of what this one could use up.
    has_rivals: bool,
}

impl Caller {
    pub(crate) fn of<T>(request: &tonic::Request<T>) -> Result<Self, Status> {
        let caller = request.extensions().get().cloned();
        caller.ok_or_else(|| Status::internal("the request did not pass the gate"))
    }

    /// What its transactions and idempotency keys are charged to.
    pub(crate) fn account(&self) -> Account {
        let account = &self.connection.account;
        if self.has_rivals {
            account.on_behalf_of(self.mask.to_le_bytes())
        } else {
            account.clone()
        }
    }

    /// The engine's name for the transaction of a unary call. Under another credential the same id
    /// leads to an unrelated name, and so to no transaction.
    pub(crate) fn name(&self, txn_id: u64) -> u64 {
        if txn_id == 0 { 0 } else { txn_id ^ self.mask }
    }
}

impl Access {
    pub(crate) fn load(config: &Config) -> Result<Self, Error> {
        let tokens = config.token_file.clone().map(|path| {
            Tokens::read(&path).map(|tokens| (path, RwLock::new(tokens))).map_err(Error::Access)
        });
        let tls = config.tls.clone().map(|files| {
            let certificates = Certificates::read(&files).map_err(Error::Access);
            certificates.map(|certificates| (files, watch::Sender::new(certificates)))
        });
        Ok(Self {
            tokens: tokens.transpose()?,
            tls: tls.transpose()?,
            everything: Arc::new(Grant::new(Role::Admin, Vec::new())),
            masks: RandomState::new(),
            reloading: Mutex::default(),
            has_reload_failed: AtomicBool::new(false),
        })
    }

    /// The tokens and the certificates are replaced separately, so that a bad certificate does not
    /// keep a revoked token in force.
    pub(crate) fn reload(&self) -> Result<(), Error> {
        let _reloading = self.reloading.lock();
        let tokens = self.tokens.as_ref().map(|(path, tokens)| {
            Tokens::read(path)
                .map(|new| tokens.write().replace(new))
                .map_err(|why| format!("the old tokens stay in force: {why}"))
        });
        let tls = self.tls.as_ref().map(|(files, certificates)| {
            Certificates::read(files)
                .map(|new| drop(certificates.send_replace(new)))
                .map_err(|why| format!("the old certificates stay in force: {why}"))
        });
        let faults = Vec::from_iter([tokens, tls].into_iter().flatten().filter_map(Result::err));
        self.has_reload_failed.store(!faults.is_empty(), Relaxed);
        if faults.is_empty() { Ok(()) } else { Err(Error::Access(faults.join("; "))) }
    }

    /// Those in force, now and after each reload, if the server uses TLS.
    pub(crate) fn certificates(&self) -> Option<watch::Receiver<Certificates>> {
        self.tls.as_ref().map(|(_, certificates)| certificates.subscribe())
    }

    /// The credential is the token or, if the server has none, the client's certificate.
    pub(crate) fn identify(
        &self,
        headers: &http::HeaderMap,
        connection: Arc<Connection>,
        mut lease: Lease,
    ) -> Result<Caller, Status> {
        if connection.is_peer() {
            return voucher::read(headers).map(|vouched| self.caller(connection, lease, vouched));
        }
        let Some((_, tokens)) = &self.tokens else {
            let credential = connection.certificate.get().copied().unwrap_or_default();
            return Ok(self.caller(
                connection,
                lease,
                (self.everything.clone(), credential, false),
            ));
        };
        let header = headers.get(http::header::AUTHORIZATION);
        let (scheme, secret) =
            header.and_then(|h| h.to_str().ok()?.split_once(' ')).unwrap_or_default();
        if !scheme.eq_ignore_ascii_case("bearer") {
            return Err(Status::unauthenticated(
                "the server needs a token, sent as the metadata \"authorization: Bearer TOKEN\"",
            ));
        }
        let tokens = tokens.read();
        let found = tokens.find(secret.trim());
        let found = found.ok_or_else(|| Status::unauthenticated("the token is not known"))?;
        lease.token = Some(found.in_force.subscribe());
        Ok(self.caller(
            connection,
            lease,
            (found.grant.clone(), found.credential, tokens.are_several()),
        ))
    }

    fn caller(
        &self,
        connection: Arc<Connection>,
        lease: Lease,
        (grant, credential, has_rivals): (Arc<Grant>, [u8; 32], bool),
    ) -> Caller {
        let mask = self.masks.hash_one(credential);
        Caller { connection, grant, lease, is_stale: false, credential, mask, has_rivals }
    }
}
