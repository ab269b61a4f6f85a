//! The second step: the subject token, exchanged at STS.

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
        let request = SubjectRequest {
            operation: operation.clone(),
            provider: self.sts.provider.clone(),
            token_type: self.source.declared_type,
            service_account: self.next.as_ref().map(|iam| iam.account.to_string()),
        };
        subject_token::ask(&self.source, &request).await
    }
}
