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

const IAM_SCOPE: &str = "https://www.googleapis.com/auth/iam";

pub(super) fn call(cloud: &Cloud, call: &Call) -> Answer {
    let target = call.path.strip_prefix("/v1/projects/-/serviceAccounts/");
    let (account, method) = target
        .and_then(|rest| rest.split_once(':'))
        .filter(|_| call.method == http::Method::POST)
        .ok_or_else(|| status(404))?;
    let caller = caller(cloud, call)?;
    let body: Value = serde_json::from_str(&call.body).map_err(|_| invalid())?;
    let delegates = body.texts("delegates");
    let authorize = |permission| authorize(cloud, &caller, &delegates, account, permission);

    let reply = match method {
        "generateAccessToken" => {
            authorize("getAccessToken")?;
            access_token(cloud, &caller, account, &body)?
        }
        "generateIdToken" => {
            authorize("getOpenIdToken")?;
            let audience = body.text("audience");
            require(!audience.is_empty(), invalid)?;
            let include_email = body.get("includeEmail") == Some(&json!(true));
            json!({"token": id_token(cloud, account, audience, include_email)?})
        }
        "signJwt" => {
            authorize(method)?;
            let claims: Value =
                serde_json::from_str(body.text("payload")).map_err(|_| invalid())?;
            let ends_in_time = claims.number("exp") <= now() + 12 * HOUR;
            require(claims.is_object() && ends_in_time, invalid)?;
            json!({"keyId": ACCOUNT_KEY_ID, "signedJwt": account_jwt(&claims)?})
        }
        "signBlob" => {
            authorize(method)?;
            let data = BASE64_STANDARD.decode(body.text("payload"));
            let signature = account_signature(&data.map_err(|_| invalid())?)?;
            json!({"keyId": ACCOUNT_KEY_ID, "signedBlob": BASE64_STANDARD.encode(signature)})
        }
        _ => return Err(status(404)),
    };
    object(&reply)
}

fn caller(cloud: &Cloud, call: &Call) -> Answer<Grant> {
    let caller = resource::authenticate(cloud, call)?;
    let covers_iam = |scope: &String| scope == CLOUD_PLATFORM || scope == IAM_SCOPE;
    if !caller.scopes.iter().any(covers_iam) {
        return Err(denied("Request had insufficient authentication scopes."));
    }
    // A federated identity holds no role on a quota project, so Google refuses the header here.
    let is_federated = caller.service_account.is_none() && caller.subject != USER;
    if is_federated && !call.header("x-goog-user-project").is_empty() {
        return Err(denied(
            "Caller does not have required permission to use the project.",
        ));
    }
    Ok(caller)
}

fn access_token(cloud: &Cloud, caller: &Grant, account: &str, body: &Value) -> Answer<Value> {
    let life = match body.text("lifetime") {
        "" => Some(HOUR),
        asked => asked
            .strip_suffix('s')
            .and_then(|seconds| seconds.parse().ok()),
    };
    let (life, scopes) = (life.ok_or_else(invalid)?, body.texts("scope"));
    require(
        (1..=12 * HOUR).contains(&life) && !scopes.is_empty(),
        invalid,
    )?;
    let grant = Grant {
        scopes,
        service_account: Some(account.to_owned()),
        ..caller.clone()
    };
    let (token, life) = cloud.issue(grant, life);
    Ok(json!({"accessToken": token, "expireTime": timestamp(life)}))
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
        let is_bound = |member: &&str| {
            let binding = ((*member).to_owned(), next.to_owned());
            cloud.state().bindings.contains(&binding)
        };
        if !members.iter().any(is_bound) {
            return Err(denied(&format!(
                "Permission 'iam.serviceAccounts.{permission}' denied on resource (or it may not exist)."
            )));
        }
        members = vec![next];
    }
    Ok(())
}

fn denied(message: &str) -> Reply {
    api_error(403, "PERMISSION_DENIED", message)
}

fn invalid() -> Reply {
    api_error(
        400,
        "INVALID_ARGUMENT",
        "Request contains an invalid argument.",
    )
}
