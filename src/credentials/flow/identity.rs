//! Who the credentials are, and how each kind of identity gets each kind of token.

use std::{sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use http::StatusCode;
use serde_json::Value;

use super::federation::Federation;
use crate::{
    Error, Secret, Signature, Stage, SubjectToken, Token,
    cache::{Role, Slot},
    error::Result,
    google::{
        DEFAULT_UNIVERSE, Endpoint, Iam, Key, Scopes, ServiceAccount, UserLogin, explain, grant_access_token,
        grant_id_token,
        jwt::{self, Grant},
    },
    net::{Host, Operation},
};

#[derive(Clone)]
pub(super) struct Identity {
    pub(super) proof: Proof,
    pub(super) universe: String,
    /// Few requests use it, so a refused address is an error only for those.
    pub(super) oauth: Result<Endpoint>,
    /// Likewise: where a key gets its ID tokens in a universe that has no OAuth endpoint.
    pub(super) iam: Result<Endpoint>,
}

#[derive(Clone)]
pub(super) enum Proof {
    Federation(Box<Federation>),
    Key { account: ServiceAccount, key: Key },
    User(Box<UserLogin>),
    Impersonation(Box<Impersonation>),
}

#[derive(Clone)]
pub(super) struct Impersonation {
    pub(super) iam: Iam,
    pub(super) caller: Arc<Identity>,
    /// One token of the caller serves every kind of call.
    pub(super) caller_token: Arc<Slot>,
}

impl Identity {
    pub(super) fn impersonating(self, host: &Arc<Host>, iam: Iam) -> Self {
        let caller = Arc::new(self.clone());
        let fetcher = caller.clone();
        let fetch = move |operation| -> BoxFuture<'static, _> {
            let caller = fetcher.clone();
            Box::pin(async move { caller.access_token(&operation, &Scopes::default()).await })
        };
        let caller_token = Slot::new(host, Role::Intermediate, Box::new(fetch));
        Self { proof: Proof::Impersonation(Box::new(Impersonation { iam, caller, caller_token })), ..self }
    }

    /// The same chain on one given subject token, with nothing cached along it.
    pub(super) fn pinned(&self, host: &Arc<Host>, subject: &SubjectToken) -> Self {
        match &self.proof {
            Proof::Federation(federation) => Self {
                proof: Proof::Federation(Box::new(Federation {
                    pinned: Some(subject.clone()),
                    ..*federation.clone()
                })),
                ..self.clone()
            },
            Proof::Impersonation(link) => {
                link.caller.pinned(host, subject).impersonating(host, link.iam.clone())
            }
            Proof::Key { .. } | Proof::User(_) => self.clone(),
        }
    }

    /// This identity, then the one that impersonates it, and so on to the root.
    pub(super) fn chain(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |identity| Some(&*identity.impersonation()?.caller))
    }

    pub(super) fn impersonation(&self) -> Option<&Impersonation> {
        match &self.proof {
            Proof::Impersonation(link) => Some(link),
            _ => None,
        }
    }

    pub(super) fn federation(&self) -> Option<&Federation> {
        self.chain().find_map(|identity| match &identity.proof {
            Proof::Federation(federation) => Some(&**federation),
            _ => None,
        })
    }

    pub(super) fn account(&self) -> Option<&ServiceAccount> {
        match &self.proof {
            Proof::Key { account, .. } => Some(account),
            Proof::Impersonation(link) => Some(&link.iam.account),
            Proof::Federation(_) | Proof::User(_) => None,
        }
    }

    pub(super) async fn access_token(&self, operation: &Operation, scopes: &Scopes) -> Result<Token> {
        match &self.proof {
            Proof::Federation(federation) => federation.access_token(operation, scopes).await,
            Proof::User(login) => login.access_token(operation, scopes).await,
            Proof::Impersonation(link) => {
                link.call(|caller| async move { link.iam.access_token(operation, &caller, scopes).await })
                    .await
            }
            // Other universes have no OAuth endpoint.
            Proof::Key { .. } if self.universe != DEFAULT_UNIVERSE => {
                self.self_signed(operation, &jwt::Target::Scopes(scopes.clone()), jwt::LONGEST_LIFE).await
            }
            Proof::Key { account, .. } => {
                let (oauth, assertion) =
                    self.assertion(operation, account, &Grant::Access { scopes, user: None }).await?;
                grant_access_token(operation, oauth, &assertion).await
            }
        }
    }

    pub(super) async fn delegated_token(
        &self,
        operation: &Operation,
        user: &str,
        scopes: &Scopes,
    ) -> Result<Token> {
        let account = self.issuer("domain-wide delegation")?;
        if self.universe != DEFAULT_UNIVERSE {
            return Err(Error::config(format_args!(
                "domain-wide delegation exists only in {DEFAULT_UNIVERSE}, and these credentials are for {}",
                self.universe
            )));
        }
        let (oauth, assertion) =
            self.assertion(operation, account, &Grant::Access { scopes, user: Some(user) }).await?;
        grant_access_token(operation, oauth, &assertion)
            .await
            .map_err(|error| explain::delegation(error, account, scopes))
    }

    pub(super) async fn id_token(
        &self,
        operation: &Operation,
        audience: &str,
        include_email: bool,
    ) -> Result<Token> {
        match &self.proof {
            Proof::Impersonation(link) => {
                link.call(|caller| async move {
                    link.iam.id_token(operation, &caller, audience, include_email).await
                })
                .await
            }
            Proof::Key { account, .. } if self.universe != DEFAULT_UNIVERSE => {
                let iam = Iam::of_own_account(self.iam.clone()?, account);
                let scope = jwt::Target::Scopes(Scopes::iam());
                let caller = self.self_signed(operation, &scope, jwt::LONGEST_LIFE).await?;
                iam.own_id_token(operation, &caller, audience).await
            }
            // The grant always includes the email.
            Proof::Key { account, .. } => {
                let (oauth, assertion) = self.assertion(operation, account, &Grant::Id { audience }).await?;
                grant_id_token(operation, oauth, &assertion).await
            }
            Proof::User(login) if login.workforce.is_none() => login.id_token(operation, audience).await,
            Proof::Federation(_) | Proof::User(_) => Err(needs_account("an ID token")),
        }
    }

    pub(super) async fn self_signed(
        &self,
        operation: &Operation,
        target: &jwt::Target,
        life: Duration,
    ) -> Result<Token> {
        let time = &operation.host.time;
        let (claims, left) =
            jwt::self_signed(self.issuer("a self-signed JWT")?, target, &self.universe, time.wall(), life);
        let expiry = time.now().plus(left);
        Token::new(&self.sign_jwt(operation, &claims).await?, expiry, time)
            .map_err(|error| error.at(Stage::Signing))
    }

    pub(super) async fn sign_jwt(&self, operation: &Operation, claims: &Value) -> Result<Secret> {
        match &self.proof {
            Proof::Key { key, .. } => key.sign_jwt(claims),
            Proof::Impersonation(link) => {
                link.call(|caller| async move { link.iam.sign_jwt(operation, &caller, claims).await }).await
            }
            Proof::Federation(_) | Proof::User(_) => Err(needs_account("signing")),
        }
    }

    pub(super) async fn sign_blob(&self, operation: &Operation, data: &[u8]) -> Result<Signature> {
        match &self.proof {
            Proof::Key { key, .. } => key.sign_blob(data),
            Proof::Impersonation(link) => {
                link.call(|caller| async move { link.iam.sign_blob(operation, &caller, data).await }).await
            }
            Proof::Federation(_) | Proof::User(_) => Err(needs_account("signing")),
        }
    }

    /// The account, as the `iss` of a JWT.
    fn issuer(&self, purpose: &str) -> Result<&ServiceAccount> {
        match self.account() {
            Some(account) if account.as_str().contains('@') => Ok(account),
            Some(id) => Err(Error::config(format_args!(
                "{purpose} needs the account's email, and {id} is its numeric id"
            ))
            .with_fix("name it by email")),
            None => Err(needs_account(purpose)),
        }
    }

    async fn assertion(
        &self,
        operation: &Operation,
        account: &ServiceAccount,
        grant: &Grant<'_>,
    ) -> Result<(&Endpoint, Secret)> {
        let oauth = self.oauth.as_ref().map_err(Error::clone)?;
        Ok((
            oauth,
            self.sign_jwt(operation, &jwt::assertion(account, grant, operation.host.time.wall())).await?,
        ))
    }
}

impl Impersonation {
    /// Runs `call` with the caller's token, and once more with a new one if a cached one is refused.
    async fn call<T, F: Future<Output = Result<T>>>(&self, call: impl Fn(Token) -> F) -> Result<T> {
        let was_cached = self.caller_token.peek().is_some();
        let caller = self.caller_token.get().await?;
        match call(caller.clone()).await {
            Err(error) if was_cached && error.status() == Some(StatusCode::UNAUTHORIZED) => {
                self.caller_token.invalidate(&caller);
                call(self.caller_token.get().await?).await
            }
            outcome => outcome,
        }
    }
}

pub(crate) fn needs_account(purpose: &str) -> Error {
    Error::config(format_args!("{purpose} needs a service account, and these credentials name none"))
        .with_fix("add --service-account EMAIL (`Builder::service_account`), or `service_account_impersonation_url` to the credential file")
}
