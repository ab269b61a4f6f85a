//! Cloud Storage's V4 signed URLs.

mod request;
mod v4;

use std::time::{Duration, SystemTime};

pub use request::SignedUrlRequest;
use v4::UnsignedUrl;

use crate::{
    credentials::{flow::identity::needs_account, handle::Credentials},
    error::Result,
    secret::Secret,
};

/// Google rotates the keys behind `signBlob`, and vouches for a signature no longer than this.
const SURE_LIFE_OF_GOOGLES_KEYS: Duration = Duration::from_secs(12 * 3600);

/// What [`Credentials::sign_url`] gives.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SignedUrl {
    /// Whoever has it can make the request. Pass it on as text: a URL parser would resolve any `..`
    /// in the object's name.
    pub url: Secret,
    /// When Cloud Storage stops taking it.
    pub expires_at: SystemTime,
    /// It was signed with one of Google's own keys, and is to last longer than the 12 hours for which
    /// those are sure to stay valid.
    pub may_end_early: bool,
}

impl Credentials {
    /// A URL that lets its holder make one kind of request to Cloud Storage as the service account.
    ///
    /// It is signed as by [`sign_blob`](Self::sign_blob), so it needs no key. Nothing checks that the
    /// object exists or that the account has access to it.
    pub async fn sign_url(&self, request: &SignedUrlRequest) -> Result<SignedUrl> {
        let account = self
            .service_account()
            .ok_or_else(|| needs_account("a signed URL"))?;
        let host = format!("storage.{}", self.universe_domain());
        let now = self.operation().host.time.wall();
        let unsigned = UnsignedUrl::new(request, &host, account, now)?;
        let signature = self.sign_blob(unsigned.text_to_sign.as_bytes()).await?;
        let is_googles_key = !self.flow().identity.links.is_empty();
        Ok(SignedUrl {
            url: unsigned.with_signature(&signature.bytes),
            expires_at: unsigned.expires_at,
            may_end_early: is_googles_key && request.lifetime > SURE_LIFE_OF_GOOGLES_KEYS,
        })
    }
}
