//! The signed request, in the envelope that STS takes as a subject token.

use aws_sigv4::{
    http_request::{SignableBody, SignableRequest, SigningSettings, sign},
    sign::v4::SigningParams,
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;
use tracing::subscriber::{NoSubscriber, with_default};

use super::{Keys, Region};
use crate::{
    Error, Secret, SubjectRequest,
    providers::Result,
    url::{Position, Url},
};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

pub(super) fn envelope(keys: &Keys, url: &Url, region: &Region, request: &SubjectRequest) -> Result<Secret> {
    let failed =
        |cause: &dyn std::fmt::Display| Error::new(format_args!("cannot sign with the AWS keys: {cause}"));
    if keys.access_key_id().is_empty() || keys.secret_access_key().is_empty() {
        return Err(failed(&"the key id or the secret key is empty"));
    }
    if ![keys.access_key_id(), keys.session_token().unwrap_or_default()]
        .iter()
        .all(|part| part.bytes().all(|byte| byte.is_ascii_graphic()))
    {
        return Err(failed(&"the key id or the session token holds white space or a stray character"));
    }
    // Signing the audience stops anyone who sees the token from using it at another provider.
    // Google refuses any header beyond these two and those that the signer adds.
    let ours = [
        ("host", &url[Position::BeforeHost..Position::AfterPort]),
        ("x-goog-cloud-target-resource", request.audience()),
    ];
    let identity = keys.clone().into();
    let params = SigningParams::builder()
        .identity(&identity)
        .region(region.as_str())
        .name("sts")
        .time(request.now())
        .settings(SigningSettings::default());
    let params = params.build().map_err(|cause| failed(&cause))?.into();
    let signable = SignableRequest::new("POST", url.as_str(), ours.into_iter(), SignableBody::empty())
        .map_err(|cause| failed(&cause))?;
    // The signer traces the canonical request, which holds the session token.
    let signed =
        with_default(NoSubscriber::new(), || sign(signable, &params)).map_err(|cause| failed(&cause))?;

    let header = |(name, value)| json!({"key": if name == "authorization" { "Authorization" } else { name }, "value": value});
    let headers: Vec<_> = signed.output().headers().chain(ours).map(header).collect();
    let envelope =
        Secret::from(json!({"url": url.as_str(), "method": "POST", "headers": headers}).to_string());
    Ok(utf8_percent_encode(envelope.expose(), RESERVED).to_string().into())
}
