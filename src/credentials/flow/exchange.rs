//! The second step: the subject token, exchanged at STS.

use serde_json::Value;
use tokio::time::timeout_at;

use super::subject_token;
use crate::{
    error::Result,
    google::{iam::Iam, scopes::Scopes, sts::Sts},
    idp::{request::SubjectRequest, sources::Provider, token::SubjectToken},
    net::operation::Operation,
    token::Token,
};

#[derive(Clone)]
pub(crate) struct Federation {
    pub(crate) source: Provider,
    pub(crate) sts: Sts,
    /// Where the federated token goes next, if an account is impersonated.
    pub(crate) next: Option<Iam>,
}

impl Federation {
    pub(crate) async fn federated_token(
        &self,
        operation: &Operation,
        scopes: &Scopes,
    ) -> Result<Token> {
        let subject = self.subject_token(operation).await?;
        self.sts.exchange(operation, &subject, scopes).await
    }

    pub(crate) async fn subject_token(&self, operation: &Operation) -> Result<SubjectToken> {
        subject_token::ask(&self.source, &self.request(operation)).await
    }

    pub(crate) async fn public_jwk(&self, operation: &Operation) -> Result<Option<Value>> {
        let request = self.request(operation);
        let asking = (*self.source.idp).public_jwk_boxed(&request);
        match timeout_at(operation.deadline, asking).await {
            Ok(answer) => answer.map_err(|failure| failure.0),
            Err(_) => Err(operation.out_of_time()),
        }
    }

    fn request(&self, operation: &Operation) -> SubjectRequest {
        SubjectRequest {
            operation: operation.clone(),
            provider: self.sts.provider.clone(),
            token_type: self.source.declared_type,
            service_account: self.next.as_ref().map(|iam| iam.account.to_string()),
        }
    }
}
