use std::{fmt, path::Path, time::SystemTime};

use crate::{
    Environment, Error, HttpRequest, HttpResponse, ProviderName, Secret, TokenType, error::Result, input,
    net::Operation,
};

/// What a provider is asked for, and its way to the outside world.
///
/// The environment, the clock and HTTP are the [`Builder`](crate::Builder)'s, so a test can
/// replace each and then call [`Credentials::subject_token`](crate::Credentials::subject_token).
#[derive(Clone)]
pub struct SubjectRequest {
    pub(crate) operation: Operation,
    pub(crate) provider: ProviderName,
    pub(crate) token_type: Option<TokenType>,
    pub(crate) service_account: Option<String>,
}

impl SubjectRequest {
    /// The provider's name as STS takes it: `//iam.googleapis.com/projects/...`.
    pub fn audience(&self) -> &str {
        self.provider.as_str()
    }

    /// The audience that Google expects inside a JWT or SAML assertion unless the provider lists
    /// others: `https://iam.googleapis.com/projects/...`.
    pub fn token_audience(&self) -> String {
        self.provider.token_audience()
    }

    /// The credential file's `subject_token_type`, if the credentials come from a file.
    pub fn token_type(&self) -> Option<TokenType> {
        self.token_type
    }

    /// The service account that the federated identity is going to impersonate.
    pub fn service_account(&self) -> Option<&str> {
        self.service_account.as_deref()
    }

    /// The wall clock.
    pub fn now(&self) -> SystemTime {
        self.operation.host.time.wall()
    }

    /// The environment variables.
    pub fn environment(&self) -> &Environment {
        &self.operation.host.environment
    }

    /// Sends a request with the crate's time-outs, retries, proxy rules and size limit.
    /// Gives the last reply whatever its status, and fails only if none came.
    pub async fn send(&self, request: &HttpRequest) -> Result<HttpResponse> {
        self.operation.send(request).await
    }

    /// Reads a text file as [`Secret::decode`] does, naming the path in any error.
    pub async fn read_file(&self, path: impl AsRef<Path>) -> Result<Secret> {
        let path = path.as_ref().to_owned();
        // A hung network mount must not block the runtime, or the deadline could not fire.
        tokio::task::spawn_blocking(move || input::read_text(&path)).await.map_err(Error::new)?
    }
}

impl fmt::Debug for SubjectRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SubjectRequest").field("audience", &self.audience()).finish_non_exhaustive()
    }
}
