//! Azure's managed and workload identities. A token's subject is the selector, or the kind of host.

use serde_json::json;

use super::{
    clock::now,
    message::{Answer, Call, oauth_error, object, require, status},
    state::{Cloud, HOUR, SECRET},
    sts,
};

pub(super) fn imds(cloud: &Cloud, call: &Call) -> Answer {
    require(call.header("metadata").eq_ignore_ascii_case("true"), || {
        oauth_error("invalid_request", "Required metadata header not specified")
    })?;
    require(call.query.get("api-version") >= "2018-02-01", || {
        oauth_error("invalid_request", "Invalid api-version")
    })?;
    token(
        cloud,
        call.query
            .first(&["client_id", "object_id", "msi_res_id"])
            .unwrap_or("azure-vm"),
        call.query.get("resource"),
    )
}

pub(super) fn app_service(cloud: &Cloud, call: &Call) -> Answer {
    let (header, selectors) = match call.query.get("api-version") {
        "2019-08-01" => (
            "x-identity-header",
            &["client_id", "object_id", "mi_res_id"][..],
        ),
        "2017-09-01" => ("secret", &["clientid"][..]),
        _ => return Err(status(400)),
    };
    require(call.header(header) == SECRET, || status(401))?;
    token(
        cloud,
        call.query.first(selectors).unwrap_or("app-service"),
        call.query.get("resource"),
    )
}

pub(super) fn entra(cloud: &Cloud, call: &Call) -> Answer {
    let form = call.form()?;
    let is_well_formed = form.get("grant_type") == "client_credentials"
        && form.get("client_assertion_type")
            == "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";
    require(is_well_formed, || {
        oauth_error(
            "invalid_request",
            "AADSTS900144: A required parameter is missing.",
        )
    })?;
    sts::jwt(
        cloud,
        form.get("client_assertion"),
        &["api://AzureADTokenExchange".to_owned()],
    )
    .map_err(|_| {
        oauth_error(
            "invalid_client",
            "AADSTS70021: No matching federated identity record found.",
        )
    })?;
    token(
        cloud,
        form.get("client_id"),
        form.get("scope")
            .strip_suffix("/.default")
            .unwrap_or_default(),
    )
}

fn token(cloud: &Cloud, subject: &str, resource: &str) -> Answer {
    require(!resource.is_empty(), || {
        oauth_error(
            "invalid_resource",
            "AADSTS500011: The resource was not found in the tenant.",
        )
    })?;
    let (expires_in, expires_on) = (HOUR.to_string(), (now() + HOUR).to_string());
    object(
        &json!({"access_token": cloud.oidc_token(subject, resource), "expires_in": expires_in, "expires_on": expires_on, "resource": resource, "token_type": "Bearer"}),
    )
}
