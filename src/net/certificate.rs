//! Certificates from PEM, and the one that we present.

use std::{
    collections::HashSet,
    fmt,
    sync::{Arc, LazyLock},
    time::Duration,
};

use rustls::{
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};

use crate::{
    error::{Error, Persistence, Result},
    secret::Secret,
    signing::{private_key::PrivateKey, public_key::PublicKey, tls::TlsKey},
    time::roughly,
};

/// Several times what TLS servers take in a handshake.
const LARGEST_CHAIN: usize = 1 << 20;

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
pub struct ClientCertificate {
    pub(super) certified: Arc<CertifiedKey>,
    /// The same key as in `certified`, if signing with it may block.
    pub(super) slow_key: Option<Arc<TlsKey>>,
}

impl ClientCertificate {
    /// Reads a chain, leaf first, and the leaf's unencrypted key. Fails if they do not match.
    /// A repeated certificate counts once.
    pub fn from_pem(chain: &str, key: &Secret) -> Result<Self> {
        let chain = distinct_certificates(chain)?;
        let key = PrivateKeyDer::from_pem_slice(key.expose().trim().as_bytes())
            .map_err(|_| Error::new("the key is not an unencrypted PEM private key"))?;
        match CertifiedKey::from_der(chain, key, &CRYPTO) {
            Ok(certified) => Ok(Self {
                certified: certified.into(),
                slow_key: None,
            }),
            Err(rustls::Error::InconsistentKeys(_)) => Err(mismatch()),
            Err(cause) => Err(Error::new(format_args!(
                "the certificate or its key is unusable: {cause}"
            ))),
        }
    }

    /// As [`from_pem`](Self::from_pem), for a key that may be in a device. The handshake signs
    /// with it off the runtime's thread.
    pub fn new(chain: &str, key: &PrivateKey) -> Result<Self> {
        let chain = distinct_certificates(chain)?;
        let leaf = chain.first().map(|leaf| PublicKey::from_certificate(leaf));
        let certified = leaf
            .transpose()
            .map_err(|error| error.context("the certificate"))?;
        if certified.as_ref() != Some(key.public_key()) {
            return Err(mismatch());
        }
        let key = Arc::new(TlsKey::new(key.clone()));
        Ok(Self {
            certified: CertifiedKey::new(chain, key.clone()).into(),
            slow_key: Some(key),
        })
    }

    /// The certificates as DER, leaf first.
    pub fn chain(&self) -> impl Iterator<Item = &[u8]> {
        self.certified.cert.iter().map(AsRef::as_ref)
    }

    /// Says so if it is the key, and not the network, that keeps us waiting.
    pub(super) fn stalled_signature(&self, limit: Duration) -> Option<Error> {
        self.slow_key.as_ref().filter(|key| key.is_signing())?;
        let error = Error::new(format_args!(
            "the certificate's key did not sign within {}",
            roughly(limit)
        ));
        Some(
            error
                .with_persistence(Persistence::Retried)
                .with_fix("check the device or service that holds the key"),
        )
    }
}

fn distinct_certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>> {
    let mut chain = certificates(pem).map_err(|error| error.context("the certificate"))?;
    if chain.iter().map(|der| der.len()).sum::<usize>() > LARGEST_CHAIN {
        return Err(Error::new(format_args!(
            "the chain of certificates is larger than the limit of {} MiB",
            LARGEST_CHAIN >> 20
        )));
    }
    let mut seen = HashSet::new();
    chain.retain(|certificate| seen.insert(certificate.to_vec()));
    Ok(chain)
}

/// Seen for a moment while the two are rotated one after the other.
fn mismatch() -> Error {
    Error::new("the private key does not belong to the certificate")
        .with_persistence(Persistence::Transient)
}

impl PartialEq for ClientCertificate {
    fn eq(&self, other: &Self) -> bool {
        // Equal ones share connections, and a device's key that was loaded earlier may hold an old PIN.
        let loaded = |certificate: &Self| certificate.slow_key.as_ref().map(Arc::as_ptr);
        self.certified.cert == other.certified.cert && loaded(self) == loaded(other)
    }
}

impl fmt::Debug for ClientCertificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientCertificate").finish_non_exhaustive()
    }
}
