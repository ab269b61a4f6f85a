//! Turns a [`TokenRequest`] into calls on an [`Identity`]. The cache sits on top of this.

use std::time::Duration;

use http::HeaderValue;

use super::{identity::Identity, request::Kind};
use crate::{
    Error, Token, TokenRequest,
    error::Result,
    google::{Endpoint, Scopes, downscope, jwt},
    net::Operation,
};

pub(super) struct Minter {
    pub(super) identity: Identity,
    pub(super) scopes: Scopes,
    /// What the user asked for, which must be honoured or refused. A file's value is only in `Iam`.
    pub(super) lifetime: Option<Duration>,
    pub(super) quota_project: Option<HeaderValue>,
    /// For downscoping; a refused address is an error only there.
    pub(super) sts: Result<Endpoint>,
}

impl Minter {
    /// `identity` is our own, or a pinned copy of it.
    pub(super) async fn mint(
        &self,
        operation: &Operation,
        identity: &Identity,
        request: &TokenRequest,
    ) -> Result<Token> {
        let Some(boundary) = request.boundaries.first() else {
            return self.mint_kind(operation, identity, &request.kind).await;
        };
        let sts = self.sts.as_ref().map_err(Error::clone)?;
        // A source token of its own gives the narrowed one a whole lifetime.
        downscope(operation, sts, &self.mint_kind(operation, identity, &request.kind).await?, boundary).await
    }

    /// Adds what belongs on the caller's requests and never on ours.
    pub(super) fn finish(&self, token: Token) -> Token {
        token.with_quota_project(self.quota_project.clone())
    }

    async fn mint_kind(&self, operation: &Operation, identity: &Identity, kind: &Kind) -> Result<Token> {
        match kind {
            Kind::Access { scopes, user: None } => {
                if identity.impersonation().is_none() {
                    self.refuse_lifetime(
                        "only an impersonated account's access tokens have a lifetime to choose",
                        "drop --lifetime, or add --service-account EMAIL",
                    )?;
                }
                identity.access_token(operation, scopes.or(&self.scopes)).await
            }
            Kind::Access { scopes, user: Some(user) } => {
                self.refuse_lifetime("a delegated user's tokens always last an hour", "drop --lifetime")?;
                identity.delegated_token(operation, user, scopes.or(&self.scopes)).await
            }
            Kind::Id { audience, include_email } => {
                identity.id_token(operation, audience, *include_email).await
            }
            Kind::SelfSigned(target) => {
                let life = self.lifetime.unwrap_or(jwt::LONGEST_LIFE);
                if life > jwt::LONGEST_LIFE {
                    self.refuse_lifetime(
                        "a self-signed JWT lasts an hour at most",
                        "ask for 3600 seconds or less",
                    )?;
                }
                let target = match target {
                    jwt::Target::Scopes(scopes) => &jwt::Target::Scopes(scopes.or(&self.scopes).clone()),
                    audience => audience,
                };
                identity.self_signed(operation, target, life).await
            }
        }
    }

    fn refuse_lifetime(&self, why: &str, fix: &str) -> Result<()> {
        match self.lifetime {
            Some(lifetime) => Err(Error::config(format_args!(
                "the lifetime of {} s cannot be honoured: {why}",
                lifetime.as_secs()
            ))
            .with_fix(fix)),
            None => Ok(()),
        }
    }
}
