//! Whom TLS trusts, and the certificate it presents.

use std::{
    fmt,
    path::{Path, PathBuf},
    sync::{Arc, LazyLock, OnceLock},
};

use rustls::{
    ClientConfig, ConfigBuilder, RootCertStore, WantsVerifier,
    client::{WebPkiServerVerifier, danger::ServerCertVerifier},
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
};

use crate::{Environment, Error, Secret, error::Result, input};

/// Where Linux distributions keep the system's roots in one file. Reading that alone is several
/// times faster than the platform verifier, which also opens each root's own file.
const BUNDLES: [&str; 4] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/ssl/cert.pem",
];

static CRYPTO: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));

/// The system's roots plus the user's, loaded when the first HTTPS request needs them.
pub(super) struct Trust {
    given: Vec<CertificateDer<'static>>,
    file: Option<PathBuf>,
    folders: Option<PathBuf>,
    verifier: OnceLock<Arc<dyn ServerCertVerifier>>,
}

impl Trust {
    pub(super) fn new(environment: &Environment, pems: &[Vec<u8>]) -> Result<Self> {
        let mut given = Vec::new();
        for pem in pems {
            given.extend(
                input::decode(pem)
                    .and_then(|pem| certificates(pem.expose()))
                    .map_err(|error| error.context("root certificates"))?,
            );
        }
        Ok(Self {
            given,
            file: environment.path("SSL_CERT_FILE"),
            folders: environment.path("SSL_CERT_DIR"),
            verifier: OnceLock::new(),
        })
    }

    pub(super) fn config(&self, certificate: Option<&ClientCertificate>) -> Result<ClientConfig> {
        let verifier = match self.verifier.get() {
            Some(verifier) => verifier,
            None => {
                let loaded = self.load()?;
                self.verifier.get_or_init(|| loaded)
            }
        };
        // `dangerous` is the only way to pass in a verifier. Both of ours are rustls's own, unchanged.
        let builder = builder()?.dangerous().with_custom_certificate_verifier(verifier.clone());
        Ok(match certificate {
            Some(certificate) => {
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(certificate.0.clone())))
            }
            None => builder.with_no_client_auth(),
        })
    }

    fn load(&self) -> Result<Arc<dyn ServerCertVerifier>> {
        let bundle = BUNDLES.iter().map(Path::new).find(|path| cfg!(target_os = "linux") && path.is_file());
        let mut roots = self.given.clone();
        if let Some(file) = self.file.as_deref().filter(|file| Some(*file) != bundle) {
            let named = |error: Error| error.context("SSL_CERT_FILE");
            let pem = input::read_text(file).map_err(named)?;
            roots.extend(certificates(pem.expose()).map_err(|error| named(error.context(file.display())))?);
        }
        for folder in self.folders.iter().flat_map(std::env::split_paths) {
            roots.extend(rustls_native_certs::load_certs_from_paths(None, Some(&folder)).certs);
        }
        let no_roots = |cause: &dyn fmt::Display| {
            Error::new(format_args!("cannot load trusted certificates: {cause}"))
                .with_fix("install the ca-certificates package, or set SSL_CERT_FILE")
        };
        if bundle.is_none() {
            let platform = rustls_platform_verifier::Verifier::new_with_extra_roots(roots, CRYPTO.clone());
            return Ok(Arc::new(platform.map_err(|cause| no_roots(&cause))?));
        }
        let mut store = RootCertStore::empty();
        store.add_parsable_certificates(
            rustls_native_certs::load_certs_from_paths(bundle, None).certs.into_iter().chain(roots),
        );
        Ok(WebPkiServerVerifier::builder_with_provider(store.into(), CRYPTO.clone())
            .build()
            .map_err(|cause| no_roots(&cause))?)
    }
}

/// For clients that speak plain HTTP only, which spares them the loading of roots.
pub(super) fn trusting_nobody() -> Result<ClientConfig> {
    Ok(builder()?.with_root_certificates(RootCertStore::empty()).with_no_client_auth())
}

fn builder() -> Result<ConfigBuilder<ClientConfig, WantsVerifier>> {
    ClientConfig::builder_with_provider(CRYPTO.clone())
        .with_safe_default_protocol_versions()
        .map_err(Error::new)
}

fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_slice_iter(pem.trim().as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => Err(Error::new("no PEM certificate is in it")),
        Ok(found) => Ok(found),
        // The parser's error quotes the line, and the file may hold a key too.
        Err(_) => Err(Error::new("a PEM block in it is damaged")),
    }
}

/// A certificate chain with its private key, presented to STS and IAM Credentials in mutual TLS.
#[derive(Clone)]
pub struct ClientCertificate(Arc<CertifiedKey>);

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
            Err(rustls::Error::InconsistentKeys(_)) => {
                Err(Error::new("the private key does not belong to the certificate")
                    .with_persistence(crate::error::Persistence::Transient))
            }
            Err(cause) => Err(Error::new(format_args!("the certificate or its key is unusable: {cause}"))),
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
