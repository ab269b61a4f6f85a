//! JWTs from an OpenID Connect or OAuth 2.0 issuer.

pub(super) mod client_credentials;
mod client_key;
mod proof;

use std::{path::PathBuf, time::Duration};

pub use client_credentials::ClientCredentials;
pub use client_key::ClientKey;

use super::TokenSource;
use crate::{Environment, ExternalIdp, ProviderError, SubjectRequest, SubjectToken, TokenType};

/// A JWT that something else has obtained: from a file, a URL, a program or a variable.
#[derive(Clone, Debug)]
pub struct Oidc(TokenSource);

impl Oidc {
    /// Reads the token from any source.
    pub fn new(source: impl Into<TokenSource>) -> Self {
        Self(source.into())
    }

    /// Reads the token from a file that holds nothing else.
    pub fn from_file(path: impl Into<PathBuf>) -> Self {
        Self(TokenSource::file(path))
    }
}

impl ExternalIdp for Oidc {
    async fn subject_token(&self, request: &SubjectRequest) -> Result<SubjectToken, ProviderError> {
        Ok(self
            .0
            .read(request, request.token_type().unwrap_or(TokenType::Jwt))
            .await?)
    }

    fn describe(&self, _: &Environment) -> String {
        format!("a JWT from {}", self.0)
    }

    fn extra_time(&self) -> Duration {
        self.0.extra_time()
    }
}
