//! What to do about a certificate or a handshake that TLS has refused.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio_rustls::rustls::{CertificateError, Error};

pub(super) const KEY_TYPES: &str = "use P-256, P-384, Ed25519, or RSA of 2048 to 4096 bits";
const GAVE_UP: &str = "the client refused the server's certificate, or could not use its own; it \
    must trust the server's authority, connect to a name in the subjectAltName of an unexpired \
    certificate, and have no key but P-256, P-384, Ed25519 or RSA";
/// Clients try again at once, so each cause is logged at most once in this time.
const QUIET: Duration = Duration::from_secs(10);

/// Logs why clients could not connect, since TLS tells them little.
#[derive(Default)]
pub(crate) struct FailedHandshakes {
    last_logged: Mutex<BTreeMap<&'static str, Instant>>,
}

impl FailedHandshakes {
    pub(crate) fn explain(&self, peer: SocketAddr, error: &io::Error) {
        match error.get_ref().and_then(|cause| cause.downcast_ref()) {
            Some(cause) => self.log(peer, on(cause), Some(cause)),
            // Many clients leave without an alert.
            None => self.log(peer, GAVE_UP, None),
        }
    }

    pub(crate) fn plain_on_a_tls_port(&self, peer: SocketAddr) {
        self.log(peer, "the client does not use TLS; turn it on there, as with --ca-cert", None);
    }

    pub(crate) fn tls_on_a_plain_port(&self, peer: SocketAddr) {
        let advice = "the client uses TLS and this server does not; turn it off there, or set \
                      tls-cert and tls-key";
        self.log(peer, advice, None);
    }

    /// `fault` completes "the other side".
    pub(crate) fn node(&self, peer: SocketAddr, fault: &'static str) {
        if self.is_due(fault) {
            tracing::warn!(%peer, "refused a connection to the peer port: the other side {fault}");
        }
    }

    fn is_due(&self, cause: &'static str) -> bool {
        let mut last_logged = self.last_logged.lock();
        let is_due = last_logged.get(cause).is_none_or(|time| time.elapsed() >= QUIET);
        if is_due {
            last_logged.insert(cause, Instant::now());
        }
        is_due
    }

    fn log(&self, peer: SocketAddr, advice: &'static str, cause: Option<&Error>) {
        if self.is_due(advice) {
            tracing::warn!(%peer, cause = cause.map(Error::to_string), "a handshake failed: {advice}");
        }
    }
}

pub(super) fn on(error: &Error) -> &'static str {
    match error {
        Error::InvalidCertificate(fault) => on_certificate(fault),
        Error::NoCertificatesPresented => {
            "the client sent no certificate; give it one that tls-client-ca has signed, for a key \
             that is P-256, P-384, Ed25519 or RSA"
        }
        Error::AlertReceived(_) => GAVE_UP,
        Error::NoApplicationProtocol => "the client does not offer HTTP/2; this port serves gRPC",
        Error::PeerIncompatible(_) => {
            "the client must offer TLS 1.2 or 1.3, with ciphers that suit the server's key"
        }
        _ => "the client does not follow the TLS protocol",
    }
}

fn on_certificate(fault: &CertificateError) -> &'static str {
    use CertificateError::*;
    let detail = if let Other(other) = fault { other.0.downcast_ref() } else { None };
    match (fault, detail) {
        (_, Some(webpki::Error::UnsupportedCertVersion)) => {
            "the certificate is X.509 version 1; sign it again with an extension, as \
             `openssl req -x509 -CA FILE -CAkey FILE -addext basicConstraints=CA:false` does"
        }
        (_, Some(webpki::Error::CaUsedAsEndEntity)) => {
            "the client's certificate is marked as an authority's; make it again with \
             `-addext basicConstraints=CA:false`"
        }
        (UnknownIssuer | BadSignature, _) => {
            "tls-client-ca has not signed the client's certificate; add its authority to that file, \
             and have the client send any intermediate certificates"
        }
        (Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. }, _) => {
            "the client's certificate has expired or is not valid yet; renew it, or set the clock"
        }
        (InvalidPurpose | InvalidPurposeContext { .. }, _) => {
            "the client's certificate is not for clients; make it again with \
             `-addext extendedKeyUsage=clientAuth`"
        }
        (
            UnsupportedSignatureAlgorithmContext { .. }
            | UnsupportedSignatureAlgorithmForPublicKeyContext { .. },
            _,
        ) => {
            "the client's certificate has a signature that is not supported; sign it with SHA-256 \
             and a key that is P-256, P-384, Ed25519 or RSA"
        }
        _ => "the certificate is damaged, or has an extension that is not supported; make it again",
    }
}
