//! Which hosts a helper gives tokens to. A Dockerfile, a submodule or a build file picks the host,
//! and any of those may be a stranger's.

use gcp_wif::{AllowedHosts, Environment, HttpRequest, url::Url};

use crate::cli::{Result, options::TokenOptions};

pub(super) const REGISTRIES: [&str; 2] = ["gcr.io", "pkg.dev"];

/// A host reached over TLS, or on loopback.
pub(super) struct Target {
    pub(super) host: String,
    url: Url,
}

impl Target {
    /// A URL, or a bare host, which means HTTPS.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text
            .trim()
            .split_once("://")
            .unwrap_or(("https", text.trim()));
        // Our parser and the tool's could disagree on where the host ends.
        if rest
            .split('/')
            .next()?
            .contains(|c: char| !c.is_ascii_alphanumeric() && !".-_:[]".contains(c))
        {
            return None;
        }
        let scheme = match scheme {
            "grpcs" => "https",
            "grpc" => "http",
            other => other,
        };
        let request = HttpRequest::get(&format!("{scheme}://{rest}"))
            .ok()?
            .require_https()
            .ok()?;
        Some(Self {
            host: request.url().host_str()?.to_owned(),
            url: request.url().clone(),
        })
    }

    pub(super) fn is_under(&self, domains: &[&str]) -> bool {
        let is_within = |domain: &&str| {
            self.host
                .strip_suffix(domain)
                .is_some_and(|start| start.is_empty() || start.ends_with('.'))
        };
        self.url.port().is_none() && domains.iter().any(is_within)
    }

    /// Whether it is under `domains`, or allowed by us or by the outer `exec`.
    pub(super) async fn is_served(&self, domains: &[&str], options: &TokenOptions) -> Result<bool> {
        let file = &options.identity.file;
        if self.is_under(domains) || file.allowed_hosts().contains(&self.url) {
            return Ok(true);
        }
        let Some(outer) = file.outer() else {
            return Ok(false);
        };
        let theirs = outer.settings().await?.allowed_hosts;
        Ok(AllowedHosts::new(&Environment::empty(), theirs).contains(&self.url))
    }
}

/// As [`Target::is_served`], for text that may be no target at all.
pub(super) async fn is_served(
    text: &str,
    domains: &[&str],
    options: &TokenOptions,
) -> Result<bool> {
    match Target::parse(text) {
        Some(target) => target.is_served(domains, options).await,
        None => Ok(false),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_googles_registries_over_tls_count() {
        let counts = |text| Target::parse(text).is_some_and(|target| target.is_under(&REGISTRIES));
        for ours in [
            "gcr.io",
            "EU.gcr.io:443\n",
            "https://europe-docker.pkg.dev/v2/",
            "grpcs://gcr.io",
        ] {
            assert!(counts(ours), "{ours}");
        }
        for foreign in [
            "http://gcr.io",
            "notgcr.io",
            "gcr.io.example",
            "gcr.io:8443",
            "gcr.io@a.example",
            "gcr.io\\@a.example",
            "a.example/gcr.io",
            "a.example#.gcr.io",
            "",
        ] {
            assert!(!counts(foreign), "{foreign}");
        }
    }
}
