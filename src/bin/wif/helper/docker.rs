use std::process::ExitCode;

use serde_json::json;

use super::hosts::{REGISTRIES, Target};
use crate::{
    Result,
    options::TokenOptions,
    terminal::{print, read_input},
};

/// Docker compares this text, and then goes on anonymously.
const MISS: &str = "credentials not found in native keychain";

/// Docker reads errors from standard output too.
pub(super) async fn run(action: &str, options: &TokenOptions) -> Result<ExitCode> {
    match act(action, options).await {
        Ok(()) => Ok(ExitCode::SUCCESS),
        Err(error) => print(error).map(|()| ExitCode::FAILURE),
    }
}

async fn act(action: &str, options: &TokenOptions) -> Result {
    let serves = |server: &str| {
        Target::parse(server).is_some_and(|target| target.is_under(&REGISTRIES) || target.is_allowed(options))
    };
    match action {
        "get" => {
            let server = String::from_utf8(read_input()?).ok().filter(|server| serves(server)).ok_or(MISS)?;
            let token = options.credentials()?.access_token().await?;
            print(
                json!({"ServerURL": server.trim(), "Username": "oauth2accesstoken", "Secret": token.expose()}),
            )
        }
        // `docker login` hands back what `get` gave. Any other password would be lost silently.
        "store" => match gcp_wif::JsonObject::parse(gcp_wif::Secret::decode(&read_input()?)?.expose())?
            .text("ServerURL")?
        {
            Some(server) if serves(&server) => Ok(()),
            _ => Err("wif stores no passwords; use another helper for this registry".into()),
        },
        "erase" => read_input().map(drop),
        "list" => print("{}"),
        _ => Err("the action must be get, store, erase or list".into()),
    }
}
