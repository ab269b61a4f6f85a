use http::StatusCode;

use super::{command, says, with_known_fix};
use crate::{
    Error, TokenType,
    google::{Federated, Iam, ServiceAccount, iam::Method},
};

const TOKEN_CREATOR: &str = "roles/iam.serviceAccountTokenCreator";

const FIXES: &[(&str, &str)] = &[
    (
        "API has not been used in project",
        "turn the API on in the project named above: gcloud services enable iamcredentials.googleapis.com --project=PROJECT",
    ),
    (
        "insufficient authentication scopes",
        "the calling credentials need the cloud-platform scope: log in again with it",
    ),
    ("Gaia id not found", "check the service account's email: no account has it"),
    (
        "lifetimes of more than 1 hour",
        "ask for 3600 seconds or less, or list the account in the organization policy constraints/iam.allowServiceAccountCredentialLifetimeExtension",
    ),
    (
        "for the same service account",
        "the caller already is this account: remove one of the two impersonation steps",
    ),
    (
        "invalid argument",
        "check the scopes: each is a whole URL, such as https://www.googleapis.com/auth/cloud-platform",
    ),
    (
        "RESOURCE_EXHAUSTED",
        "ask less often: share one `Credentials`, or use --cache or `wif serve`; the default quota is 60,000 a minute for a project",
    ),
];

pub(in crate::google) fn impersonation(
    error: Error,
    iam: &Iam,
    method: Method,
    federated: Option<&Federated>,
) -> Error {
    if error.status() != Some(StatusCode::FORBIDDEN) || FIXES.iter().any(|(words, _)| says(&error, words)) {
        return with_known_fix(error, FIXES);
    }
    let member = match (federated, &iam.caller) {
        (Some(federated), _) => {
            federated.provider.principal(federated.subject.as_deref().unwrap_or("SUBJECT"))
        }
        (None, Some(account)) => format!("serviceAccount:{account}"),
        (None, None) => "user:YOUR_EMAIL".to_owned(),
    };
    let role = match method {
        _ if !iam.delegates.is_empty() => TOKEN_CREATOR,
        Method::IdToken => "roles/iam.serviceAccountOpenIdTokenCreator",
        Method::AccessToken if federated.is_some() => "roles/iam.workloadIdentityUser",
        _ => TOKEN_CREATOR,
    };
    let mut error = error
        .with_evidence(format_args!(
            "{member} may not act as {}, or that account does not exist",
            iam.account
        ))
        .with_fix("grant the role, then allow it up to 5 minutes to take effect:");

    // Each link of a delegation chain needs the role on the next.
    let members =
        [member].into_iter().chain(iam.delegates.iter().map(|link| format!("serviceAccount:{link}")));
    for (member, account) in members.zip(iam.delegates.iter().chain([&iam.account])) {
        error = error.with_fix(binding(account, role, &member));
    }
    match federated {
        Some(federated) => error.with_fix(assumption(federated)),
        None => error,
    }
}

fn binding(account: &ServiceAccount, role: &str, member: &str) -> String {
    command(&[
        "gcloud",
        "iam",
        "service-accounts",
        "add-iam-policy-binding",
        account.as_str(),
        &format!("--role={role}"),
        &format!("--member={member}"),
    ])
}

fn assumption(federated: &Federated) -> String {
    let (claim, unknown) = match federated.token_type {
        TokenType::Aws4Request => ("assertion.arn", "the Arn that `aws sts get-caller-identity` prints"),
        TokenType::Saml2 => ("assertion.subject", "the assertion's NameID"),
        TokenType::Mtls => ("assertion.subject.dn.cn", "the certificate's common name"),
        _ => ("assertion.sub", "the token's `sub`"),
    };
    let placeholder =
        if federated.subject.is_none() { format!("; SUBJECT is {unknown}") } else { String::new() };
    format!("this assumes that the provider maps google.subject={claim}{placeholder}")
}
