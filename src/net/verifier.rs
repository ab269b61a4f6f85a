//! Judging a server's certificate: as rustls does, with one addition.

use std::sync::Arc;

use rustls::{
    CertificateError, DigitallySignedStruct, Error, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use webpki::{EndEntityCert, KeyUsage};

/// Also takes a trusted certificate from the server itself, byte for byte, though it is marked as
/// a CA. `openssl req -x509` marks every certificate so, and OpenSSL and Go accept them.
#[derive(Debug)]
pub(super) struct Verifier {
    /// For the user's roots, where `standard` knows only the system's.
    pub(super) private: Option<Arc<dyn ServerCertVerifier>>,
    pub(super) standard: Arc<dyn ServerCertVerifier>,
    pub(super) trusted: Vec<CertificateDer<'static>>,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let ask = |verifier: &Arc<dyn ServerCertVerifier>| {
            verifier.verify_server_cert(leaf, intermediates, name, ocsp, now)
        };
        let verdict = match self.private.as_ref().map(ask) {
            None | Some(Err(Error::InvalidCertificate(CertificateError::UnknownIssuer))) => {
                ask(&self.standard).map_err(as_on_linux)
            }
            Some(verdict) => verdict.or_else(|cause| ask(&self.standard).map_err(|_| cause)),
        };
        if verdict.is_ok() || !is_ca_within_its_dates(leaf, now) {
            return verdict;
        }
        if !self.trusted.iter().any(|trusted| trusted == leaf) {
            return Err(CertificateError::UnknownIssuer.into());
        }
        verify_server_name(&ParsedCertificate::try_from(leaf)?, name)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.standard
            .verify_tls12_signature(message, leaf, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.standard
            .verify_tls13_signature(message, leaf, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.standard.supported_verify_schemes()
    }
}

/// Windows' code for a chain that leads to no root reaches us as just "other".
fn as_on_linux(cause: Error) -> Error {
    match cause {
        Error::InvalidCertificate(CertificateError::Other(_)) if cfg!(windows) => {
            CertificateError::UnknownIssuer.into()
        }
        cause => cause,
    }
}

/// webpki judges the dates first and the CA mark second. The tests hold it to that order.
fn is_ca_within_its_dates(leaf: &CertificateDer<'_>, now: UnixTime) -> bool {
    EndEntityCert::try_from(leaf).is_ok_and(|leaf| {
        let verdict =
            leaf.verify_for_usage(&[], &[], &[], now, KeyUsage::server_auth(), None, None);
        matches!(verdict, Err(webpki::Error::CaUsedAsEndEntity))
    })
}
