//! IAM Credentials.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};

use super::{
    clock::{now, timestamp},
    keys::{ACCOUNT_KEY_ID, account_jwt, account_signature},
    message::{Answer, Call, Lookup, Reply, api_error, object, require, status},
    resource,
    state::{CLOUD_PLATFORM, Cloud, EVERYONE, GOOGLE_ISSUER, Grant, HOUR, USER},
};

pub(super) fn call(cloud: &Cloud, call: &Call) -> Answer {
    let target = call
        .path
        .strip_prefix("/v1/projects/-/serviceAccounts/")
        .and_then(|rest| rest.split_once(':'));
    let (account, method) = target
        .filter(|_| call.method == http::Method::POST)
        .ok_or_else(|| status(404))?;
    let caller = resource::authenticate(cloud, call)?;
    require(
        caller.scopes.iter().any(|scope| {
            [CLOUD_PLATFORM, "https://www.googleapis.com/auth/iam"].contains(&scope.as_str())
        }),
        || {
            api_error(
                403,
                "PERMISSION_DENIED",
                "Request had insufficient authentication scopes.",
            )
        },
    )?;
    // A federated identity holds no role on a quota project, so Google refuses the header here.
    let is_federated = caller.service_account.is_none() && caller.subject != USER;
    require(
        !is_federated || call.header("x-goog-user-project").is_empty(),
        || {
            api_error(
                403,
                "PERMISSION_DENIED",
                "Caller does not have required permission to use the project.",
            )
        },
    )?;
    let body: Value = serde_json::from_str(&call.body).map_err(|_| invalid())?;
    let authorize = |permission| {
        authorize(
            cloud,
            &caller,
            &body.texts("delegates"),
            account,
            permission,
        )
    };

    match method {
        "generateAccessToken" => {
            authorize("getAccessToken")?;
            let life = match body.text("lifetime") {
                "" => Some(HOUR),
                asked => asked
                    .strip_suffix('s')
                    .and_then(|seconds| seconds.parse().ok()),
            };
            let scopes = body.texts("scope");
            let life = life
                .filter(|life| (1..=12 * HOUR).contains(life) && !scopes.is_empty())
                .ok_or_else(invalid)?;
            let (token, life) = cloud.issue(
                Grant {
                    scopes,
                    service_account: Some(account.to_owned()),
                    ..caller.clone()
                },
                life,
            );
            object(&json!({"accessToken": token, "expireTime": timestamp(life)}))
        }
        "generateIdToken" => {
            authorize("getOpenIdToken")?;
            require(!body.text("audience").is_empty(), invalid)?;
            object(
                &json!({"token": id_token(cloud, account, body.text("audience"), body.get("includeEmail") == Some(&json!(true)))?}),
            )
        }
        "signJwt" => {
            authorize(method)?;
            let claims =
                serde_json::from_str(body.text("payload"))
                    .ok()
                    .filter(|claims: &Value| {
                        claims.is_object() && claims.number("exp") <= now() + 12 * HOUR
                    });
            object(
                &json!({"keyId": ACCOUNT_KEY_ID, "signedJwt": account_jwt(&claims.ok_or_else(invalid)?)?}),
            )
        }
        "signBlob" => {
            authorize(method)?;
            let data = BASE64_STANDARD
                .decode(body.text("payload"))
                .map_err(|_| invalid())?;
            object(
                &json!({"keyId": ACCOUNT_KEY_ID, "signedBlob": BASE64_STANDARD.encode(account_signature(&data)?)}),
            )
        }
        _ => Err(status(404)),
    }
}

pub(super) fn id_token(
    cloud: &Cloud,
    account: &str,
    audience: &str,
    include_email: bool,
) -> Answer<String> {
    let claims = [
        ("iss", json!(GOOGLE_ISSUER)),
        ("aud", json!(audience)),
        ("sub", json!(account)),
        ("iat", json!(now())),
        ("exp", json!(now() + cloud.life(HOUR))),
    ];
    account_jwt(
        &claims
            .into_iter()
            .chain(include_email.then(|| ("email", json!(account))))
            .collect(),
    )
}

/// Each link of the chain needs a binding on the next.
fn authorize(
    cloud: &Cloud,
    caller: &Grant,
    delegates: &[String],
    account: &str,
    permission: &str,
) -> Answer<()> {
    let links = delegates
        .iter()
        .map(|name| name.strip_prefix("projects/-/serviceAccounts/"))
        .collect::<Option<Vec<_>>>()
        .ok_or_else(invalid)?;
    let mut members = caller
        .service_account
        .as_deref()
        .map_or(vec![caller.subject.as_str(), EVERYONE], |own| vec![own]);
    for next in links.into_iter().chain([account]) {
        require(
            members.iter().any(|member| {
                cloud
                    .state()
                    .bindings
                    .contains(&((*member).to_owned(), next.to_owned()))
            }),
            || {
                api_error(
                    403,
                    "PERMISSION_DENIED",
                    &format!(
                        "Permission 'iam.serviceAccounts.{permission}' denied on resource (or it may not exist)."
                    ),
                )
            },
        )?;
        members = vec![next];
    }
    Ok(())
}

fn invalid() -> Reply {
    api_error(
        400,
        "INVALID_ARGUMENT",
        "Request contains an invalid argument.",
    )
}
