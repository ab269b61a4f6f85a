//! How a token is got. Nothing here keeps one but `impersonate`, which has a slot for its caller's.
//!
//! 1. `subject_token`: the provider proves who we are outside Google.
//! 2. `exchange`: STS trades that proof for a federated token.
//! 3. `impersonate`: with that, IAM Credentials acts as a service account, and perhaps as another.
//!
//! `identity` strings the three together; a key or a user's login may stand in for the first two.
//! `jwt_based` adds what needs a signature, and `requested` picks the calls for a `TokenRequest`.

pub(super) mod exchange;
pub(crate) mod identity;
pub(super) mod impersonate;
mod jwt_based;
pub(super) mod requested;
mod subject_token;
