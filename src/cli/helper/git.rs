use std::io::{BufRead, Read};

use gcp_wif::SIZE_LIMIT;

use super::hosts::Target;
use crate::cli::{
    Result,
    options::TokenOptions,
    terminal::{epoch, print},
    wanted::Wanted,
};

/// gcloud's helper serves these, with the account's email as the user name.
const BY_EMAIL: [&str; 4] = [
    "source.developers.google.com",
    "sourcemanager.dev",
    "blueoryx.dev",
    "developerconnect.dev",
];
/// It serves this one too, which wants a name that starts with `git-`.
const GERRIT: &str = "googlesource.com";

/// Prints nothing for other hosts, which sends git on to its next helper.
pub(super) async fn get(options: &TokenOptions) -> Result {
    let Some(target) = read_target()? else {
        return Ok(());
    };
    let by_email = target.is_under(&BY_EMAIL);
    if !by_email && !target.is_served(&[GERRIT], options).await? {
        return Ok(());
    }
    let issued = options.resolve().await?.token(Wanted::ACCESS).await?;
    let username = issued
        .account
        .as_deref()
        .filter(|_| by_email)
        .unwrap_or("git-account");
    print(format_args!(
        "username={username}\npassword={}\npassword_expiry_utc={}",
        issued.token.expose(),
        epoch(issued.expires_at)
    ))
}

/// Stops at the blank line, as the input may stay open. Of a repeated key git means the last, so
/// a request that cannot be read to its end gets no answer.
fn read_target() -> Result<Option<Target>> {
    let (mut protocol, mut host) = (String::new(), String::new());
    let mut input = std::io::stdin().lock().take(SIZE_LIMIT as u64 + 1);
    loop {
        let mut line = Vec::new();
        input
            .read_until(b'\n', &mut line)
            .map_err(|cause| format!("cannot read standard input: {cause}"))?;
        if input.limit() == 0 {
            return Err(format!(
                "git's request is larger than the limit of {} MiB",
                SIZE_LIMIT >> 20
            )
            .into());
        }
        let line = String::from_utf8_lossy(&line);
        let line = line.trim_end_matches(['\r', '\n']);
        match line.split_once('=') {
            Some(("protocol", value)) => protocol = value.to_owned(),
            Some(("host", value)) => host = value.to_owned(),
            Some(_) => {}
            None if line.is_empty() => break,
            None => return Err("a line of git's request is not KEY=VALUE".into()),
        }
    }
    Ok(Target::parse(&format!("{protocol}://{host}")).filter(|_| !host.contains('/')))
}
