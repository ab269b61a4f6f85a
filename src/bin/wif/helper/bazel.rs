use gcp_wif::{JsonObject, Secret};
use serde_json::{Map, json};

use super::hosts::{REGISTRIES, Target};
use crate::{
    Result,
    options::TokenOptions,
    terminal::{print, read_input, rfc3339},
};

/// Other hosts get no headers rather than an error, so that public downloads go on working.
pub(super) async fn get(options: &TokenOptions) -> Result {
    let uri = Secret::decode(&read_input()?).and_then(|text| JsonObject::parse(text.expose())?.secret("uri"));
    let uri = uri.map_err(|error| format!("the request on standard input: {}", error.message()))?;
    let is_served = |target: Target| {
        target.is_under(&["googleapis.com"]) || target.is_under(&REGISTRIES) || target.is_allowed(options)
    };
    if !Target::parse(uri.expose()).is_some_and(is_served) {
        return print(json!({"headers": {}}));
    }
    let token = options.credentials()?.access_token().await?;
    let mut headers = Map::new();
    for (name, value) in &token.headers() {
        let name = if name == "authorization" { "Authorization" } else { name.as_str() };
        headers.insert(name.to_owned(), json!([value.to_str()?]));
    }
    print(json!({"headers": headers, "expires": rfc3339(token.expires_at())?}))
}
