//! Certificates from PEM, and the one that we present.

use std::{
    fmt,
    sync::{Arc, LazyLock},
};

use rustls::{
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};

use crate::{
    error::{Error, Persistence, Result},
    secret::Secret,
};

pub(super) static CRYPTO: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));

pub(super) fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_slice_iter(pem.trim().as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => Err(Error::new("no PEM certificate is in it")),
        Ok(found) => Ok(found),
        // The parser's error quotes the line, and the file may hold a key too.
        Err(_) => Err(Error::new("a PEM block in it is damaged")),
    }
}

/// A certificate chain with its private key, presented to STS and IAM Credentials in mutual TLS.
#[derive(Clone)]
pub struct ClientCertificate(pub(super) Arc<CertifiedKey>);

impl ClientCertificate {
    /// Reads a chain, leaf first, and the leaf's unencrypted key. Fails if they do not match.
    /// A repeated certificate counts once.
    pub fn from_pem(chain: &str, key: &Secret) -> Result<Self> {
        let mut chain = certificates(chain).map_err(|error| error.context("the certificate"))?;
        let mut seen = std::collections::HashSet::new();
        chain.retain(|certificate| seen.insert(certificate.to_vec()));
        let key = PrivateKeyDer::from_pem_slice(key.expose().trim().as_bytes())
            .map_err(|_| Error::new("the key is not an unencrypted PEM private key"))?;
        match CertifiedKey::from_der(chain, key, &CRYPTO) {
            Ok(certified) => Ok(Self(Arc::new(certified))),
            // Seen for a moment while the two files are rotated one after the other.
            Err(rustls::Error::InconsistentKeys(_)) => Err(Error::new(
                "the private key does not belong to the certificate",
            )
            .with_persistence(Persistence::Transient)),
            Err(cause) => Err(Error::new(format_args!(
                "the certificate or its key is unusable: {cause}"
            ))),
        }
    }

    /// The certificates as DER, leaf first.
    pub fn chain(&self) -> impl Iterator<Item = &[u8]> {
        self.0.cert.iter().map(AsRef::as_ref)
    }
}

impl PartialEq for ClientCertificate {
    fn eq(&self, other: &Self) -> bool {
        self.0.cert == other.0.cert
    }
}

impl fmt::Debug for ClientCertificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientCertificate").finish_non_exhaustive()
    }
}
