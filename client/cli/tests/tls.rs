//! TLS, client certificates and tokens, through the library and the program.

use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use sennitdb_client::{Client, ErrorKind};
use sennitdb_server::{Config, Server, Tls};
use tempfile::TempDir;

use crate::support::program::run;

/// Writes `NAME.pem` for an authority, and `NAME-server` and `NAME-client` with `.pem` and `.key`.
fn make_authority(folder: &Path, name: &str) {
    let write = |file: String, text: String| std::fs::write(folder.join(file), text).unwrap();
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(rcgen::DnType::CommonName, name);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    write(format!("{name}.pem"), authority.pem());
    for holder in ["server", "client"] {
        let (key, names) =
            (KeyPair::generate().unwrap(), CertificateParams::new(["127.0.0.1".into()]));
        write(
            format!("{name}-{holder}.pem"),
            names.unwrap().signed_by(&key, &authority).unwrap().pem(),
        );
        write(format!("{name}-{holder}.key"), key.serialize_pem());
    }
}

fn secured() -> (Config, TempDir) {
    let folder = TempDir::new().unwrap();
    ["ours", "other"].into_iter().for_each(|name| make_authority(folder.path(), name));
    let mut config = Config::new(sennitdb_engine::Config::in_memory());
    config.listen = "127.0.0.1:0".into();
    config.tls = Some(Tls::new(
        folder.path().join("ours-server.pem"),
        folder.path().join("ours-server.key"),
    ));
    (config, folder)
}

/// The exit code and the error of a `put` with these flags, in which `@` stands for the folder.
async fn put(server: &Server, folder: &TempDir, flags: &str) -> (i32, String) {
    let line = format!("put k v {flags}").replace('@', folder.path().to_str().unwrap());
    let (code, _, errors) =
        run(&server.address().to_string(), &Vec::from_iter(line.split_whitespace())).await;
    (code, errors)
}

#[tokio::test]
async fn a_client_needs_the_servers_authority_its_name_and_a_token() {
    let (mut config, folder) = secured();
    let tokens = config.token_file.insert(folder.path().join("tokens.toml"));
    std::fs::write(tokens, "[[token]]\nsecret = 'a-long-enough-secret'\nrole = 'write'").unwrap();
    let server = Server::start(config).await.unwrap();
    for (flags, code, cause) in [
        ("--ca-cert @/ours.pem --token a-long-enough-secret", 0, ""),
        ("--ca-cert @/ours.pem", 2, "error: the server needs a token"),
        ("--ca-cert @/ours.pem --token a-wrong-secret", 2, "error: the token is not known"),
        ("--ca-cert @/other.pem", 2, "UnknownIssuer"),
        ("--ca-cert @/ours.pem --tls-name db.invalid", 2, "not valid for name"),
        ("--ca-cert @/tokens.toml", 2, "is not a PEM file"),
        ("--token a-long-enough-secret", 2, "TLS"),
    ] {
        let outcome = put(&server, &folder, flags).await;
        assert!(
            outcome.0 == code && outcome.1.contains(cause) && !outcome.1.contains("-secret"),
            "{outcome:?}"
        );
    }

    let authority = std::fs::read(folder.path().join("ours.pem")).unwrap();
    let builder = Client::builder(&server.address().to_string())
        .tls_ca(authority)
        .token("a-long-enough-secret");
    assert!(!format!("{builder:?}").contains("secret"));
    assert_eq!(
        builder.connect().await.unwrap().status().await.unwrap_err().kind(),
        ErrorKind::PermissionDenied
    );
}

#[tokio::test]
async fn mutual_tls_lets_in_only_the_clients_of_its_authority() {
    let (mut config, folder) = secured();
    config.tls.as_mut().unwrap().client_ca = Some(folder.path().join("ours.pem"));
    let server = Server::start(config).await.unwrap();
    let identity = |name| {
        format!(
            "--ca-cert @/ours.pem --client-cert @/{name}-client.pem --client-key @/{name}-client.key"
        )
    };
    assert_eq!(put(&server, &folder, "--ca-cert @/ours.pem").await.0, 2);
    assert_eq!(put(&server, &folder, &identity("other")).await.0, 2);
    assert_eq!(put(&server, &folder, &identity("ours")).await, (0, String::new()));
}

#[tokio::test]
async fn a_certificate_or_key_that_cannot_be_used_is_named() {
    let (config, folder) = secured();
    for (key, cause) in [
        ("missing", "No such file"),
        ("ours.pem", "no PRIVATE KEY"),
        ("other-server.key", "KeyMismatch"),
    ] {
        let mut config = config.clone();
        config.tls.as_mut().unwrap().key = folder.path().join(key);
        let error = Server::start(config).await.err().unwrap().to_string();
        assert!(error.contains(key) && error.contains(cause), "{error}");
    }
}
