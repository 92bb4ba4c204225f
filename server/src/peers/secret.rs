//! The cluster's secret, and the TLS that rests on it.
//!
//! Every node derives the same Ed25519 key from the secret. Both ends of a connection prove that they
//! have that key, in an ordinary TLS 1.3 handshake with raw public keys (RFC 7250). So the traffic is
//! encrypted, the secret never crosses the network, and there is no certificate to make or renew.

use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use sha2::{Digest, Sha256};
use tokio_rustls::rustls::client::AlwaysResolvesClientRawPublicKeys;
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::crypto::{CryptoProvider, verify_tls13_signature_with_raw_key};
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::AlwaysResolvesServerRawPublicKeys;
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::version::TLS13;
use tokio_rustls::rustls::{
    self, AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct,
    DistinguishedName, ServerConfig, SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

/// Whoever can connect can test guesses at leisure, so a secret must be random and this long.
const SHORTEST_SECRET: usize = 32;
/// What comes before the 32 bytes of an Ed25519 key in PKCS #8 (RFC 8410).
const PKCS8_START: [u8; 16] = [
    0x30, 0x2e, 0x02, 0x01, 0x00, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x04, 0x22, 0x04, 0x20,
];

pub(crate) struct Secret {
    pub acceptor: TlsAcceptor,
    pub connector: TlsConnector,
}

impl Secret {
    /// The file has one secret to a line. The node uses the first and accepts all, so that a secret
    /// can be changed one node at a time. No message from here quotes the file.
    pub(crate) fn read(path: &Path) -> Result<Self, String> {
        let in_file = |why: String| format!("cannot use the cluster's secret in {path:?}: {why}");
        let bytes = std::fs::read(path).map_err(|cause| in_file(cause.to_string()))?;
        let (text, _) = sennitdb_text::decode_commented(&bytes)
            .map_err(|why| in_file(format!("{why}; save it as UTF-8")))?;
        if path.metadata().is_ok_and(|file| file.permissions().mode() & 0o006 != 0) {
            tracing::warn!("every user of this machine has access to the secret in {path:?}");
        }
        let lines = text.split(['\r', '\n']).map(str::trim);
        let secrets =
            Vec::from_iter(lines.filter(|line| !line.is_empty() && !line.starts_with('#')));
        let is_fit = |it: &&str| {
            it.len() >= SHORTEST_SECRET && it.bytes().all(|byte| byte.is_ascii_graphic())
        };
        if secrets.is_empty() || !secrets.iter().all(is_fit) {
            return Err(in_file(format!(
                "each line must be a secret of at least {SHORTEST_SECRET} printable ASCII characters, \
                 without spaces; `openssl rand -hex 32` makes one"
            )));
        }
        Self::from(&secrets).map_err(|error| in_file(error.to_string()))
    }

    fn from(secrets: &[&str]) -> Result<Self, rustls::Error> {
        let provider = crate::access::provider();
        let keys = secrets
            .iter()
            .map(|secret| derive(secret, &provider))
            .collect::<Result<Vec<_>, _>>()?;
        let accepted = keys.iter().flat_map(|key| key.cert.clone()).collect();
        let (own, members) =
            (keys[0].clone(), Arc::new(Members { accepted, provider: provider.clone() }));
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(members.clone())
            .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(own.clone())));
        server.send_tls13_tickets = 0;
        let client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(members)
            .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(own)));
        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }

    /// Why a handshake has failed, if that is down to the other side's settings.
    pub(crate) fn explain(error: &io::Error) -> Option<&'static str> {
        match error.get_ref()?.downcast_ref::<rustls::Error>()? {
            rustls::Error::InvalidCertificate(_)
            | rustls::Error::AlertReceived(AlertDescription::AccessDenied) => {
                Some("has another cluster secret")
            }
            _ => Some("has no cluster secret, or is no node's peer port"),
        }
    }
}

fn derive(secret: &str, provider: &CryptoProvider) -> Result<Arc<CertifiedKey>, rustls::Error> {
    let seed =
        Sha256::new().chain_update("sennitdb cluster key 1\n").chain_update(secret).finalize();
    let private = PrivatePkcs8KeyDer::from([&PKCS8_START[..], &seed].concat());
    let key = provider.key_provider.load_private_key(private.into())?;
    let public =
        key.public_key().ok_or(rustls::Error::General("the key has no public part".into()))?;
    Ok(Arc::new(CertifiedKey::new(vec![public.to_vec().into()], key)))
}

/// Lets in whoever has one of these keys.
#[derive(Debug)]
struct Members {
    accepted: Vec<CertificateDer<'static>>,
    provider: Arc<CryptoProvider>,
}

impl Members {
    fn check(&self, key: &CertificateDer<'_>) -> Result<(), rustls::Error> {
        let is_known = self.accepted.iter().any(|known| known == key);
        is_known.then_some(()).ok_or(CertificateError::ApplicationVerificationFailure.into())
    }
}

/// The part that is the same on both ends.
macro_rules! check_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            Err(rustls::Error::General("nodes speak only TLS 1.3".into()))
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            let algorithms = &self.provider.signature_verification_algorithms;
            verify_tls13_signature_with_raw_key(
                message,
                &key.as_ref().into(),
                signature,
                algorithms,
            )
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for Members {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.check(key).map(|()| ServerCertVerified::assertion())
    }

    check_signatures!();
}

impl ClientCertVerifier for Members {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        self.check(key).map(|()| ClientCertVerified::assertion())
    }

    check_signatures!();
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether each end lets the other in.
    async fn meet(dialing: &[&str], listening: &[&str]) -> [bool; 2] {
        let ((near, far), name) =
            (tokio::io::duplex(1 << 16), ServerName::try_from("node").unwrap());
        let [dialing, listening] =
            [dialing, listening].map(|secrets| Secret::from(secrets).unwrap());
        let (dialed, accepted) =
            tokio::join!(dialing.connector.connect(name, near), listening.acceptor.accept(far));
        [dialed.is_ok(), accepted.is_ok()]
    }

    #[tokio::test]
    async fn both_ends_must_have_a_secret_that_the_other_accepts() {
        assert_eq!(meet(&["old"], &["old"]).await, [true, true]);
        assert_eq!(meet(&["new", "old"], &["old", "new"]).await, [true, true]);
        assert_eq!(meet(&["new"], &["old"]).await, [false, false]);
        assert_eq!(meet(&["new", "old"], &["old"]).await, [true, false]);
    }
}
