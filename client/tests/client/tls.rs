//! When the two sides disagree about TLS, connecting fails and says what to do.

use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair};
use sennitdb_client::{Client, ClientBuilder};
use tokio::task::JoinSet;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Certificate, Identity, Server, ServerTlsConfig};

use crate::support::start;

/// A self-signed certificate for 127.0.0.1, and its key.
fn self_signed(is_ca: IsCa) -> (String, String) {
    let key = KeyPair::generate().unwrap();
    let mut params = CertificateParams::new(["127.0.0.1".into()]).unwrap();
    params.is_ca = is_ca;
    (params.self_signed(&key).unwrap().pem(), key.serialize_pem())
}

/// Serves only health checks, and with any certificate. Dropping the set stops it.
fn serve(
    (certificate, key): &(String, String),
    client_ca: Option<&str>,
) -> (JoinSet<()>, ClientBuilder) {
    let mut tls = ServerTlsConfig::new().identity(Identity::from_pem(certificate, key));
    if let Some(authority) = client_ca {
        tls = tls.client_ca_root(Certificate::from_pem(authority));
    }
    let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let builder = Client::builder(&incoming.local_addr().unwrap().to_string());
    let (_, health) = tonic_health::server::health_reporter();
    let router = Server::builder().tls_config(tls).unwrap().add_service(health);
    (JoinSet::from_iter([async { router.serve_with_incoming(incoming).await.unwrap() }]), builder)
}

async fn assert_advises(builder: ClientBuilder, advice: &str) {
    let message = builder.connect().await.unwrap_err().to_string();
    assert!(message.contains(advice), "{message}");
}

#[tokio::test]
async fn a_self_signed_certificate_serves_once_it_is_not_marked_as_an_authority() {
    let authority = self_signed(IsCa::Ca(BasicConstraints::Unconstrained));
    let (_server, builder) = serve(&authority, None);
    assert_advises(builder.tls_ca(&authority.0), "-addext basicConstraints=CA:false").await;

    let plain = self_signed(IsCa::ExplicitNoCa);
    let (_server, builder) = serve(&plain, None);
    let trusting = builder.clone().tls_ca(&plain.0);
    assert!(trusting.clone().connect().await.unwrap().is_serving().await.unwrap());
    assert_advises(trusting.tls_name("db.invalid"), "a name in the certificate's subjectAltName")
        .await;
    let stranger = include_str!("certificates/version-1.pem");
    assert_advises(builder.tls_ca(stranger), "trust the authority that signed").await;
}

#[tokio::test]
async fn a_client_certificate_that_will_not_do_is_explained() {
    let [own, known, unknown] = [(); 3].map(|()| self_signed(IsCa::ExplicitNoCa));
    let (_server, builder) = serve(&own, Some(&known.0));
    let builder = builder.tls_ca(&own.0);
    let (version_1, p_521) =
        (include_str!("certificates/version-1.pem"), include_str!("certificates/p-521.pem"));
    for (certificate, key, advice) in [
        (version_1, version_1, "X.509 version 1: sign it again with an extension"),
        (p_521, p_521, "make another if it is P-521"),
        (&known.0, &known.0, "in PEM form and without a passphrase"),
        (&known.0, &unknown.1, "the key that the client certificate was made with"),
        (&unknown.0, &unknown.1, "signed by its client authority"),
    ] {
        assert_advises(builder.clone().tls_identity(certificate, key), advice).await;
    }
    assert_advises(builder.clone(), "if it asks its clients for certificates, present one").await;
    let client = builder.tls_identity(&known.0, &known.1).connect().await.unwrap();
    assert!(client.is_serving().await.unwrap());
}

#[tokio::test]
async fn tls_on_one_side_only_is_explained() {
    let own = self_signed(IsCa::ExplicitNoCa);
    let (_server, plain_client) = serve(&own, None);
    assert_advises(plain_client, "if it serves TLS, connect with TLS").await;

    let (plain_server, _) = start().await;
    let builder = Client::builder(&plain_server.address().to_string()).tls_ca(&own.0);
    assert_advises(builder, "connect without TLS, or start it with --tls-cert").await;
}
