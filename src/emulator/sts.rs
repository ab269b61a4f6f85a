//! Google's STS.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};
use x509_parser::prelude::{FromDer, X509Certificate};

use super::{
    Cloud, Grant, aws,
    keys::Jwt,
    message::{Answer, Call, Fields, Lookup, Reply, oauth_error, object, require},
    state::{HOUR, ISSUER, PROVIDER, WORKFORCE_PROVIDER, now},
};
use crate::{
    TokenType,
    providers::saml::{
        assertion::{self, SAML},
        xml,
    },
    time::since_epoch,
};

/// A verified subject, and when its proof ends.
type Subject = (String, u64);

pub(super) fn exchange(cloud: &Cloud, call: &Call) -> Answer {
    let form = call.form()?;
    require(form.get("grant_type") == "urn:ietf:params:oauth:grant-type:token-exchange", || {
        oauth_error("unsupported_grant_type", "Invalid value for \"grant_type\".")
    })?;
    require(form.get("requested_token_type") == TokenType::AccessToken.urn(), || {
        invalid("Invalid value for \"requested_token_type\".")
    })?;
    let token_type = form
        .get("subject_token_type")
        .parse()
        .ok()
        .filter(|kind: &TokenType| kind.urn() == form.get("subject_token_type"));
    let token_type = token_type.ok_or_else(|| invalid("Invalid value for \"subject_token_type\"."))?;
    let options = form
        .first(&["options"])
        .map(serde_json::from_str::<Value>)
        .transpose()
        .map_err(|_| invalid("Invalid value for \"options\"."))?;

    let (grant, life) = match options.as_ref().is_some_and(|options| options.get("accessBoundary").is_some())
    {
        true => downscope(cloud, &form, token_type)?,
        false => federate(cloud, call, &form, token_type)?,
    };
    let (token, life) = cloud.issue(Grant { options, ..grant }, life);
    object(
        &json!({"access_token": token, "issued_token_type": TokenType::AccessToken.urn(), "token_type": "Bearer", "expires_in": life}),
    )
}

fn downscope(cloud: &Cloud, form: &Fields, token_type: TokenType) -> Answer<(Grant, u64)> {
    require(token_type == TokenType::AccessToken && form.first(&["audience", "scope"]).is_none(), || {
        invalid("Invalid arguments provided in the request.")
    })?;
    let (source, left) =
        cloud.access_token(form.get("subject_token")).ok_or_else(|| refused("Invalid subject token."))?;
    require(source.options.as_ref().is_none_or(|options| options.get("accessBoundary").is_none()), || {
        invalid("The token already has an access boundary.")
    })?;
    Ok((source, left.as_secs()))
}

fn federate(cloud: &Cloud, call: &Call, form: &Fields, token_type: TokenType) -> Answer<(Grant, u64)> {
    let (audience, token) = (form.get("audience"), form.get("subject_token"));
    require(audience.starts_with("//iam.") && audience.contains("/providers/"), || {
        invalid(
            "Invalid value for \"audience\". This value should be the full resource name of the Identity Provider.",
        )
    })?;
    require([PROVIDER, WORKFORCE_PROVIDER].contains(&audience), || {
        oauth_error(
            "invalid_target",
            "The target service indicated by the \"audience\" parameters is invalid.",
        )
    })?;
    let scopes: Vec<_> = form.get("scope").split_whitespace().map(str::to_owned).collect();
    require(!scopes.is_empty(), || invalid("Scope(s) must be provided."))?;

    let audiences = [audience.to_owned(), format!("https:{audience}")];
    let (subject, end) = match token_type {
        TokenType::Aws4Request => (aws::caller_identity(cloud, token, audience)?, u64::MAX),
        TokenType::Saml2 => saml(token, &audiences)?,
        TokenType::Mtls => (
            certificate(token, call).ok_or_else(|| {
                refused("The certificate chain does not start with the TLS client's certificate.")
            })?,
            u64::MAX,
        ),
        _ => jwt(cloud, token, &audiences)?,
    };
    require(!subject.is_empty(), || {
        refused("Could not obtain a value for google.subject from the given credential.")
    })?;
    require(subject.len() <= 127, || {
        invalid("The size of mapped attribute google.subject exceeds the 127 bytes limit.")
    })?;
    Ok((Grant { subject, scopes, ..Grant::default() }, end.saturating_sub(now()).min(HOUR)))
}

pub(super) fn jwt(cloud: &Cloud, token: &str, audiences: &[String]) -> Answer<Subject> {
    let jwt = Jwt::parse(token)
        .filter(|jwt| !jwt.header.text("kid").is_empty())
        .ok_or_else(|| refused("Unable to parse the ID Token."))?;
    let claims = &jwt.claims;
    let verified = cloud
        .state()
        .issuers
        .get(claims.text("iss"))
        .map(|keys| keys.iter().any(|key| jwt.is_signed_by(key)));
    let verified = verified.ok_or_else(|| {
        refused(&format!("The issuer in ID Token {} does not match the expected one.", claims.text("iss")))
    })?;
    require(verified, || refused("Unable to verify the ID Token signature."))?;
    require(claims.texts("aud").iter().any(|audience| audiences.contains(audience)), || {
        refused(&format!(
            "The audience in ID Token [{}] does not match the expected audience.",
            claims.texts("aud").join(", ")
        ))
    })?;
    require(jwt.is_current(u64::MAX) && claims.number("iat") + 24 * HOUR > now(), || {
        refused(&format!("ID Token issued at {} is stale to sign-in.", claims.number("iat")))
    })?;
    Ok((claims.text("sub").to_owned(), claims.number("exp")))
}

fn saml(token: &str, audiences: &[String]) -> Answer<Subject> {
    let text = BASE64_STANDARD.decode(token).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    let root = text
        .and_then(|text| xml::parse(&text).ok())
        .ok_or_else(|| refused("Unable to parse the SAML response."))?;
    let (body, claims) = assertion::assertion(&root)
        .and_then(|body| Ok((body, assertion::claims(&root)?)))
        .map_err(|error| refused(error.message()))?;
    let confirmation = body
        .find(SAML, &["Subject", "SubjectConfirmation"])
        .filter(|found| found.attribute("Method") == Some("urn:oasis:names:tc:SAML:2.0:cm:bearer"));
    let data = confirmation.and_then(|confirmation| confirmation.find(SAML, &["SubjectConfirmationData"]));
    let [start, end] =
        [claims.issued_at, claims.expires_at].map(|time| time.map_or(0, |time| since_epoch(time).as_secs()));
    for (holds, otherwise) in [
        (
            claims.issuer.as_deref() == Some(ISSUER),
            "The issuer of the SAML assertion does not match the entity ID.",
        ),
        (
            data.is_some_and(|data| {
                data.attribute("NotOnOrAfter").is_some() && data.attribute("NotBefore").is_none()
            }),
            "Invalid SAML subject confirmation.",
        ),
        (start <= now() + 60 && now() < end, "Invalid SAML conditions."),
        (
            claims.audiences.iter().any(|audience| audiences.contains(audience)),
            "Invalid SAML audience restriction.",
        ),
        (body.find(SAML, &["AuthnStatement"]).is_some(), "The SAML assertion has no AuthnStatement."),
    ] {
        require(holds, || refused(otherwise))?;
    }
    Ok((claims.subject.unwrap_or_default(), end))
}

fn certificate(token: &str, call: &Call) -> Option<String> {
    let leaf = BASE64_STANDARD.decode(serde_json::from_str::<Vec<String>>(token).ok()?.first()?).ok()?;
    let (_, presented) =
        X509Certificate::from_der(call.certificate.as_ref().filter(|presented| **presented == leaf)?).ok()?;
    presented.subject().iter_common_name().find_map(|name| name.as_str().ok()).map(str::to_owned)
}

fn invalid(description: &str) -> Reply {
    oauth_error("invalid_request", description)
}

pub(super) fn refused(description: &str) -> Reply {
    oauth_error("invalid_grant", description)
}
