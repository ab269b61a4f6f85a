//! The first half of the flow: a provider's token, exchanged at STS.

use std::sync::Arc;

use tracing::Instrument;

use crate::{
    Error, ExternalIdp, Stage, SubjectRequest, SubjectToken, Token, TokenType,
    error::{Persistence, Result},
    google::{Scopes, ServiceAccount, Sts},
    net::{Operation, backoff},
};

#[derive(Clone)]
pub(super) struct Federation {
    pub(super) source: Source,
    pub(super) sts: Sts,
    /// The account that the federated identity impersonates first.
    pub(super) account: Option<ServiceAccount>,
    /// Stands in for the provider where the token that was looked at must be the one exchanged.
    pub(super) pinned: Option<SubjectToken>,
}

/// A provider, with what its credential file says of it.
#[derive(Clone)]
pub(crate) struct Source {
    pub(crate) idp: Arc<dyn ExternalIdp>,
    pub(crate) declared_type: Option<TokenType>,
    /// Known to need no network and to run no program.
    pub(crate) is_offline: bool,
}

impl Federation {
    pub(super) async fn access_token(&self, operation: &Operation, scopes: &Scopes) -> Result<Token> {
        self.sts.exchange(operation, &self.subject_token(operation).await?, scopes).await
    }

    pub(super) async fn subject_token(&self, operation: &Operation) -> Result<SubjectToken> {
        if let Some(pinned) = &self.pinned {
            return Ok(pinned.clone());
        }
        let asking = tokio::time::timeout_at(operation.deadline, self.ask_with_retries(operation));
        let token = asking
            .instrument(tracing::debug_span!("subject_token"))
            .await
            .unwrap_or_else(|_| Err(operation.out_of_time()));
        token.and_then(|token| self.checked(token)).map_err(|error| error.at(Stage::SubjectToken))
    }

    async fn ask_with_retries(&self, operation: &Operation) -> Result<SubjectToken> {
        let request = SubjectRequest {
            operation: operation.clone(),
            provider: self.sts.provider.clone(),
            token_type: self.source.declared_type,
            service_account: self.account.as_ref().map(ToString::to_string),
        };
        let mut attempts = 0;
        loop {
            attempts += 1;
            let error = match (*self.source.idp).subject_token_boxed(&request).await {
                Ok(token) => return Ok(token),
                Err(failure) => failure.0,
            };
            if error.persistence() != Persistence::Transient || !operation.pause(backoff(attempts)).await {
                return Err(error);
            }
        }
    }

    fn checked(&self, mut token: SubjectToken) -> Result<SubjectToken> {
        let origin = token.origin().unwrap_or("the provider").to_owned();
        if token.secret().expose().is_empty() {
            return Err(Error::new(format_args!("{origin} gave an empty token")));
        }
        match self.source.declared_type {
            // The three JWT types differ only in name, and the file's is the one Google expects.
            Some(declared) if declared.is_jwt() && token.token_type.is_jwt() => token.token_type = declared,
            Some(declared) if declared != token.token_type => {
                return Err(Error::new(format_args!(
                    "{origin} gave a token of type {}, but `subject_token_type` is {declared}",
                    token.token_type
                ))
                .with_fix(format_args!("set `subject_token_type` to {}", token.token_type.urn())));
            }
            _ => {}
        }
        tracing::debug!(source = origin, token_type = %token.token_type, "got a subject token");
        Ok(token)
    }
}
