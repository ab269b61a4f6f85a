//! From a host's name to a TCP stream.

use std::{
    error::Error as StdError,
    fmt,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs},
    task::{Context, Poll},
    time::Duration,
};

use futures_util::future::BoxFuture;
use http::Uri;
use hyper_util::client::legacy::connect::{HttpConnector, dns::Name};
use tokio::io::{AsyncRead, AsyncWrite};
use tower_service::Service;

use super::failure::{ours_among, passing};
use crate::{
    error::{Error, Result},
    offload,
};

pub(super) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub(super) type Stream = Box<dyn Duplex>;

#[derive(Clone, PartialEq)]
pub(super) struct Destination {
    /// A name or an IP address, without brackets.
    pub(super) host: String,
    pub(super) port: u16,
}

impl Destination {
    pub(super) fn new(host: &str, port: u16) -> Self {
        Self {
            host: host.trim_matches(['[', ']']).to_ascii_lowercase(),
            port,
        }
    }

    pub(super) fn of(uri: &Uri) -> Result<Self> {
        let host = uri
            .host()
            .ok_or_else(|| Error::new("the URL names no host"))?;
        let usual_port = if uri.scheme_str() == Some("https") {
            443
        } else {
            80
        };
        Ok(Self::new(host, uri.port_u16().unwrap_or(usual_port)))
    }
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') {
            write!(f, "[{host}]:{port}")
        } else {
            write!(f, "{host}:{port}")
        }
    }
}

/// Tries the host's addresses in turn, and IPv4 beside IPv6 if that is slow.
pub(super) async fn dial(destination: &Destination, limit: Option<Duration>) -> Result<Stream> {
    let mut connector = HttpConnector::new_with_resolver(Resolver);
    connector.set_nodelay(true);
    connector.set_connect_timeout(limit);
    let uri = format!("http://{destination}")
        .parse()
        .map_err(Error::new)?;
    match connector.call(uri).await {
        Ok(stream) => Ok(Box::new(stream.into_inner())),
        Err(cause) => Err(unreached(&cause)),
    }
}

fn unreached(cause: &(dyn StdError + 'static)) -> Error {
    ours_among(cause).unwrap_or_else(|| passing("cannot connect", cause))
}

/// The addresses have port 0.
pub(super) async fn resolve(name: &str) -> Result<Vec<SocketAddr>> {
    // The guards trust this name, so no resolver gets a say in it.
    if name == "localhost" {
        return Ok(vec![
            (Ipv4Addr::LOCALHOST, 0).into(),
            (Ipv6Addr::LOCALHOST, 0).into(),
        ]);
    }
    let host = (name.to_owned(), 0);
    let found = offload::run(name, move || host.to_socket_addrs()).await?;
    Ok(found
        .map_err(|cause| passing("DNS did not resolve the name", &cause))?
        .collect())
}

#[derive(Clone)]
struct Resolver;

impl Service<Name> for Resolver {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = Error;
    type Future = BoxFuture<'static, Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        Box::pin(async move { Ok(resolve(name.as_str()).await?.into_iter()) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_dns_failure_is_named_and_passing() {
        // No query can hold a label this long, so none is sent.
        let name = format!("{}.invalid", "a".repeat(64));
        let error = dial(&Destination::new(&name, 80), None)
            .await
            .err()
            .unwrap();
        assert!(
            error
                .message()
                .starts_with("DNS did not resolve the name: "),
            "{error}"
        );
        assert!(error.is_transient());
    }
}
