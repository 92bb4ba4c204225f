//! Certificates as people make them, and their replacement. `tests/certificates/make` made these.

use std::error::Error;
use std::path::Path;
use std::sync::Arc;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::ring;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use crate::calls::*;
use crate::command_line::assert_refused;
use crate::harness::{Bare, Process, bare, program};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/certificates");

fn file(name: &str) -> Vec<u8> {
    std::fs::read(Path::new(FOLDER).join(name)).unwrap()
}

fn start(certificate: &str, client_ca: &str) -> Process {
    let [certificate, key, client_ca] = [certificate, "leaf.key", client_ca].map(file);
    let flags = ["--tls-cert=cert", "--tls-key=key", "--tls-client-ca=ca"];
    Process::with_files(&[("cert", &certificate), ("key", &key), ("ca", &client_ca)], &flags)
}

/// A client that trusts `authority`, presents `own`, and has made a call.
async fn connect(
    server: &Process,
    authority: &str,
    own: Option<&str>,
) -> Result<Bare, Box<dyn Error>> {
    let certificate = |name| CertificateDer::from_pem_slice(&file(name)).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(certificate(authority)).unwrap();
    #[allow(deprecated, reason = "the server uses ring")]
    let config = ClientConfig::builder_with_provider(ring::default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots);
    let key = PrivateKeyDer::from_pem_slice(&file("leaf.key")).unwrap();
    let key = ring::sign::any_supported_type(&key).unwrap();
    // Given in this way, a certificate is sent whatever rustls thinks of it.
    let config = match own.map(|own| CertifiedKey::new(vec![certificate(own)], key)) {
        Some(own) => config.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))),
        None => config.with_no_client_auth(),
    };
    let socket = TcpStream::connect(&server.address).await.unwrap();
    let stream =
        TlsConnector::from(Arc::new(config)).connect("127.0.0.1".try_into().unwrap(), socket);
    let mut client = bare(stream.await?).await?;
    client.read(read_request(0, &["k"])).await?;
    Ok(client)
}

#[test]
fn a_file_that_cannot_be_used_is_refused_with_what_to_do() {
    for (certificate, key, advice) in [
        ("p521.pem", "p521.key", "use P-256"),
        ("leaf.pem", "encrypted.key", "openssl pkey -in"),
        ("leaf.pem", "encrypted-sec1.key", "openssl pkey -in"),
        ("v1.pem", "leaf.key", "X.509 version 1; sign it again"),
        ("ca.pem", "leaf.key", "the key of the first certificate"),
        ("leaf.key", "leaf.pem", "no CERTIFICATE"),
    ] {
        let flags = ["--durability=off", "--tls-cert", certificate, "--tls-key", key];
        assert_refused(program(FOLDER.as_ref()).args(flags), advice);
    }
}

#[tokio::test]
async fn a_file_that_will_keep_clients_out_is_warned_of() {
    let (doubtful, sound) = (start("plain.pem", "p521.pem"), start("leaf.pem", "ca.pem"));
    doubtful.logs("-addext subjectAltName", 1).await;
    doubtful.logs("its clients will be refused; use P-256", 1).await;
    sound.logs("serving", 1).await;
    assert!(!sound.log().contains("WARN"), "{}", sound.log());
}

#[tokio::test]
async fn a_failed_handshake_is_logged_with_what_to_do_but_not_every_time() {
    const TRIES: usize = 10;
    let server = start("leaf.pem", "ca.pem");
    for (authority, own, advice) in [
        ("ca.pem", Some("v1.pem"), "X.509 version 1; sign it again"),
        ("ca.pem", Some("plain.pem"), "marked as an authority's"),
        ("ca.pem", Some("other-leaf.pem"), "tls-client-ca has not signed"),
        ("ca.pem", None, "sent no certificate"),
        ("other-ca.pem", Some("leaf.pem"), "refused the server's certificate"),
    ] {
        for _ in 0..TRIES {
            assert!(connect(&server, authority, own).await.is_err());
        }
        server.logs(advice, 1).await;
        assert!(server.log().matches(advice).count() < TRIES / 2);
    }
    connect(&server, "ca.pem", Some("leaf.pem")).await.unwrap();
}

#[tokio::test]
async fn a_client_that_leaves_in_mid_handshake_is_logged_but_a_probe_is_not() {
    let server = start("leaf.pem", "ca.pem");
    for sent in [&[][..], &[22, 3, 1]] {
        let mut socket = TcpStream::connect(&server.address).await.unwrap();
        socket.write_all(sent).await.unwrap();
        socket.shutdown().await.unwrap();
        socket.read_to_end(&mut Vec::new()).await.unwrap();
        if !sent.is_empty() {
            server.logs(&socket.local_addr().unwrap().to_string(), 1).await;
        }
    }
    let log = server.log();
    assert!(log.matches("WARN").count() == 1 && log.contains("could not use its own"), "{log}");
}

#[tokio::test]
async fn tls_on_one_side_only_is_logged() {
    let (secure, plain) = (start("leaf.pem", "ca.pem"), Process::with_files(&[], &[]));
    let mut client = bare(TcpStream::connect(&secure.address).await.unwrap()).await.unwrap();
    client.read(read_request(0, &["k"])).await.unwrap_err();
    secure.logs("the client does not use TLS", 1).await;
    assert!(connect(&plain, "ca.pem", None).await.is_err());
    plain.logs("the client uses TLS and this server does not", 1).await;
}

#[tokio::test]
async fn a_new_certificate_is_served_unless_it_is_bad_and_connections_stay() {
    let server = start("leaf.pem", "ca.pem");
    let trusting = async |authority| connect(&server, authority, Some("leaf.pem")).await;
    let mut early = trusting("ca.pem").await.unwrap();
    for bad in [&file("other-leaf.pem")[..300], &file("ca.pem")] {
        server.reload(&[("cert", bad)], "the old certificates stay in force").await;
        trusting("ca.pem").await.unwrap();
    }
    server.reload(&[("cert", &file("other-leaf.pem"))], "reloaded").await;
    assert!(trusting("ca.pem").await.is_err());
    trusting("other-ca.pem").await.unwrap();
    early.read(read_request(0, &["k"])).await.unwrap();
}

#[tokio::test]
async fn the_clients_of_an_authority_that_is_removed_lose_their_connections() {
    let server = start("leaf.pem", "ca.pem");
    let holding = async |own| connect(&server, "ca.pem", Some(own)).await;
    let mut old = holding("leaf.pem").await.unwrap();
    server.reload(&[("ca", &[file("ca.pem"), file("other-ca.pem")].concat())], "reloaded").await;
    let mut new = holding("other-leaf.pem").await.unwrap();
    old.read(read_request(0, &["k"])).await.unwrap();

    server.reload(&[("ca", &file("other-ca.pem"))], "closed a connection").await;
    old.read(read_request(0, &["k"])).await.unwrap_err();
    assert!(holding("leaf.pem").await.is_err());
    new.read(read_request(0, &["k"])).await.unwrap();
}
