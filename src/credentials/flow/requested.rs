//! Which calls a [`TokenRequest`] takes.

use std::time::Duration;

use http::HeaderValue;

use super::identity::Identity;
use crate::{
    credentials::request::{Kind, TokenRequest},
    error::{Error, Result},
    google::{endpoints::Endpoint, jwt, scopes::Scopes, sts::downscope},
    net::operation::Operation,
    token::Token,
};

/// An identity, with the settings for its tokens.
pub(crate) struct Flow {
    pub(crate) identity: Identity,
    pub(crate) scopes: Scopes,
    /// What the user asked for, which must be honoured or refused. A file's value is only in `Iam`.
    pub(crate) lifetime: Option<Duration>,
    /// Belongs on the user's requests, and never on ours.
    pub(crate) quota_project: Option<HeaderValue>,
    /// For downscoping; a refused address is an error only there.
    pub(crate) sts: Result<Endpoint>,
}

impl Flow {
    /// `identity` is our own, or a copy that is pinned to one outside identity.
    pub(crate) async fn token(
        &self,
        operation: &Operation,
        identity: &Identity,
        request: &TokenRequest,
    ) -> Result<Token> {
        let whole = self.of_kind(operation, identity, &request.kind);
        let token = match request.boundaries.first() {
            None => whole.await?,
            // A source token of its own gives the narrowed one a whole lifetime.
            Some(boundary) => {
                let sts = self.sts.as_ref().map_err(Error::clone)?;
                downscope(operation, sts, &whole.await?, boundary).await?
            }
        };
        Ok(token.with_quota_project(self.quota_project.clone()))
    }

    async fn of_kind(
        &self,
        operation: &Operation,
        identity: &Identity,
        kind: &Kind,
    ) -> Result<Token> {
        match kind {
            Kind::Access { scopes, user: None } => {
                if identity.links.is_empty() {
                    self.refuse_lifetime(
                        "only an impersonated account's access tokens have a lifetime to choose",
                        "drop --lifetime, or add --service-account EMAIL",
                    )?;
                }
                identity
                    .access_token(operation, scopes.or(&self.scopes))
                    .await
            }
            Kind::Access {
                scopes,
                user: Some(user),
            } => {
                self.refuse_lifetime(
                    "a delegated user's tokens always last an hour",
                    "drop --lifetime",
                )?;
                identity
                    .delegated_token(operation, user, scopes.or(&self.scopes))
                    .await
            }
            Kind::Id {
                audience,
                include_email,
            } => identity.id_token(operation, audience, *include_email).await,
            Kind::SelfSigned(target) => {
                let life = self.lifetime.unwrap_or(jwt::LONGEST_LIFE);
                if life > jwt::LONGEST_LIFE {
                    self.refuse_lifetime(
                        "a self-signed JWT lasts an hour at most",
                        "ask for 3600 seconds or less",
                    )?;
                }
                let target = match target {
                    jwt::Target::Scopes(scopes) => {
                        &jwt::Target::Scopes(scopes.or(&self.scopes).clone())
                    }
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
