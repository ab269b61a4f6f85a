//! Grants at an OAuth token endpoint: the JWT bearer grant, and a user's refresh token.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use tracing::Instrument;

use super::{Endpoint, Scopes, explain, jwt::read_id_token};
use crate::{HttpRequest, HttpResponse, Secret, Stage, Token, error::Result, net::Operation, time::Moment};

/// For a token whose lifetime nobody states: short enough to be safe, long enough to cache.
const ASSUMED_LIFE: Duration = Duration::from_secs(300);

#[derive(Clone)]
pub(crate) struct ClientAuth {
    pub(crate) id: String,
    pub(crate) secret: Secret,
}

#[derive(Clone)]
pub(crate) struct UserLogin {
    pub(crate) endpoint: Endpoint,
    pub(crate) client: ClientAuth,
    /// Workforce logins refresh at STS, which wants the client in a header.
    pub(crate) is_workforce: bool,
    /// The one from the file, which stands for the login even after the server has replaced it.
    pub(crate) refresh_token: Secret,
    pub(crate) replacement: Arc<Mutex<Option<Secret>>>,
}

impl UserLogin {
    pub(crate) async fn access_token(&self, operation: &Operation, scopes: &Scopes) -> Result<Token> {
        let replacement = || self.replacement.lock().unwrap_or_else(PoisonError::into_inner);
        let refresh_token = replacement().clone().unwrap_or_else(|| self.refresh_token.clone());
        let scope = scopes.joined();
        let mut fields = vec![("grant_type", "refresh_token")];
        let mut secrets = vec![("refresh_token", &refresh_token)];
        if !scopes.is_empty() {
            fields.push(("scope", &scope));
        }
        let mut request = self.endpoint.post(None);
        if self.is_workforce {
            request = request.client_basic(&self.client.id, &self.client.secret)?;
        } else {
            fields.push(("client_id", &self.client.id));
            secrets.push(("client_secret", &self.client.secret));
        }
        let read = |response: HttpResponse| {
            if let Ok(Some(next)) = response.json(|reply| reply.optional_secret("refresh_token")) {
                *replacement() = Some(next);
            }
            read_access_token(operation, &response, None)
        };
        grant(operation, &request.form(&fields, &secrets)?, read).await.map_err(explain::login)
    }
}

pub(crate) async fn grant_access_token(
    operation: &Operation,
    endpoint: &Endpoint,
    assertion: &Secret,
) -> Result<Token> {
    let read = |response| read_access_token(operation, &response, None);
    grant(operation, &bearer_grant(endpoint, assertion)?, read).await.map_err(explain::bearer_grant)
}

pub(crate) async fn grant_id_token(
    operation: &Operation,
    endpoint: &Endpoint,
    assertion: &Secret,
) -> Result<Token> {
    let read = |response| read_id_token(operation, &response, "id_token");
    grant(operation, &bearer_grant(endpoint, assertion)?, read).await.map_err(explain::bearer_grant)
}

fn bearer_grant(endpoint: &Endpoint, assertion: &Secret) -> Result<HttpRequest> {
    endpoint
        .post(None)
        .form(&[("grant_type", "urn:ietf:params:oauth:grant-type:jwt-bearer")], &[("assertion", assertion)])
}

async fn grant(
    operation: &Operation,
    request: &HttpRequest,
    read: impl FnOnce(HttpResponse) -> Result<Token>,
) -> Result<Token> {
    operation
        .send(request)
        .instrument(tracing::debug_span!("oauth"))
        .await
        .and_then(read)
        .map_err(|error| error.at(Stage::OAuth))
}

/// Reads OAuth's token reply. `unstated` is the expiry to take if it has no `expires_in`.
pub(super) fn read_access_token(
    operation: &Operation,
    response: &HttpResponse,
    unstated: Option<Moment>,
) -> Result<Token> {
    let timing = response.timing();
    response.json(|reply| {
        let stated = reply
            .integer("expires_in")?
            .map(|seconds| timing.expires_in(Duration::from_secs(seconds.max(0).unsigned_abs())));
        let expiry = stated.or(unstated).unwrap_or(timing.expires_in(ASSUMED_LIFE));
        Token::new(&reply.secret("access_token")?, expiry, &operation.host.time)
    })
}
