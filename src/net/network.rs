//! The real transport: reqwest, with no redirects and a bounded body.

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::{Mutex, PoisonError},
    time::Duration,
};

use bytes::Bytes;
use zeroize::Zeroizing;

use super::{
    ClientCertificate, Proxies, Transport, failure,
    proxy::Proxy,
    tls::{self, Trust},
};
use crate::{
    Environment, Error,
    error::{BoxError, Result},
    input::{SIZE_LIMIT, too_large},
};

/// A service on this machine or its link connects at once or is not there.
const DIRECT_CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Below the idle limits of common NATs and load balancers, which drop connections silently.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// Marks a request that must bypass proxies.
#[derive(Clone, Copy)]
pub(super) struct Direct;

pub(crate) struct Network {
    proxies: Proxies,
    trust: Trust,
    /// Built on first use, so that a process pays only for the routes it takes.
    clients: Mutex<Vec<(Route, reqwest::Client)>>,
}

#[derive(PartialEq)]
struct Route {
    direct: bool,
    proxy_variable: Option<&'static str>,
    uses_tls: bool,
    certificate: Option<ClientCertificate>,
}

impl Network {
    pub(crate) fn new(environment: &Environment, extra_roots: &[Vec<u8>]) -> Result<Self> {
        Ok(Self {
            proxies: Proxies::new(environment),
            trust: Trust::new(environment, extra_roots)?,
            clients: Mutex::default(),
        })
    }

    fn client(&self, route: Route, proxy: Option<&Proxy>) -> Result<reqwest::Client> {
        let mut clients = self.clients.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, client)) = clients.iter().find(|(known, _)| *known == route) {
            return Ok(client.clone());
        }
        let client = self.build(&route, proxy)?;
        if route.certificate.is_some() {
            // The certificate was rotated: let go of the old key and its connections.
            clients
                .retain(|(known, _)| known.certificate.is_none() || known.certificate == route.certificate);
        }
        clients.push((route, client.clone()));
        Ok(client)
    }

    fn build(&self, route: &Route, proxy: Option<&Proxy>) -> Result<reqwest::Client> {
        let unusable =
            |cause: reqwest::Error| Error::new(format_args!("cannot set up HTTP: {}", cause.without_url()));
        let tls = match route.uses_tls {
            true => self.trust.config(route.certificate.as_ref())?,
            false => tls::trusting_nobody()?,
        };
        // The guards trust this name, so no resolver gets a say in it.
        let localhost =
            [SocketAddr::from((Ipv4Addr::LOCALHOST, 0)), SocketAddr::from((Ipv6Addr::LOCALHOST, 0))];
        let mut builder = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .redirect(reqwest::redirect::Policy::none())
            .retry(reqwest::retry::never())
            .resolve_to_addrs("localhost", &localhost)
            .pool_idle_timeout(IDLE_TIMEOUT)
            .user_agent(concat!("gcp-wif/", env!("CARGO_PKG_VERSION")))
            .no_proxy();
        if let Some(proxy) = proxy {
            builder = builder.proxy(reqwest::Proxy::all(proxy.url()?).map_err(unusable)?);
        }
        if route.direct {
            builder = builder.connect_timeout(DIRECT_CONNECT_TIMEOUT);
        }
        builder.build().map_err(unusable)
    }
}

impl Transport for Network {
    async fn send(&self, request: http::Request<Bytes>) -> Result<http::Response<Bytes>, BoxError> {
        let direct = request.extensions().get::<Direct>().is_some();
        let proxy = self.proxies.choose(request.uri()).filter(|_| !direct);
        let route = Route {
            direct,
            proxy_variable: proxy.map(|proxy| proxy.variable),
            uses_tls: request.uri().scheme_str() == Some("https") || proxy.is_some(),
            certificate: request.extensions().get().cloned(),
        };
        let explain = |cause| failure::explain(cause, proxy);
        let client = self.client(route, proxy)?;
        let mut response = client.execute(request.try_into().map_err(explain)?).await.map_err(explain)?;

        let announced = response.content_length().unwrap_or(0);
        if announced > SIZE_LIMIT as u64 {
            return Err(too_large().context("the reply").into());
        }
        let mut body = Zeroizing::new(Vec::with_capacity(announced as usize));
        while let Some(chunk) = response.chunk().await.map_err(explain)? {
            if body.len() + chunk.len() > SIZE_LIMIT {
                return Err(too_large().context("the reply").into());
            }
            body.extend_from_slice(&chunk);
        }
        let mut reply = http::Response::new(Bytes::from_owner(body));
        *reply.status_mut() = response.status();
        *reply.headers_mut() = std::mem::take(response.headers_mut());
        Ok(reply)
    }
}
