//! What to do when the two sides disagree about TLS.
//!
//! The causes are told apart by the names that rustls gives them, since the layers in between pass
//! some of its errors on only as text.

pub(crate) const USE_TLS: &str =
    "if it serves TLS, connect with TLS and the authority of its certificate";

#[cfg(feature = "tls")]
pub(crate) const IDENTITY: &str =
    "if it asks its clients for certificates, present one that its client authority has signed";

#[cfg(feature = "tls")]
pub(crate) const OTHER_IDENTITY: &str = "it may have refused the client certificate, which must be \
    signed by its client authority, be in date, and be made with `-addext basicConstraints=CA:false`";

const UNSUPPORTED_KEY: &str = "the server's certificates must use RSA of 2048 bits or more, P-256, \
    P-384 or Ed25519, with SHA-256 or better; make them again if they use P-521 or SHA-1";

/// For a connection that could not be made.
pub(crate) fn on_handshake(cause: &str) -> Option<&'static str> {
    let not_tls = "the server does not seem to serve TLS: connect without TLS, or start it with \
        --tls-cert and --tls-key";
    let advice = [
        ("InvalidContentType", not_tls),
        ("tls handshake eof", not_tls),
        (
            "CaUsedAsEndEntity",
            "the server's certificate is marked as an authority, as `openssl req -x509` does by \
            default: make it again with `-addext basicConstraints=CA:false -addext \
            subjectAltName=DNS:HOST` (or `IP:ADDRESS`)",
        ),
        (
            "UnsupportedCertVersion",
            "the server's certificate is X.509 version 1: sign it again with an extension such as \
            `subjectAltName`, which makes it version 3",
        ),
        (
            "UnknownIssuer",
            "trust the authority that signed the server's certificate, or that certificate itself \
            if it is self-signed",
        ),
        (
            "not valid for name",
            "connect by a name in the certificate's subjectAltName, or give one as the TLS name; \
            its common name does not count",
        ),
        ("UnsupportedSignatureAlgorithm", UNSUPPORTED_KEY),
        ("HandshakeFailure", UNSUPPORTED_KEY),
    ];
    find(&advice, cause)
}

/// For certificates and keys that this side cannot load.
#[cfg(feature = "tls")]
pub(crate) fn on_own_certificates(cause: &str) -> Option<&'static str> {
    let advice = [
        (
            "UnsupportedCertVersion",
            "the client certificate is X.509 version 1: sign it again with an extension such as \
            `basicConstraints=CA:false`, which makes it version 3",
        ),
        (
            "failed to parse private key",
            "the client key must be RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519: make \
            another if it is P-521",
        ),
        (
            "Error parsing TLS private key",
            "give the client key in PEM form and without a passphrase, as `openssl pkey` saves it",
        ),
        ("KeyMismatch", "give the key that the client certificate was made with"),
        ("no native certs", "give the authority of the server's certificate"),
    ];
    find(&advice, cause)
}

fn find(advice: &[(&str, &'static str)], cause: &str) -> Option<&'static str> {
    advice.iter().find(|(sign, _)| cause.contains(sign)).map(|(_, advice)| *advice)
}
