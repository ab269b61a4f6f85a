//! Which proxy, if any, a request goes through.

use http::Uri;
use hyper_util::client::proxy::matcher::Matcher;
use url::Url;

use crate::{Environment, Error, Secret, error::Result};

pub(crate) struct Proxies {
    pub(crate) https: Option<Proxy>,
    http: Option<Proxy>,
    /// Intercepts everything that `NO_PROXY` does not list.
    unlisted: Matcher,
}

#[derive(Clone)]
pub(crate) struct Proxy {
    pub(super) variable: &'static str,
    /// May hold a password.
    value: Secret,
}

impl Proxies {
    pub(crate) fn new(environment: &Environment) -> Self {
        let first = |names: &[&'static str]| {
            names
                .iter()
                .find_map(|&variable| Some(Proxy { variable, value: environment.get(variable)?.into() }))
        };
        let exempt = environment.get("NO_PROXY").or_else(|| environment.get("no_proxy")).unwrap_or_default();
        // Under CGI, a request's `Proxy` header arrives as HTTP_PROXY.
        let in_cgi = environment.get("REQUEST_METHOD").is_some();
        Self {
            https: first(&["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"]),
            http: first(&["HTTP_PROXY", "http_proxy", "ALL_PROXY", "all_proxy"]).filter(|_| !in_cgi),
            unlisted: Matcher::builder().all("http://proxy.invalid").no(exempt).build(),
        }
    }

    pub(super) fn choose(&self, target: &Uri) -> Option<&Proxy> {
        self.unlisted.intercept(target)?;
        if target.scheme_str() == Some("https") { &self.https } else { &self.http }.as_ref()
    }
}

impl Proxy {
    pub(super) fn url(&self) -> Result<Url> {
        let value = self.value.expose().trim();
        let url =
            if value.contains("://") { Url::parse(value) } else { Url::parse(&format!("http://{value}")) };
        url.ok().filter(|url| matches!(url.scheme(), "http" | "https")).ok_or_else(|| {
            Error::new(format_args!("{} is not the URL of an HTTP proxy", self.variable))
                .with_fix("write it as http://HOST:PORT")
        })
    }

    /// Names the proxy without its password.
    pub(crate) fn describe(&self) -> String {
        let origin =
            self.url().map_or("an invalid address".to_owned(), |url| url.origin().ascii_serialization());
        format!("{origin} (from {})", self.variable)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn follows_the_variables_and_hides_the_password() {
        let proxies = Proxies::new(&Environment::from_iter([
            ("https_proxy", "user:hunter2@proxy.example:3128"),
            ("HTTP_PROXY", ""),
            ("NO_PROXY", ".corp.example, 10.0.0.0/8"),
        ]));
        let choice = |url: &str| proxies.choose(&url.parse().unwrap()).map(Proxy::describe);
        assert_eq!(choice("https://idp.example/").unwrap(), "http://proxy.example:3128 (from https_proxy)");
        for direct in ["https://idp.corp.example/", "https://10.1.2.3/", "http://idp.example/"] {
            assert_eq!(choice(direct), None, "{direct}");
        }
    }
}
