//! A service account's private key, and signing with it.

use std::sync::Arc;

use aws_lc_rs::signature::RsaKeyPair;
use rustls::pki_types::{PrivateKeyDer, pem::PemObject};
use serde_json::Value;
use zeroize::Zeroizing;

use crate::{
    error::{Error, Result},
    secret::Secret,
    signing::{algorithm::SignatureAlgorithm, jwt::UnsignedJwt, key_pair::rs256},
};

/// An RSASSA-PKCS1-v1_5 signature over SHA-256, made with a service account's key.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Signature {
    /// The signature.
    pub bytes: Vec<u8>,
    /// Which of the account's keys made it, where that is known.
    pub key_id: Option<String>,
}

#[derive(Clone)]
pub(crate) struct Key {
    pair: Arc<RsaKeyPair>,
    pub(crate) id: Option<String>,
}

impl Key {
    pub(crate) fn from_pem(pem: &Secret) -> Result<Self> {
        // Keys that went through a CI variable often have their line breaks escaped twice.
        let pem = Zeroizing::new(pem.expose().replace("\\n", "\n"));
        match PrivateKeyDer::from_pem_slice(pem.trim().as_bytes())
            .map(Zeroizing::new)
            .as_deref()
        {
            Ok(PrivateKeyDer::Pkcs1(key)) => {
                Self::new(RsaKeyPair::from_der(key.secret_pkcs1_der()))
            }
            Ok(key) => Self::new(RsaKeyPair::from_pkcs8(key.secret_der())),
            Err(_) => Err(Error::config("it is not a PEM private key")),
        }
    }

    #[cfg(feature = "p12")]
    pub(crate) fn from_p12(p12: &[u8], password: &Secret) -> Result<Self> {
        let archive =
            p12_keystore::Pkcs12Archive::from_pkcs12(p12, password.expose()).map_err(|cause| {
                use p12_keystore::error::Error::{MacError, Pkcs5Error, UnpadError};
                let error = Error::config(format_args!("the P12 key does not open: {cause}"));
                match cause {
                    MacError(_) | Pkcs5Error(_) | UnpadError => error.with_fix(
                        "set WIF_P12_PASSWORD to its password; the default is `notasecret`",
                    ),
                    _ => error,
                }
            })?;
        match &archive.keys[..] {
            [only] => Self::new(RsaKeyPair::from_pkcs8(only.key.as_der())),
            keys => Err(Error::config(format_args!(
                "the P12 file holds {} private keys, and exactly one is needed",
                keys.len()
            ))),
        }
    }

    fn new(pair: Result<RsaKeyPair, aws_lc_rs::error::KeyRejected>) -> Result<Self> {
        let pair = pair.map_err(|cause| {
            Error::config(format_args!("it is not an RSA key of 2048 bits or more ({cause})")).with_fix(
                "create a new key: gcloud iam service-accounts keys create KEY_FILE --iam-account=EMAIL",
            )
        })?;
        Ok(Self {
            pair: pair.into(),
            id: None,
        })
    }

    #[cfg(feature = "disk-cache")]
    pub(crate) fn public_key(&self) -> &[u8] {
        use aws_lc_rs::signature::KeyPair;
        self.pair.public_key().as_ref()
    }

    pub(crate) fn sign_blob(&self, data: &[u8]) -> Result<Signature> {
        Ok(Signature {
            bytes: rs256(&self.pair, data)?,
            key_id: self.id.clone(),
        })
    }

    pub(crate) fn sign_jwt(&self, claims: &Value) -> Result<Secret> {
        let id = self.id.as_deref().map(|id| ("kid", id));
        UnsignedJwt::new(SignatureAlgorithm::Rs256, id.as_slice(), claims)
            .sign(|message| rs256(&self.pair, message))
    }
}
