//! Google's APIs, a module each. They make one call and read its reply; none of them caches.

mod account;
mod boundary;
mod command;
mod endpoints;
pub(crate) mod explain;
mod federated;
mod iam;
pub(crate) mod jwt;
mod key;
mod oauth;
mod provider_name;
mod scopes;
mod sts;

pub(crate) use account::ServiceAccount;
pub use boundary::{AccessBoundary, BoundaryRule};
pub(crate) use endpoints::{Api, DEFAULT_UNIVERSE, Endpoint, Guard, parse_universe};
pub(crate) use federated::Federated;
pub(crate) use iam::{Iam, ImpersonationUrl};
pub(crate) use key::Key;
pub use key::Signature;
pub(crate) use oauth::{ClientAuth, UserLogin, grant_access_token, grant_id_token};
pub use provider_name::ProviderName;
pub(crate) use scopes::Scopes;
pub(crate) use sts::{Sts, downscope};
