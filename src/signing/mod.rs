//! Keys that sign, whether they are in memory or behind a [`Signer`].

pub(crate) mod algorithm;
mod der;
pub(crate) mod jwt;
pub(crate) mod key_pair;
pub(crate) mod private_key;
pub(crate) mod public_key;
mod signer;
pub(crate) mod tls;

pub use algorithm::SignatureAlgorithm;
pub use private_key::PrivateKey;
pub use public_key::PublicKey;
pub use signer::Signer;
