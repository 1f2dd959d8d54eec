//! Checking a server's certificate against those that the builder was given, and advice if that fails.

use std::io;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

/// The standard verifier, with one addition: a server may present one of the trusted certificates
/// itself. `openssl req -x509` marks a self-signed certificate as an authority, and the standard
/// verifier lets no authority act as a server.
#[derive(Clone, Debug)]
pub struct Verifier {
    standard: Arc<WebPkiServerVerifier>,
    trusted: Vec<CertificateDer<'static>>,
}

impl Verifier {
    pub fn trusting(pems: &[Vec<u8>]) -> Result<Verifier, &'static str> {
        const MALFORMED: &str =
            "its CA certificate must be PEM text that holds a valid certificate";
        let mut trusted = Vec::new();
        for pem in pems {
            let parsed: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
            trusted.extend(parsed.ok().filter(|it| !it.is_empty()).ok_or(MALFORMED)?);
        }
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(trusted.iter().cloned());
        let standard =
            WebPkiServerVerifier::builder_with_provider(roots.into(), crypto_provider()).build();
        Ok(Verifier { standard: standard.map_err(|_| MALFORMED)?, trusted })
    }
}

/// The provider that the program has installed, or else ring.
pub fn crypto_provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "this is the provider that tonic uses for the rest of TLS")]
    CryptoProvider::get_default().cloned().unwrap_or_else(|| ring::default_provider().into())
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.standard.verify_server_cert(certificate, intermediates, name, ocsp_response, now)
        {
            // The standard verifier reports this error after it has checked the dates, but before
            // the name. The handshake still proves that the server has the private key.
            Err(error) if is_ca_used_as_server(&error) && self.trusted.contains(certificate) => {
                verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.standard.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.standard.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.standard.supported_verify_schemes()
    }
}

/// Says what to do about a TLS error, if it is one that no retry can mend.
pub fn advice<'a>(
    mut error: &(dyn std::error::Error + 'static),
    if_not_tls: &'a str,
) -> Option<&'a str> {
    use CertificateError::{NotValidForName, NotValidForNameContext, UnknownIssuer};
    use rustls::Error::{AlertReceived, InvalidCertificate, InvalidMessage};
    while let Some(inner) = error.downcast_ref().and_then(io::Error::get_ref) {
        error = inner;
    }
    let error = error.downcast_ref()?;
    Some(match error {
        _ if is_ca_used_as_server(error) => {
            "to trust a self-signed certificate, give that very certificate as the CA certificate"
        }
        InvalidCertificate(UnknownIssuer) => "give its issuer's certificate as the CA certificate",
        InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => {
            "the certificate must list the URL's host, as one does that is made by \
             `openssl req -x509 -addext subjectAltName=DNS:HOST` (or `IP:ADDRESS`)"
        }
        InvalidCertificate(_) => "the server needs a valid certificate",
        InvalidMessage(_) => if_not_tls,
        AlertReceived(rustls::AlertDescription::CertificateRequired) => "give a client certificate",
        _ => return None,
    })
}

/// rustls has no variant of its own for this error, so it is recognised by its name.
fn is_ca_used_as_server(error: &Error) -> bool {
    matches!(error, Error::InvalidCertificate(CertificateError::Other(other))
        if format!("{other:?}").contains("CaUsedAsEndEntity"))
}
