//! Which hosts a helper gives tokens to. A Dockerfile, a submodule or a build file picks the host,
//! and any of those may be a stranger's.

use gcp_wif::{Environment, HttpRequest};

use crate::options::TokenOptions;

pub(super) const REGISTRIES: [&str; 2] = ["gcr.io", "pkg.dev"];

/// A host reached over TLS, or on loopback.
pub(super) struct Target {
    pub(super) host: String,
    port: Option<u16>,
}

impl Target {
    /// A URL, or a bare host, which means HTTPS.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("https", text.trim()));
        // Our parser and the tool's could disagree on where the host ends.
        if rest.split('/').next()?.contains(|c: char| !c.is_ascii_alphanumeric() && !".-_:[]".contains(c)) {
            return None;
        }
        let scheme = match scheme {
            "grpcs" => "https",
            "grpc" => "http",
            other => other,
        };
        let request = HttpRequest::get(&format!("{scheme}://{rest}")).ok()?.require_https().ok()?;
        Some(Self { host: request.url().host_str()?.to_owned(), port: request.url().port() })
    }

    pub(super) fn is_under(&self, domains: &[&str]) -> bool {
        let is_within = |domain: &&str| {
            self.host.strip_suffix(domain).is_some_and(|start| start.is_empty() || start.ends_with('.'))
        };
        self.port.is_none() && domains.iter().any(is_within)
    }

    pub(super) fn is_allowed(&self, options: &TokenOptions) -> bool {
        let listed = Environment::process().get("WIF_ALLOW_HOSTS").unwrap_or_default();
        let with_port = format!("{}:{}", self.host, self.port.unwrap_or(443));
        let mut allowed =
            options.identity.file.allow_host.iter().map(String::as_str).chain(listed.split([',', ' ']));
        allowed.any(|name| name.eq_ignore_ascii_case(&self.host) || name.eq_ignore_ascii_case(&with_port))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_googles_registries_over_tls_count() {
        let counts = |text| Target::parse(text).is_some_and(|target| target.is_under(&REGISTRIES));
        for ours in ["gcr.io", "EU.gcr.io:443\n", "https://europe-docker.pkg.dev/v2/", "grpcs://gcr.io"] {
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
