//! Where a server or its agent is.

use std::fmt;

use crate::{
    Error, HttpRequest,
    providers::Result,
    url::{Host, Url},
};

/// On HTTPS or loopback. It may have a path, as behind a gateway, with no final slash.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Address(Url);

impl Address {
    pub(super) fn parse(text: &str) -> Result<Self> {
        let mut url = HttpRequest::get(text)?.require_https()?.url().clone();
        // Either would swallow the path that we add, and so let the address choose what is read.
        if url.query().is_some() || url.fragment().is_some() {
            return Err(Error::new("Vault's address cannot have a `?` or a `#`"));
        }
        let path = url.path().trim_end_matches('/').to_owned();
        url.set_path(&path);
        Ok(Self(url))
    }

    pub(super) fn url(&self) -> &Url {
        &self.0
    }

    pub(super) fn of_token(&self, role: &str) -> String {
        format!("{self}/v1/identity/oidc/token/{role}")
    }

    pub(super) fn is_loopback(&self) -> bool {
        match self.0.host() {
            Some(Host::Domain(name)) => name == "localhost",
            Some(Host::Ipv4(ip)) => ip.is_loopback(),
            Some(Host::Ipv6(ip)) => ip.to_canonical().is_loopback(),
            None => false,
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.as_str().trim_end_matches('/'))
    }
}
