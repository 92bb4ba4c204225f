//! The server's certificate, and the authority behind its clients' certificates.

use std::path::Path;
use std::sync::Arc;

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::client::verify_server_name;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, TrustAnchor, UnixTime};
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::{self, CertificateError, RootCertStore, ServerConfig};

use super::advice::{self, KEY_TYPES};
use crate::config::Tls;

/// What the TLS files held when they were last read.
pub(crate) struct Certificates {
    pub acceptor: TlsAcceptor,
    clients: Arc<dyn ClientCertVerifier>,
}

impl Certificates {
    pub(super) fn read(files: &Tls) -> Result<Self, String> {
        let provider = provider();
        let path = &files.certificate;
        let (chain, key) = (certificates(path)?, key(&files.key, &provider)?);
        let own = ParsedCertificate::try_from(&chain[0])
            .map_err(|error| unusable(path, &format!("{} ({error})", advice::on(&error))))?;
        let is_nameless = is_nameless(&own);
        let clients = match &files.client_ca {
            Some(path) => authority(path, &provider)?,
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|tls| {
                tls.with_client_cert_verifier(clients.clone()).with_single_cert(chain, key)
            })
            .map_err(|error| {
                let why = format!("it must be the key of the first certificate in {path:?}");
                unusable(&files.key, &format!("{why} ({error})"))
            })?;
        config.alpn_protocols.push(b"h2".into());
        if is_nameless {
            tracing::warn!(
                "the certificate {path:?} has no subjectAltName, so most clients will refuse it; \
                 make it again with `-addext subjectAltName=DNS:NAME,IP:ADDRESS`"
            );
        }
        Ok(Self { acceptor: Arc::new(config).into(), clients })
    }

    /// Whether a client with this chain would have been let in at `time`.
    pub(crate) fn admit(&self, chain: &[CertificateDer<'_>], time: UnixTime) -> bool {
        chain.split_first().is_none_or(|(own, intermediates)| {
            self.clients.verify_client_cert(own, intermediates, time).is_ok()
        })
    }
}

/// That of the program which the server is part of, if it has chosen one.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, but is what tonic uses too")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    CryptoProvider::get_default().cloned().unwrap_or_else(|| ring::default_provider().into())
}

fn unusable(path: &Path, why: &str) -> String {
    format!("cannot use {path:?} for TLS: {why}")
}

fn text(path: &Path) -> Result<String, String> {
    let bytes = std::fs::read(path).map_err(|cause| unusable(path, &cause.to_string()))?;
    Ok(sennitdb_text::decode(&bytes).map(|(text, _)| text).unwrap_or_default())
}

/// At least one.
fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(text(path)?.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if !found.is_empty() => Ok(found),
        Ok(_) => Err("it has no CERTIFICATE in PEM form; `openssl x509 -inform der` converts DER"),
        Err(_) => Err("a CERTIFICATE in it is cut short or damaged"),
    }
    .map_err(|why| unusable(path, why))
}

/// rustls lists a certificate's names only in the error for a name that it lacks.
fn is_nameless(certificate: &ParsedCertificate<'_>) -> bool {
    let nobody = std::net::IpAddr::from([0; 4]).into();
    matches!(
        verify_server_name(certificate, &nobody),
        Err(rustls::Error::InvalidCertificate(CertificateError::NotValidForNameContext {
            presented,
            ..
        })) if presented.is_empty()
    )
}

fn key(path: &Path, provider: &CryptoProvider) -> Result<PrivateKeyDer<'static>, String> {
    let text = text(path)?;
    if text.contains("ENCRYPTED") {
        let why = "the key is encrypted; `openssl pkey -in OLD -out NEW` takes off its passphrase";
        return Err(unusable(path, why));
    }
    let why = "it has no PRIVATE KEY in PEM form; `openssl pkey -inform der` converts DER";
    let key = PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| unusable(path, why))?;
    match provider.key_provider.load_private_key(key.clone_key()) {
        Ok(_) => Ok(key),
        Err(_) => Err(unusable(path, &format!("the key's type is not supported; {KEY_TYPES}"))),
    }
}

fn authority(
    path: &Path,
    provider: &Arc<CryptoProvider>,
) -> Result<Arc<dyn ClientCertVerifier>, String> {
    let mut roots = RootCertStore::empty();
    let (_, unreadable) = roots.add_parsable_certificates(certificates(path)?);
    // A key's type comes first in it, after a tag and a length.
    let is_supported = |root: &TrustAnchor<'_>| {
        let kind = root.subject_public_key_info.get(2..).unwrap_or_default();
        let known = provider.signature_verification_algorithms.all;
        known.iter().any(|algorithm| kind.starts_with(&algorithm.public_key_alg_id()))
    };
    if unreadable > 0 || !roots.roots.iter().all(is_supported) {
        tracing::warn!(
            "an authority in {path:?} is damaged or has a key that is not supported, so its clients \
             will be refused; {KEY_TYPES}"
        );
    }
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
    verifier.build().map_err(|error| unusable(path, &error.to_string()))
}
