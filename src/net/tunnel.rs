//! Asking a proxy for a stream to the destination.

use std::net::SocketAddr;

use bytes::Bytes;
use http::{HeaderMap, Request, StatusCode, header};
use http_body_util::Empty;
use hyper_util::rt::TokioIo;
use tokio_socks::{TargetAddr, tcp::Socks5Stream};

use super::{
    dial::{Destination, Stream, resolve},
    failure::passing,
    proxy::{Protocol, ProxyAddress},
};
use crate::error::{Error, Persistence, Result};

const ALLOW_OR_BYPASS: &str = "have the proxy allow this host, or list the host in NO_PROXY";

pub(super) async fn open(
    stream: Stream,
    proxy: &ProxyAddress,
    destination: &Destination,
) -> Result<Stream> {
    let Destination { host, port } = destination;
    let target = match (proxy.protocol, host.parse()) {
        (Protocol::Http | Protocol::Https, _) => {
            return http_connect(stream, proxy, destination).await;
        }
        (_, Ok(ip)) => TargetAddr::Ip(SocketAddr::new(ip, *port)),
        (Protocol::Socks5h, _) => TargetAddr::Domain(host.into(), *port),
        (Protocol::Socks5, _) => TargetAddr::Ip(resolve_here(destination).await?),
    };
    socks(stream, proxy, target).await
}

/// Prefers IPv4, as our own routes say nothing of the proxy's.
async fn resolve_here(destination: &Destination) -> Result<SocketAddr> {
    let found = resolve(&destination.host).await;
    let found = found.map_err(|error| {
        error.with_fix("to let the proxy resolve names, write it as socks5h://")
    })?;
    let address = found.iter().min_by_key(|address| address.is_ipv6());
    let address = address.ok_or_else(|| Error::new("DNS gave no address"))?;
    Ok(SocketAddr::new(address.ip(), destination.port))
}

async fn socks(stream: Stream, proxy: &ProxyAddress, target: TargetAddr<'_>) -> Result<Stream> {
    use tokio_socks::Error as Socks;
    let opened = match &proxy.login {
        Some((user, password)) => {
            Socks5Stream::connect_with_password_and_socket(stream, target, user, password.expose())
                .await
        }
        None => Socks5Stream::connect_with_socket(stream, target).await,
    };
    opened
        .map(Socks5Stream::into_inner)
        .map_err(|cause| match cause {
            Socks::NoAcceptableAuthMethods
            | Socks::AuthorizationRequired
            | Socks::PasswordAuthFailure(_) => password_wanted(proxy),
            Socks::InvalidAuthValues(why) => {
                Error::new(format_args!("the proxy's login is unusable: {why}"))
            }
            Socks::InvalidResponseVersion => Error::new("the proxy does not speak SOCKS5")
                .with_fix("if it is an HTTP proxy, write it as http://"),
            other => passing("the proxy did not open a tunnel", &other).with_fix(ALLOW_OR_BYPASS),
        })
}

async fn http_connect(
    stream: Stream,
    proxy: &ProxyAddress,
    destination: &Destination,
) -> Result<Stream> {
    let broken = |cause: hyper::Error| passing("the proxy did not open a tunnel", &cause);
    let authority = destination.to_string();
    let request = Request::connect(&authority).header(header::HOST, &authority);
    let mut request = request.body(Empty::<Bytes>::new()).map_err(Error::new)?;
    request.headers_mut().extend(
        proxy
            .basic_login()
            .map(|login| (header::PROXY_AUTHORIZATION, login)),
    );

    let mut settings = hyper::client::conn::http1::Builder::new();
    let (mut sender, connection) = settings
        .title_case_headers(true)
        .handshake(TokioIo::new(stream))
        .await
        .map_err(broken)?;
    let asking = async {
        let reply = sender.send_request(request).await.map_err(broken)?;
        match reply.status() {
            status if status.is_success() => hyper::upgrade::on(reply).await.map_err(broken),
            StatusCode::PROXY_AUTHENTICATION_REQUIRED => Err(login_wanted(proxy, reply.headers())),
            status => Err(Error::new(format_args!(
                "the proxy did not open a tunnel: it answered {status}"
            ))
            .with_persistence(Persistence::Retried)
            .with_fix(ALLOW_OR_BYPASS)),
        }
    };
    // The connection's own failure reaches `asking` too, which explains it better.
    let driving = async { Ok(connection.with_upgrades().await) };
    let (tunnel, _) = tokio::try_join!(asking, driving)?;
    Ok(Box::new(TokioIo::new(tunnel)))
}

/// What a proxy's 407 means.
pub(super) fn login_wanted(proxy: &ProxyAddress, headers: &HeaderMap) -> Error {
    let challenges = headers
        .get_all(header::PROXY_AUTHENTICATE)
        .iter()
        .filter_map(|value| value.to_str().ok());
    let words: Vec<_> = challenges
        .flat_map(|text| text.split(','))
        .filter_map(|part| part.split_whitespace().next())
        .collect();
    let is_offered = |scheme: &&str| words.iter().any(|word| word.eq_ignore_ascii_case(scheme));
    let others: Vec<_> = ["Negotiate", "Kerberos", "NTLM", "Digest"]
        .into_iter()
        .filter(is_offered)
        .collect();
    if others.is_empty() || is_offered(&"Basic") {
        return password_wanted(proxy);
    }
    Error::new(format_args!(
        "the proxy wants {} authentication, and only Basic is supported",
        others.join(" or ")
    ))
    .with_fix(
        "go through a local relay that logs in for you, such as Px, or have the proxy let this host pass",
    )
}

fn password_wanted(proxy: &ProxyAddress) -> Error {
    let scheme = proxy.protocol.scheme();
    let problem = match proxy.login {
        Some(_) => "the proxy wants a user name and password, and refused those given",
        None => "the proxy wants a user name and password",
    };
    Error::new(problem).with_fix(format_args!(
        "write the proxy as {scheme}://USER:PASSWORD@HOST:PORT, with any punctuation in the two percent-encoded"
    ))
}
