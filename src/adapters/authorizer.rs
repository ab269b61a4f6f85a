//! What the two HTTP adapters do to a request and its reply.

use http::{HeaderMap, StatusCode};

use crate::{
    credentials::{handle::Credentials, request::TokenRequest},
    error::Result,
    token::{QUOTA_PROJECT, Token},
};

#[derive(Clone, Debug)]
pub(super) struct Authorizer {
    pub(super) credentials: Credentials,
    pub(super) request: TokenRequest,
}

impl Authorizer {
    pub(super) fn new(credentials: Credentials) -> Self {
        Self {
            credentials,
            request: TokenRequest::access_token(),
        }
    }

    /// A quota project that the request names already is kept.
    pub(super) async fn authorize(&self, headers: &mut HeaderMap) -> Result<Token> {
        let token = self.credentials.token(&self.request).await?;
        let mut ours = token.headers();
        if headers.contains_key(QUOTA_PROJECT) {
            ours.remove(QUOTA_PROJECT);
        }
        headers.extend(ours);
        Ok(token)
    }

    /// gRPC says "unauthenticated" as status 16 on an HTTP 200.
    pub(super) fn observe(&self, token: &Token, status: StatusCode, headers: &HeaderMap) {
        if status == StatusCode::UNAUTHORIZED
            || headers.get("grpc-status").is_some_and(|code| code == "16")
        {
            self.credentials.invalidate(token);
        }
    }
}
