//! Minting through the disk cache, under a key that holds all that decides what a token can do.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Map, Value, json};

use super::{
    identity::{Identity, Proof},
    minter::Minter,
    request::Kind,
};
use crate::{
    Secret, SubjectToken, Token, TokenRequest, cache::disk::DiskCache, error::Result, google::jwt,
    idp::jwt_payload, net::Operation,
};

/// Claims that change on every issue and say nothing of who the token is for.
const PER_ISSUE_CLAIMS: [&str; 8] = ["iat", "nbf", "exp", "jti", "nonce", "uti", "aio", "rh"];

impl Minter {
    /// The provider is asked even for a hit: only it knows who we are right now. That very subject
    /// token is then the one exchanged, or a file rotated in between could file one identity's
    /// token under another's key.
    pub(super) async fn mint_shared(
        &self,
        operation: &Operation,
        disk: &DiskCache,
        request: &TokenRequest,
    ) -> Result<Token> {
        let subject = match self.identity.federation() {
            Some(federation) => Some(federation.subject_token(operation).await?),
            None => None,
        };
        let pinned = subject.as_ref().map(|subject| self.identity.pinned(&operation.host, subject));
        let identity = pinned.as_ref().unwrap_or(&self.identity);
        let key = json!({
            "request": self.describe(request),
            "lifetime": self.lifetime.map(|lifetime| lifetime.as_secs()),
            "chain": identity.chain().map(link).collect::<Vec<_>>(),
            "subject": subject.as_ref().map(outside_identity),
        });
        disk.get(operation, &key.to_string().into(), self.mint(operation, identity, request)).await
    }

    fn describe(&self, request: &TokenRequest) -> Value {
        let kind = match &request.kind {
            Kind::Access { scopes, user } => {
                json!(["access", scopes.or(&self.scopes).joined(), scopes.or(&self.scopes).is_empty(), user])
            }
            Kind::Id { audience, include_email } => json!(["id", audience, include_email]),
            Kind::SelfSigned(jwt::Target::Audience(audience)) => json!(["jwt_audience", audience]),
            Kind::SelfSigned(jwt::Target::Scopes(scopes)) => {
                json!(["jwt_scopes", scopes.or(&self.scopes).joined()])
            }
        };
        json!([kind, request.boundaries.iter().map(|boundary| boundary.to_options()).collect::<Vec<_>>()])
    }
}

fn link(identity: &Identity) -> Value {
    let proof = match &identity.proof {
        Proof::Federation(federation) => {
            let sts = &federation.sts;
            json!([
                "sts",
                sts.endpoint.as_str(),
                sts.provider.as_str(),
                sts.client.as_ref().map(|client| &client.id),
                sts.user_project
            ])
        }
        Proof::Key { account, key } => {
            json!(["key", account.as_str(), BASE64_STANDARD.encode(key.public_key()), key.id])
        }
        Proof::User(login) => {
            json!(["user", login.endpoint.as_str(), login.client.id, hash(&login.refresh_token)])
        }
        Proof::Impersonation(link) => {
            let delegates: Vec<_> = link.iam.delegates.iter().map(|delegate| delegate.as_str()).collect();
            json!([
                "iam",
                link.iam.endpoint.as_str(),
                link.iam.account.as_str(),
                delegates,
                link.iam.lifetime.as_secs()
            ])
        }
    };
    json!([proof, identity.universe, identity.oauth.as_ref().ok().map(|oauth| oauth.as_str())])
}

fn outside_identity(subject: &SubjectToken) -> Value {
    let lasting_claims = || {
        let claims: Map<String, Value> =
            serde_json::from_str(&jwt_payload(subject.secret().expose())?).ok()?;
        let mut lasting: Vec<_> =
            claims.into_iter().filter(|(name, _)| !PER_ISSUE_CLAIMS.contains(&name.as_str())).collect();
        lasting.sort_by(|(a, _), (b, _)| a.cmp(b));
        subject.claims().subject.is_some().then(|| json!(lasting))
    };
    let who = match &subject.identity {
        Some(key) => json!(["key", hash(key)]),
        None => lasting_claims().unwrap_or_else(|| json!(["token", hash(subject.secret())])),
    };
    json!([subject.token_type().urn(), who])
}

fn hash(secret: &Secret) -> String {
    BASE64_STANDARD.encode(aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, secret.expose().as_bytes()))
}
