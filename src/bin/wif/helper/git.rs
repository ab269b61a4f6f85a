use std::io::{BufRead, Read};

use gcp_wif::SIZE_LIMIT;

use super::hosts::Target;
use crate::{
    Result,
    options::TokenOptions,
    terminal::{epoch, print},
};

const SOURCE_REPOSITORIES: &str = "source.developers.google.com";

/// Prints nothing for other hosts, which sends git on to its next helper.
pub(super) async fn get(options: &TokenOptions) -> Result {
    let Some(target) = read_target()?.filter(|target| {
        target.is_under(&["googlesource.com", SOURCE_REPOSITORIES]) || target.is_allowed(options)
    }) else {
        return Ok(());
    };
    let credentials = options.credentials()?;
    let token = credentials.access_token().await?;
    let username =
        credentials.service_account().filter(|_| target.host == SOURCE_REPOSITORIES).unwrap_or("git-account");
    print(format_args!(
        "username={username}\npassword={}\npassword_expiry_utc={}",
        token.expose(),
        epoch(token.expires_at())
    ))
}

/// Stops at the blank line, as the input may stay open. Of a repeated key, git means the last.
fn read_target() -> Result<Option<Target>> {
    let (mut protocol, mut host) = (String::new(), String::new());
    for line in std::io::stdin().lock().take(SIZE_LIMIT as u64).split(b'\n') {
        let line = line?;
        let line = String::from_utf8_lossy(&line);
        match line.trim_end_matches('\r').split_once('=') {
            Some(("protocol", value)) => protocol = value.to_owned(),
            Some(("host", value)) => host = value.to_owned(),
            Some(_) => {}
            None => break,
        }
    }
    Ok(Target::parse(&format!("{protocol}://{host}")).filter(|_| !host.contains('/')))
}
