use std::time::{Duration, SystemTime};

use super::{says, with_known_fix};
use crate::{
    Claims, Error, ProviderName, SubjectToken, TokenType,
    time::{relative, remaining},
};

const SUBJECT_LIMIT: usize = 127;
const OLDEST_JWT: Duration = Duration::from_secs(24 * 3600);
const LEEWAY: Duration = Duration::from_secs(60);

const FIXES: &[(&str, &str)] = &[
    (
        "Invalid value for \"audience\"",
        "set `audience` to the provider's full name, //iam.googleapis.com/projects/NUMBER/locations/global/workloadIdentityPools/POOL/providers/ID",
    ),
    (
        "invalid_target",
        "check the project number, the pool and the provider: one of them does not exist, or is disabled or deleted",
    ),
    (
        "Scope(s) must be provided",
        "pass a scope, such as --scope https://www.googleapis.com/auth/cloud-platform",
    ),
    ("127 bytes", "map google.subject to a shorter claim, or to a part of this one with extract()"),
    (
        "attribute condition",
        "make the provider's attribute condition accept this identity, or run as one that it accepts",
    ),
    (
        "expected audience",
        "have the issuer use the expected audience, or add the token's to the provider's allowed audiences",
    ),
    (
        "The issuer in ID Token",
        "set the provider's issuer URI to exactly the token's issuer, final slash included",
    ),
    (
        "is stale to sign-in",
        "get a new token from the issuer; it needs `exp`, and an `iat` of the last 24 hours",
    ),
    (
        "Unable to verify the ID Token signature",
        "give the provider the issuer's current keys (JWKS); the token must be signed with RS256 or ES256",
    ),
    (
        "Error connecting to the given credential's issuer",
        "let Google reach the issuer's discovery document and keys, with this token's `kid` among them, or upload the keys with --jwk-json-path",
    ),
    (
        "all the required headers",
        "send exactly Authorization, host, x-amz-date, x-goog-cloud-target-resource and, with temporary keys, x-amz-security-token",
    ),
    (
        "SignatureDoesNotMatch",
        "AWS refused the signature: check that the secret key belongs to the key id, the region, and this machine's clock",
    ),
    (
        "invalid AWS response",
        "AWS refused the keys: check them with `aws sts get-caller-identity`, and that temporary keys come with their session token",
    ),
    (
        "quota_exceeded",
        "exchange less often: share one `Credentials`, or use --cache or `wif serve`; the default quota is 6,000 a minute for a project",
    ),
    ("invalid_client", "check `client_id` and `client_secret` in the credential file"),
];

pub(in crate::google) fn exchange(
    error: Error,
    provider: &ProviderName,
    subject: &SubjectToken,
    now: SystemTime,
) -> Error {
    let Some(status) = error.status() else { return error };
    let claims = subject.claims();
    // STS answers 500 to a token in its last second, so the expiry matters for any status.
    let expired = expiry(subject, now);
    if !status.is_client_error() || error.is_transient() {
        return with_known_fix(expired.iter().fold(error, absorb), FIXES);
    }

    let about_the_name = says(&error, "invalid_target") || says(&error, "Invalid value for \"audience\"");
    let mut error = error.with_evidence(format_args!("provider: {provider}"));
    if let (true, Err(flaw)) = (about_the_name, provider.check()) {
        return absorb(error, &flaw);
    }
    if !about_the_name {
        error = error.with_evidence(summary(subject));
        if let Some(expired) = expired {
            return absorb(error, &expired);
        }
        // A provider may allow other audiences, so ours is shown only where STS may have meant it.
        let unexplained = !FIXES.iter().any(|(words, _)| says(&error, words));
        let audience = audience_doubt(provider, claims, says(&error, "expected audience"))
            .filter(|_| unexplained || says(&error, "expected audience"));
        error = audience.into_iter().chain(other_doubts(subject, now)).fold(error, Error::with_evidence);
    }
    error = with_known_fix(error, FIXES);
    match provider.describe_command() {
        Some(command) => error.with_fix(format_args!("see the provider's settings: {command}")),
        None => error,
    }
}

pub(in crate::google) fn downscoping(error: Error) -> Error {
    match error.status().is_some() && !error.is_transient() {
        true => error.with_fix("a boundary takes Cloud Storage resources only and 2,048 characters at most, and cannot narrow a workforce or already downscoped token"),
        false => with_known_fix(error, FIXES),
    }
}

/// The error that an expired subject token deserves.
pub(crate) fn expiry(subject: &SubjectToken, now: SystemTime) -> Option<Error> {
    let end = subject.claims().expires_at.filter(|end| *end <= now)?;
    let origin = subject.origin().unwrap_or("the provider");
    Some(
        Error::new(format_args!("the subject token from {origin} expired at {}", relative(end, now)))
            .with_fix(format_args!("have {origin} hold a fresh token: it is read anew for every exchange, so whatever renews it has stopped")),
    )
}

/// What STS may object to, short of an expiry.
pub(crate) fn doubts(provider: &ProviderName, subject: &SubjectToken, now: SystemTime) -> Vec<String> {
    audience_doubt(provider, subject.claims(), false).into_iter().chain(other_doubts(subject, now)).collect()
}

fn absorb(error: Error, finding: &Error) -> Error {
    finding.fix().iter().fold(error.with_evidence(finding.message()), Error::with_fix)
}

fn summary(subject: &SubjectToken) -> String {
    let claims = subject.claims();
    let parts = [
        ("from", subject.origin()),
        ("issuer", claims.issuer.as_deref()),
        ("subject", claims.subject.as_deref()),
    ];
    let known = parts.iter().filter_map(|(name, value)| Some(format!(", {name} {}", (*value)?)));
    format!("subject token: {}{}", subject.token_type(), known.collect::<String>())
}

fn audience_doubt(provider: &ProviderName, claims: &Claims, refused: bool) -> Option<String> {
    let expected = provider.token_audience();
    let matches =
        claims.audiences.iter().any(|audience| *audience == expected || audience == provider.as_str());
    if !refused && (matches || claims.audiences.is_empty() || provider.is_workforce()) {
        return None;
    }
    let found = if claims.audiences.is_empty() { "missing".to_owned() } else { claims.audiences.join(", ") };
    Some(match provider.is_workforce() {
        true => format!("the token's audience is {found}; the provider {provider} expects its client id"),
        false => format!(
            "the token's audience is {found}; unless it lists others, the provider expects {expected}"
        ),
    })
}

fn other_doubts(subject: &SubjectToken, now: SystemTime) -> Vec<String> {
    let (claims, is_jwt) = (subject.claims(), subject.token_type().is_jwt());
    let mut doubts = Vec::new();
    if is_jwt && crate::idp::jwt_payload(subject.secret().expose()).is_none() {
        doubts.push("the token is not a JWT: Google takes no opaque tokens, and one inside JSON needs the source's `format`".to_owned());
    } else if is_jwt && (claims.issued_at.is_none() || claims.expires_at.is_none()) {
        doubts.push("the token lacks `iat` or `exp`, and Google needs both".to_owned());
    }
    if let Some(issued) = claims.issued_at {
        if remaining(now, issued) > LEEWAY {
            doubts.push(format!(
                "the token is not valid before {}: the issuer's clock or this machine's is wrong",
                relative(issued, now)
            ));
        } else if is_jwt && remaining(issued, now) > OLDEST_JWT {
            doubts.push(format!(
                "the token was issued at {}, and Google takes none over 24 hours old",
                relative(issued, now)
            ));
        }
    }
    if let Some(length) = claims.subject.as_ref().map(String::len).filter(|length| *length > SUBJECT_LIMIT) {
        doubts.push(format!(
            "the token's subject is {length} bytes long, and google.subject may have {SUBJECT_LIMIT}"
        ));
    }
    if subject.token_type() == TokenType::Mtls && subject.certificate.is_none() {
        doubts.push("the provider gave an X.509 chain but no client certificate to present".to_owned());
    }
    doubts
}
