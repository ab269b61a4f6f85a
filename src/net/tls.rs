//! The TLS handshake.

use std::sync::Arc;

use rustls::{ClientConfig, client::Resumption, pki_types::ServerName, sign::SingleCertAndKey};
use tokio_rustls::TlsConnector;

use super::{
    certificate::{CRYPTO, ClientCertificate},
    dial::{Destination, Stream},
    failure,
    verifier::Verifier,
};
use crate::{error::Error, signing::tls::refusal_to_sign};

/// Why there is no secure stream.
pub(super) enum Unsecured {
    /// We refused the server's certificate.
    Untrusted(Error),
    Other(Error),
}

impl From<Error> for Unsecured {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl Unsecured {
    pub(super) fn into_error(self) -> Error {
        let (Self::Untrusted(error) | Self::Other(error)) = self;
        error
    }
}

/// The leaf that a server showed, as DER. An extension of each reply that came over TLS.
#[derive(Clone)]
pub(super) struct ServerCertificate(pub(super) Arc<[u8]>);

pub(super) async fn secure(
    stream: Stream,
    server: &Destination,
    verifier: Arc<Verifier>,
    certificate: Option<&ClientCertificate>,
) -> Result<(Stream, Option<ServerCertificate>), Unsecured> {
    let builder = ClientConfig::builder_with_provider(CRYPTO.clone())
        .with_safe_default_protocol_versions()
        .map_err(Error::new)?
        .dangerous()
        .with_custom_certificate_verifier(verifier);
    let mut config = match certificate {
        Some(ours) => builder
            .with_client_cert_resolver(Arc::new(SingleCertAndKey::from(ours.certified.clone()))),
        None => builder.with_no_client_auth(),
    };
    // A resumed session would not be judged by today's roots.
    config.resumption = Resumption::disabled();
    let name = ServerName::try_from(server.host.clone()).map_err(Error::new)?;
    let handshake = TlsConnector::from(Arc::new(config)).connect(name, stream);
    let outcome = match certificate.and_then(|ours| ours.slow_key.as_ref()) {
        Some(key) => key.drive(handshake).await?,
        None => handshake.await,
    };
    match outcome {
        Ok(secured) => {
            let leaf = secured
                .get_ref()
                .1
                .peer_certificates()
                .and_then(<[_]>::first);
            let leaf = leaf.map(|der| ServerCertificate(der.as_ref().into()));
            Ok((Box::new(secured), leaf))
        }
        Err(cause) => Err(match failure::tls_among(&cause) {
            Some(tls @ rustls::Error::InvalidCertificate(_)) => {
                Unsecured::Untrusted(failure::of_tls(tls))
            }
            Some(tls) => refusal_to_sign(tls)
                .unwrap_or_else(|| failure::of_tls(tls))
                .into(),
            None => {
                failure::passing("the connection broke during the TLS handshake", &cause).into()
            }
        }),
    }
}
