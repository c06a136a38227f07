//! rustls's own verifier, which also takes a server's self-signed certificate from the CA bundle.
//!
//! What it refuses goes to the system's verifier, where there is one: Windows fetches a root only
//! when that first needs it. It comes second because it may wait for the network.

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

#[derive(Debug)]
pub struct Trust {
    roots: RootCertStore,
    bundle: Vec<CertificateDer<'static>>,
    system: Option<Box<dyn ServerCertVerifier>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Trust {
    pub fn new(
        mut roots: RootCertStore,
        bundle: Vec<CertificateDer<'static>>,
        system: Option<Box<dyn ServerCertVerifier>>,
        provider: &CryptoProvider,
    ) -> Self {
        roots.add_parsable_certificates(bundle.iter().cloned());
        Self { roots, bundle, system, algorithms: provider.signature_verification_algorithms }
    }

    fn verify_by_roots(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let (parsed, algorithms) = (ParsedCertificate::try_from(own)?, self.algorithms.all);
        match verify_server_cert_signed_by_trust_anchor(
            &parsed,
            &self.roots,
            chain,
            now,
            algorithms,
        ) {
            Err(error) if is_a_ca(&error) && self.bundle.contains(own) => {}
            signed => signed?,
        }
        verify_server_name(&parsed, name).map(|()| ServerCertVerified::assertion())
    }
}

/// `openssl req -x509` marks what it makes as a CA. The dates are checked before this is.
fn is_a_ca(error: &Error) -> bool {
    let Error::InvalidCertificate(CertificateError::Other(other)) = error else { return false };
    other.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity)
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.verify_by_roots(own, chain, name, now).or_else(|error| {
            let by_system =
                self.system.as_ref().map(|it| it.verify_server_cert(own, chain, name, ocsp, now));
            by_system.and_then(Result::ok).ok_or(error)
        })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, own, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, own, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rustls::pki_types::pem::PemObject;

    use super::*;

    /// For sts.test, signed by itself, and valid from 2026 to 2126.
    const PEM: &str = "-----BEGIN CERTIFICATE-----
MIIBiTCCAS6gAwIBAgIUSNOtE1/xi6fg14ik9nMkpC5MEVcwCgYIKoZIzj0EAwIw
DjEMMAoGA1UEAwwDc3RzMCAXDTI2MTIyNDE5MzY0NVoYDzIxMjYxMTMwMTkzNjQ1
WjAOMQwwCgYDVQQDDANzdHMwWTATBgcqhkjOPQIBBggqhkjOPQMBBwNCAASDLCtc
Gnh6zt7ywyCs7ee3kdgLszNmJzOj3bOzOrw04ZEgKjctR49kpCyDBJKOquG5QqsB
ggQyq6XSbvxXlgqqo2gwZjAdBgNVHQ4EFgQU60vDEWNGqb9hwBOBSOZm5H2o+6Uw
HwYDVR0jBBgwFoAU60vDEWNGqb9hwBOBSOZm5H2o+6UwDwYDVR0TAQH/BAUwAwEB
/zATBgNVHREEDDAKgghzdHMudGVzdDAKBggqhkjOPQQDAgNJADBGAiEA/nXXRU8g
RoZqIXeCJD0Jf5+aSoMhwU5cwlDkULhezX0CIQCL6cLRpXHU3Q4rSc6oHuOxKR/b
ak6D4sMBHSPnfFZCew==
-----END CERTIFICATE-----";

    fn certificate() -> CertificateDer<'static> {
        CertificateDer::from_pem_slice(PEM.as_bytes()).unwrap()
    }

    #[expect(deprecated, reason = "it is the provider that the client has")]
    fn trust(knows_it: bool, system: Option<Trust>) -> Trust {
        let bundle = knows_it.then(certificate).into_iter().collect();
        let system = system.map(|it| Box::new(it) as Box<dyn ServerCertVerifier>);
        Trust::new(RootCertStore::empty(), bundle, system, &crypto::ring::default_provider())
    }

    fn takes(trust: &Trust, name: &str) -> bool {
        let in_2033 = UnixTime::since_unix_epoch(Duration::from_secs(2_000_000_000));
        trust
            .verify_server_cert(&certificate(), &[], &name.try_into().unwrap(), &[], in_2033)
            .is_ok()
    }

    #[test]
    fn the_bundle_or_the_system_must_know_the_certificate() {
        for in_bundle in [false, true] {
            for in_system in [None, Some(false), Some(true)] {
                let trust = trust(in_bundle, in_system.map(|knows_it| trust(knows_it, None)));
                assert_eq!(takes(&trust, "sts.test"), in_bundle || in_system == Some(true));
                assert!(!takes(&trust, "other.test"));
            }
        }
    }
}
