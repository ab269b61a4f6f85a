use super::{algorithm::SignatureAlgorithm, public_key::PublicKey};
use crate::error::ProviderError;

/// A private key that you keep elsewhere: in a KMS, an enclave or the system's key store.
///
/// Both methods may block. They run on a thread of their own, and the caller stops waiting at its
/// deadline. Each signature is checked against the public key before it is used.
pub trait Signer: Send + Sync + 'static {
    /// The public half. It is asked anew for every exchange, so the key may rotate.
    fn public_key(&self) -> Result<PublicKey, ProviderError>;

    /// Hashes and signs `message`. An ES256 signature may be DER, or `r` and `s` in 64 bytes.
    fn sign(&self, algorithm: SignatureAlgorithm, message: &[u8])
    -> Result<Vec<u8>, ProviderError>;
}
