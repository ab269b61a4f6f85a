//! A private key in memory.

use aws_lc_rs::{
    rand::SystemRandom,
    signature::{
        ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair as _, RSA_PKCS1_SHA256,
        RSA_PSS_SHA256, RsaEncoding, RsaKeyPair,
    },
};
use rustls::pki_types::{PrivateKeyDer, pem::PemObject};
use zeroize::Zeroizing;

use super::{algorithm::SignatureAlgorithm, public_key::PublicKey};
use crate::{
    error::{Error, Result, Stage},
    secret::Secret,
};

pub(super) enum KeyPair {
    Rsa(RsaKeyPair),
    P256(EcdsaKeyPair),
}

impl KeyPair {
    pub(super) fn from_pem(pem: &Secret) -> Result<Self> {
        let key = only_key(pem.expose())?;
        let der = key.secret_der();
        RsaKeyPair::from_pkcs8(der)
            .or_else(|_| RsaKeyPair::from_der(der))
            .map(Self::Rsa)
            .or_else(|_| {
                EcdsaKeyPair::from_private_key_der(&ECDSA_P256_SHA256_FIXED_SIGNING, der)
                    .map(Self::P256)
            })
            .map_err(|_| {
                Error::new("it is neither an RSA key of 2048 to 8192 bits nor a P-256 key").with_fix(
                    "make one: openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out KEY_FILE",
                )
            })
    }

    pub(super) fn public_key(&self) -> Result<PublicKey> {
        match self {
            Self::Rsa(pair) => PublicKey::from_pkcs1(pair.public_key().as_ref()),
            Self::P256(pair) => PublicKey::p256(pair.public_key().as_ref()),
        }
    }

    /// The caller has checked that the algorithm fits the key.
    pub(super) fn sign(&self, algorithm: SignatureAlgorithm, message: &[u8]) -> Result<Vec<u8>> {
        match (self, algorithm) {
            (Self::Rsa(pair), SignatureAlgorithm::Ps256) => rsa(pair, &RSA_PSS_SHA256, message),
            (Self::Rsa(pair), _) => rs256(pair, message),
            (Self::P256(pair), _) => pair
                .sign(&SystemRandom::new(), message)
                .map(|signature| signature.as_ref().to_vec())
                .map_err(|_| cannot_sign()),
        }
    }
}

pub(crate) fn rs256(pair: &RsaKeyPair, message: &[u8]) -> Result<Vec<u8>> {
    rsa(pair, &RSA_PKCS1_SHA256, message)
}

fn rsa(pair: &RsaKeyPair, padding: &'static dyn RsaEncoding, message: &[u8]) -> Result<Vec<u8>> {
    let mut signature = vec![0; pair.public_modulus_len()];
    pair.sign(padding, &SystemRandom::new(), message, &mut signature)
        .map_err(|_| cannot_sign())?;
    Ok(signature)
}

fn cannot_sign() -> Error {
    Error::new("the key cannot sign").at(Stage::Signing)
}

fn only_key(pem: &str) -> Result<Zeroizing<PrivateKeyDer<'static>>> {
    if pem.contains("BEGIN ENCRYPTED PRIVATE KEY") || pem.contains("Proc-Type: 4,ENCRYPTED") {
        return Err(Error::new("the key is encrypted")
            .with_fix("decrypt it: openssl pkey -in KEY_FILE -out NEW_FILE"));
    }
    let mut keys = PrivateKeyDer::pem_slice_iter(pem.trim().as_bytes())
        .map(|parsed| parsed.map(Zeroizing::new));
    match (keys.next(), keys.next()) {
        (Some(Ok(key)), None) => Ok(key),
        (Some(Ok(_)), Some(Ok(_))) => Err(Error::new("it holds more than one private key")
            .with_fix("keep each key in a file of its own")),
        (None, _) => Err(Error::new("no PEM private key is in it")),
        // The parser's error quotes the line.
        _ => Err(Error::new("a PEM block in it is damaged")),
    }
}
