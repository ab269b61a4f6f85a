//! What a failed connection means, and whether another attempt can help.

use std::{error::Error as StdError, io, time::Duration};

use rustls::{AlertDescription, CertificateError};

use super::proxy::Proxy;
use crate::{Error, error::Persistence, time::roughly};

const EGRESS: &str =
    "check that this host may reach that address; if it must go through a proxy, set HTTPS_PROXY";

pub(super) fn silence(limit: Duration) -> Error {
    Error::new(format_args!("no answer within {}", roughly(limit)))
        .with_persistence(Persistence::Retried)
        .with_fix(EGRESS)
}

pub(super) fn explain(failure: reqwest::Error, proxy: Option<&Proxy>) -> Error {
    let failure = failure.without_url();
    let causes: Vec<_> =
        std::iter::successors(Some(&failure as &(dyn StdError + 'static)), |cause| underlying(*cause))
            .collect();
    let root = causes.last().map(ToString::to_string).unwrap_or_default();
    // hyper-util keeps these error types private, which leaves their text.
    let mentions = |words: &str| causes.iter().any(|cause| cause.to_string().contains(words));
    let passing =
        |what: &str| Error::new(format_args!("{what}: {root}")).with_persistence(Persistence::Retried);

    let error = if let Some(tls) = causes.iter().find_map(|cause| cause.downcast_ref::<rustls::Error>()) {
        handshake(tls)
    } else if mentions("proxy authorization required") {
        Error::new("the proxy wants a user name and password")
            .with_fix("write the proxy as http://USER:PASSWORD@HOST:PORT")
    } else if mentions("tunnel error: unsuccessful") {
        passing("the proxy did not open a tunnel")
            .with_fix("have the proxy allow this host, or list the host in NO_PROXY")
    } else if failure.is_connect() && proxy.is_some() {
        passing("cannot connect through the proxy")
            .with_fix("correct the proxy's address, or list this host in NO_PROXY")
    } else if mentions("dns error") {
        name_not_found(&root)
    } else if failure.is_connect() {
        passing("cannot connect").with_fix(EGRESS)
    } else {
        passing("the connection broke before the reply was complete")
    };
    match proxy {
        Some(proxy) => {
            error.with_evidence(format_args!("the request went to the proxy {}", proxy.describe()))
        }
        None => error,
    }
}

fn name_not_found(cause: &str) -> Error {
    Error::new(format_args!("DNS did not resolve the name: {cause}"))
        .with_persistence(Persistence::Retried)
        .with_fix("check the spelling and this host's resolver; if only a proxy can resolve outside names, set HTTPS_PROXY")
}

/// `io::Error::source` skips the error that it wraps.
fn underlying<'a>(cause: &'a (dyn StdError + 'static)) -> Option<&'a (dyn StdError + 'static)> {
    match cause.downcast_ref::<io::Error>() {
        Some(wrapper) => Some(wrapper.get_ref()?),
        None => cause.source(),
    }
}

fn handshake(cause: &rustls::Error) -> Error {
    use {AlertDescription as Alert, CertificateError as Cert, rustls::Error as Tls};
    let error = Error::new(format_args!("TLS failed: {cause}"));
    match cause {
        Tls::InvalidCertificate(Cert::Expired | Cert::ExpiredContext { .. } | Cert::NotValidYet | Cert::NotValidYetContext { .. }) => {
            error.with_fix("check this machine's clock; if it is right, the server's certificate needs renewing")
        }
        Tls::InvalidCertificate(Cert::NotValidForName | Cert::NotValidForNameContext { .. }) => {
            error.with_fix("use a host name that the certificate lists")
        }
        Tls::InvalidCertificate(_) => {
            error.with_fix("for a private CA or an inspecting proxy, name the CA's PEM file in SSL_CERT_FILE (`Builder::root_certificates`)")
        }
        Tls::AlertReceived(Alert::CertificateRequired | Alert::BadCertificate | Alert::UnknownCA | Alert::CertificateExpired) => {
            error.with_fix("the server wants a client certificate that it trusts: check the certificate, its dates and its chain")
        }
        Tls::InvalidMessage(_) => error.with_fix("check that this port speaks HTTPS"),
        _ => error.with_persistence(Persistence::Retried),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct NoSuchName;

    impl reqwest::dns::Resolve for NoSuchName {
        fn resolve(&self, _: reqwest::dns::Name) -> reqwest::dns::Resolving {
            Box::pin(async { Err("no such name".into()) })
        }
    }

    #[tokio::test]
    async fn a_dns_failure_is_named_and_passing() {
        let tls = crate::net::tls::trusting_nobody().unwrap();
        let client = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .no_proxy()
            .dns_resolver(NoSuchName)
            .build()
            .unwrap();
        let error = explain(client.get("http://idp.invalid/?key=hunter2").send().await.unwrap_err(), None);
        assert_eq!(error.message(), "DNS did not resolve the name: no such name");
        assert!(error.is_transient());
    }
}
