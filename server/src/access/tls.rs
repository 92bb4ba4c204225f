//! The server's certificate, and the authority behind its clients' certificates.

use std::path::Path;
use std::time::Duration;

use tonic::transport::{Certificate, Identity, Server, ServerTlsConfig};

use crate::config::Tls;
use crate::error::Error;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

impl Tls {
    pub(crate) fn apply(&self, server: Server) -> Result<Server, Error> {
        let identity = Identity::from_pem(
            pem(&self.certificate, "CERTIFICATE")?,
            pem(&self.key, "PRIVATE KEY")?,
        );
        let mut config = ServerTlsConfig::new().identity(identity).timeout(HANDSHAKE_TIMEOUT);
        if let Some(authority) = &self.client_ca {
            config = config.client_ca_root(Certificate::from_pem(pem(authority, "CERTIFICATE")?));
        }
        server.tls_config(config).map_err(|error| {
            let cause = std::error::Error::source(&error).unwrap_or(&error);
            let files = [&self.certificate, &self.key].into_iter().chain(&self.client_ca);
            Error::Access(format!("cannot serve TLS with {:?}: {cause}", Vec::from_iter(files)))
        })
    }
}

fn pem(path: &Path, section: &str) -> Result<String, Error> {
    let unusable = |why: String| Error::Access(format!("cannot use {path:?} for TLS: {why}"));
    let bytes = std::fs::read(path).map_err(|cause| unusable(cause.to_string()))?;
    let text = sennitdb_text::decode(&bytes).map(|(text, _)| text).unwrap_or_default();
    if text.contains("ENCRYPTED") {
        return Err(unusable("the key is encrypted; save it without a passphrase".into()));
    }
    let has_section = text.contains(&format!("{section}-----"));
    has_section.then_some(text).ok_or_else(|| unusable(format!("it has no {section} in PEM form")))
}
