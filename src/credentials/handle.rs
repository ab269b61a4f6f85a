//! The handle that users hold, and what stands behind it.
//!
//! [`Builder`] gathers options, `assemble` checks them and builds an `Identity`, `Minter` gets
//! tokens from that, and [`Credentials`] puts the cache on top.

mod assemble;
mod backend;
mod builder;
mod diagnosis;
mod federation;
mod identity;
mod minter;
mod request;
#[cfg(feature = "disk-cache")]
mod shared;

use std::{fmt, path::Path, sync::Arc};

use backend::Backend;
pub use builder::Builder;
pub use diagnosis::{Outcome, Step};
pub(crate) use federation::Source;
#[cfg(feature = "object-store")]
pub(crate) use identity::needs_account;
use minter::Minter;
use request::Kind;
pub use request::TokenRequest;

use crate::{
    AccessBoundary, Error, ExternalIdp, ProviderName, Secret, Signature, SubjectToken, Token,
    cache::{Cache, Slot},
    error::Result,
    google::jwt,
    net::Operation,
};

/// A Google identity and the cache of its tokens. Build one and clone it freely.
///
/// Every token is fetched once, however many callers want it, and renewed in the background until
/// the last clone is dropped. The methods need a Tokio runtime with its timer and I/O enabled.
#[derive(Clone)]
pub struct Credentials(Arc<Inner>);

struct Inner {
    /// Apart from the others so that the commonest call needs no look-up.
    access_token: Arc<Slot>,
    others: Cache,
    backend: Arc<Backend>,
    about: About,
}

/// Facts that play no part in getting a token.
struct About {
    origin: String,
    project_id: Option<String>,
}

impl Credentials {
    /// Reads the file named by `GOOGLE_APPLICATION_CREDENTIALS`, or else gcloud's
    /// `application_default_credentials.json`. For options, see [`Builder::discover`].
    pub fn discover() -> Result<Self> {
        Builder::discover().build()
    }

    /// Reads a credential file. For options, see [`Builder::from_file`].
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        Builder::from_file(path).build()
    }

    /// Starts on credentials that exchange `idp`'s tokens at `provider`.
    pub fn builder(provider: ProviderName, idp: impl ExternalIdp) -> Builder {
        Builder::from_idp(provider, idp)
    }

    fn new(backend: Backend, about: About) -> Self {
        let backend = Arc::new(backend);
        Self(Arc::new(Inner {
            access_token: backend.slot(TokenRequest::access_token()),
            others: Cache::default(),
            backend,
            about,
        }))
    }

    /// An access token with the credentials' scopes.
    pub async fn access_token(&self) -> Result<Token> {
        match self.0.access_token.hit() {
            Some(token) => Ok(token),
            // Boxed to keep this future small: a hit pays for its size.
            None => Box::pin(self.0.access_token.get()).await,
        }
    }

    /// An ID token of the service account. IAP needs [`TokenRequest::id_token_with_email`].
    pub async fn id_token(&self, audience: &str) -> Result<Token> {
        let is_wanted = |request: &TokenRequest| matches!(request.plain(), Some(Kind::Id { audience: held, include_email: false }) if held == audience);
        self.keyed(is_wanted, || TokenRequest::id_token(audience)).await
    }

    /// A JWT that the service account signs for one API, to send as the bearer token. For the form
    /// with scopes, see [`TokenRequest::jwt_for_scopes`].
    pub async fn self_signed_jwt(&self, audience: &str) -> Result<Token> {
        let is_wanted = |request: &TokenRequest| matches!(request.plain(), Some(Kind::SelfSigned(jwt::Target::Audience(held))) if held == audience);
        self.keyed(is_wanted, || TokenRequest::jwt_for_audience(audience)).await
    }

    /// An access token of a Google Workspace user, by domain-wide delegation. It needs no key.
    pub async fn delegated_token(&self, user: &str) -> Result<Token> {
        let is_wanted = |request: &TokenRequest| matches!(request.plain(), Some(Kind::Access { scopes, user: Some(held) }) if scopes.is_empty() && held == user);
        self.keyed(is_wanted, || TokenRequest::delegated(user, [""; 0])).await
    }

    /// An access token that can do no more than `boundary` allows.
    pub async fn downscoped_token(&self, boundary: &AccessBoundary) -> Result<Token> {
        let is_wanted = |request: &TokenRequest| {
            request.kind == TokenRequest::access_token().kind
                && request.boundaries == std::slice::from_ref(boundary)
        };
        self.keyed(is_wanted, || TokenRequest::access_token().downscoped(boundary.clone())).await
    }

    /// Any kind of token. The 256 most recently useful requests stay cached.
    pub async fn token(&self, request: &TokenRequest) -> Result<Token> {
        match *request == TokenRequest::access_token() {
            true => self.access_token().await,
            false => self.keyed(|held| held == request, || request.clone()).await,
        }
    }

    /// Reports that an API refused `token`, so that the next call gets a new one all the way from
    /// the provider. Does nothing if it has been replaced already.
    pub fn invalidate(&self, token: &Token) {
        if self.0.access_token.invalidate(token) || self.0.others.invalidate(token) {
            for link in self.minter().identity.chain().filter_map(|identity| identity.impersonation()) {
                link.caller_token.peek().map(|caller| link.caller_token.invalidate(&caller));
            }
        }
    }

    /// Signs `data` as the service account: locally with a key, else through IAM Credentials.
    pub async fn sign_blob(&self, data: &[u8]) -> Result<Signature> {
        self.minter().identity.sign_blob(&self.operation(), data).await
    }

    /// Signs a JSON object of claims as the service account, with RS256.
    pub async fn sign_jwt(&self, claims: &serde_json::Value) -> Result<Secret> {
        if !claims.is_object() {
            return Err(Error::config("the claims of a JWT must be a JSON object"));
        }
        self.minter().identity.sign_jwt(&self.operation(), claims).await
    }

    /// Asks the provider for its token, without exchanging or caching it.
    pub async fn subject_token(&self) -> Result<SubjectToken> {
        let federation = self.minter().identity.federation();
        let federation = federation.ok_or_else(|| {
            Error::config("only federated credentials have a subject token")
                .with_fix("use an `external_account` file")
        })?;
        federation.subject_token(&self.operation()).await
    }

    /// The service account that tokens are issued to, if there is one.
    pub fn service_account(&self) -> Option<&str> {
        Some(self.minter().identity.account()?.as_str())
    }

    /// The provider that subject tokens are exchanged at, for federated credentials.
    pub fn provider(&self) -> Option<&ProviderName> {
        Some(&self.minter().identity.federation()?.sts.provider)
    }

    /// `GOOGLE_CLOUD_PROJECT` or one of its older names, else the service account's project.
    pub fn project_id(&self) -> Option<&str> {
        self.0.about.project_id.as_deref()
    }

    /// The project that [`Token::headers`] names for quota and billing.
    pub fn quota_project(&self) -> Option<&str> {
        self.minter().quota_project.as_ref()?.to_str().ok()
    }

    /// The domain of the APIs that take these tokens, normally `googleapis.com`.
    pub fn universe_domain(&self) -> &str {
        &self.minter().identity.universe
    }

    async fn keyed(
        &self,
        is_wanted: impl Fn(&TokenRequest) -> bool,
        request: impl FnOnce() -> TokenRequest,
    ) -> Result<Token> {
        if let Some(token) = self.0.others.hit(is_wanted) {
            return Ok(token);
        }
        let request = request();
        request.check()?;
        let slot = self.0.others.slot(&request, || self.0.backend.slot(request.clone()));
        Box::pin(slot.get()).await
    }

    fn minter(&self) -> &Minter {
        &self.0.backend.minter
    }

    fn operation(&self) -> Operation {
        Operation::start(&self.0.backend.host)
    }
}

/// What the metadata server reports.
#[cfg(feature = "server")]
impl Credentials {
    pub(crate) fn scopes(&self) -> &crate::google::Scopes {
        &self.minter().scopes
    }

    pub(crate) fn cached(&self, request: &TokenRequest) -> Option<Token> {
        self.0.others.hit(|held| held == request)
    }

    pub(crate) fn held_access_token(&self) -> Option<Token> {
        self.0.access_token.peek()
    }

    pub(crate) fn fetches_and_failures(&self) -> (u64, u64) {
        use std::sync::atomic::Ordering::Relaxed;
        (self.0.backend.fetches.load(Relaxed), self.0.backend.failures.load(Relaxed))
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials")
            .field("provider", &self.provider())
            .field("service_account", &self.service_account())
            .finish_non_exhaustive()
    }
}
