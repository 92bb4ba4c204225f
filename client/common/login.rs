//! The flags that say which server to use, and as whom.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::OnceLock;

use anyhow::{Context, Result, ensure};
use sennitdb_client::Client;

use super::input;

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Login {
    /// The server, or some nodes of a cluster with commas between them
    #[arg(
        long,
        global = true,
        value_name = "HOST:PORT",
        env = "SENNITDB_ADDR",
        default_value = "127.0.0.1:7741"
    )]
    pub addr: String,

    /// Reads a follower's snapshot, which may lack the latest commits, instead of asking the leader
    #[arg(long, global = true)]
    stale: bool,

    /// A bearer token; prefer the variable, since other users can see a command line
    #[arg(long, global = true, env = "SENNITDB_TOKEN", hide_env_values = true)]
    token: Option<String>,

    /// Uses TLS, trusting the system's certificate authorities
    #[arg(long, global = true, env = "SENNITDB_TLS", value_parser = clap::builder::BoolishValueParser::new())]
    tls: bool,

    /// Uses TLS, trusting only this PEM authority
    #[arg(long, global = true, value_name = "FILE", env = "SENNITDB_CA_CERT")]
    ca_cert: Option<PemFile>,

    /// Uses TLS, presenting this PEM certificate
    #[arg(long, global = true, value_name = "FILE", env = "SENNITDB_CLIENT_CERT")]
    client_cert: Option<PemFile>,

    /// That certificate's private key
    #[arg(long, global = true, value_name = "FILE", env = "SENNITDB_CLIENT_KEY")]
    client_key: Option<PemFile>,

    /// Uses TLS, expecting this name in the server's certificate [default: the host of --addr]
    #[arg(long, global = true, value_name = "NAME", env = "SENNITDB_TLS_NAME")]
    tls_name: Option<String>,
}

impl Login {
    /// For a server without tokens or TLS.
    pub(crate) fn plain(addr: String) -> Self {
        Self {
            addr,
            stale: false,
            token: None,
            tls: false,
            ca_cert: None,
            client_cert: None,
            client_key: None,
            tls_name: None,
        }
    }

    pub(crate) fn is_plain(&self) -> bool {
        self.token.is_none() && !self.uses_tls()
    }

    fn uses_tls(&self) -> bool {
        self.tls || self.ca_cert.is_some() || self.client_cert.is_some() || self.tls_name.is_some()
    }

    pub(crate) async fn connect(&self) -> Result<Client> {
        ensure!(
            self.client_cert.is_some() == self.client_key.is_some(),
            "--client-cert and --client-key go together"
        );
        let mut builder = Client::builder(&self.addr);
        if let Some(token) = self.token.as_ref().filter(|token| !token.is_empty()) {
            builder = builder.token(token);
        }
        if self.uses_tls() {
            builder = builder.tls();
        }
        if let Some(authority) = &self.ca_cert {
            builder = builder.tls_ca(authority.text()?);
        }
        if let Some((certificate, key)) = self.client_cert.as_ref().zip(self.client_key.as_ref()) {
            builder = builder.tls_identity(certificate.text()?, key.text()?);
        }
        if let Some(name) = &self.tls_name {
            builder = builder.tls_name(name);
        }
        let client = builder.connect().await?;
        Ok(if self.stale { client.stale() } else { client })
    }
}

/// It is read once however many connections are made, since it may be a pipe.
#[derive(Clone)]
struct PemFile {
    path: PathBuf,
    text: OnceLock<String>,
}

impl From<OsString> for PemFile {
    fn from(path: OsString) -> Self {
        Self { path: path.into(), text: OnceLock::new() }
    }
}

impl PemFile {
    fn text(&self) -> Result<&str> {
        if let Some(text) = self.text.get() {
            return Ok(text);
        }
        let text = sennitdb_text::decode(&input::read(&self.path)?).ok().map(|(text, _)| text);
        let text = text
            .filter(|text| text.contains("-----BEGIN "))
            .with_context(|| format!("{} is not a PEM file", input::name(&self.path)))?;
        Ok(self.text.get_or_init(|| text))
    }
}
