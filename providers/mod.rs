//! The built-in [`ExternalIdp`](crate::ExternalIdp)s. They use only what the crate exports, so
//! your own can do whatever these do.

#[cfg(feature = "aws")]
mod aws;
mod azure;
mod ci;
mod oidc;
#[cfg(feature = "saml")]
pub(crate) mod saml;
mod source;
#[cfg(feature = "x509")]
mod x509;

#[cfg(feature = "aws")]
pub use aws::Aws;
pub use azure::{Azure, AzureIdentity};
pub use ci::{AzureDevOps, GitHubActions};
pub use oidc::{ClientCredentials, Oidc};
#[cfg(feature = "saml")]
pub use saml::{Saml, WsTrust};
pub use source::{Executable, SecretSource, TokenSource};
#[cfg(feature = "x509")]
pub use x509::X509;

use crate::{Environment, Error, Secret};

type Result<T, E = Error> = std::result::Result<T, E>;

/// A variable that the host is meant to have set.
fn required(environment: &Environment, name: &str) -> Result<String> {
    environment.get(name).ok_or_else(|| Error::new(format_args!("the variable {name} is not set")))
}

/// A token without the white space that files and shells put around it.
fn trimmed(text: &Secret) -> Result<Secret> {
    match text.expose().trim() {
        "" => Err(Error::new("it is empty")),
        token => Ok(token.into()),
    }
}

#[cfg(any(feature = "saml", feature = "x509"))]
fn base64(bytes: impl AsRef<[u8]>) -> String {
    ::base64::Engine::encode(&::base64::prelude::BASE64_STANDARD, bytes)
}

/// `None` before 1970, or past what the platform can hold.
fn from_epoch(seconds: i64) -> Option<std::time::SystemTime> {
    std::time::UNIX_EPOCH.checked_add(std::time::Duration::from_secs(seconds.try_into().ok()?))
}
