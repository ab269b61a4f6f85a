//! All HTTP. [`Operation::send`] adds time-outs, retries and the size limit to a [`Transport`].

mod address;
mod failure;
mod network;
mod proxy;
mod request;
mod response;
mod retry;
mod tls;

use std::{error::Error as StdError, sync::Arc, time::Duration};

pub(crate) use address::{is_loopback, parse_url, shown};
use bytes::Bytes;
use futures_util::future::BoxFuture;
pub(crate) use network::Network;
pub(crate) use proxy::Proxies;
pub use request::HttpRequest;
pub use response::HttpResponse;
pub use retry::Retry;
pub(crate) use retry::backoff;
pub use tls::ClientCertificate;
use tokio::time::Instant;
use tracing::Instrument;

use crate::{
    Environment, Error,
    error::{BoxError, Persistence, Result},
    input::{SIZE_LIMIT, too_large},
    time::{Time, roughly},
};

/// What carries one HTTP request. Replace it to test with no network; time-outs, retries and
/// guards still apply on top. An `Err` counts as a broken connection and is retried.
pub trait Transport: Send + Sync + 'static {
    /// Sends the request once, following no redirect.
    fn send(
        &self,
        request: http::Request<Bytes>,
    ) -> impl Future<Output = Result<http::Response<Bytes>, Box<dyn StdError + Send + Sync>>> + Send;
}

pub(crate) trait DynTransport: Send + Sync {
    fn send_boxed(
        &self,
        request: http::Request<Bytes>,
    ) -> BoxFuture<'_, Result<http::Response<Bytes>, BoxError>>;
}

impl<T: Transport> DynTransport for T {
    fn send_boxed(
        &self,
        request: http::Request<Bytes>,
    ) -> BoxFuture<'_, Result<http::Response<Bytes>, BoxError>> {
        Box::pin(self.send(request))
    }
}

/// Everything outside the process that one set of credentials can reach.
pub(crate) struct Host {
    pub(crate) environment: Environment,
    pub(crate) time: Time,
    pub(crate) transport: Arc<dyn DynTransport>,
    pub(crate) attempt_timeout: Duration,
    pub(crate) timeout: Duration,
}

/// One try at getting a token, over however many hops. They all share its deadline.
#[derive(Clone)]
pub(crate) struct Operation {
    pub(crate) host: Arc<Host>,
    pub(crate) deadline: Instant,
}

impl Operation {
    pub(crate) fn start(host: &Arc<Host>) -> Self {
        Self { host: host.clone(), deadline: Instant::now() + host.timeout }
    }

    /// Gives the last reply, whatever its status, or why none came.
    pub(crate) async fn send(&self, request: &HttpRequest) -> Result<HttpResponse> {
        let span = tracing::debug_span!("http", method = %request.method, url = %shown(&request.url));
        let attempts = async {
            let mut attempt = 0;
            loop {
                attempt += 1;
                let outcome = self.attempt(request).await;
                match &outcome {
                    Ok(response) => tracing::debug!(attempt, status = response.status().as_u16(), "answered"),
                    Err(error) => tracing::debug!(attempt, cause = error.message(), "failed"),
                }
                let wait = request.retry.wait(attempt, &outcome);
                if !self.pause(wait).await {
                    return outcome;
                }
            }
        };
        attempts.instrument(span).await
    }

    /// Waits before another attempt, unless none is wanted or the deadline leaves no room for it.
    pub(crate) async fn pause(&self, wait: Option<Duration>) -> bool {
        let Some(wait) = wait.filter(|&wait| wait < self.time_left()) else { return false };
        tracing::debug!(?wait, "retrying");
        tokio::time::sleep(wait).await;
        true
    }

    pub(crate) fn out_of_time(&self) -> Error {
        Error::new(format_args!("no result within the deadline of {}", roughly(self.host.timeout)))
            .with_persistence(Persistence::Retried)
            .with_fix("if it only needs longer, raise --timeout (`Builder::timeout`)")
    }

    fn time_left(&self) -> Duration {
        self.deadline.saturating_duration_since(Instant::now())
    }

    async fn attempt(&self, request: &HttpRequest) -> Result<HttpResponse> {
        let limit =
            self.host.attempt_timeout.min(request.timeout.unwrap_or(Duration::MAX)).min(self.time_left());
        let sent_at = self.host.time.now();
        let sending = self.host.transport.send_boxed(request.to_http()?);
        let failure = match tokio::time::timeout(limit, sending).await {
            Ok(Ok(reply)) if reply.body().len() > SIZE_LIMIT => too_large().context("the reply"),
            Ok(Ok(reply)) if is_cut_short(&reply) => {
                Error::new("the reply ends in the middle of its JSON").with_persistence(Persistence::Retried)
            }
            Ok(Ok(reply)) => return Ok(HttpResponse::new(request, reply, sent_at, self.host.time.now())),
            Ok(Err(cause)) if cause.is::<Error>() => Error::adopt(cause),
            Ok(Err(cause)) => Error::adopt(cause).with_persistence(Persistence::Retried),
            Err(_) => failure::silence(limit),
        };
        Err(failure.context(shown(&request.url)))
    }
}

/// HTTP cannot tell when the body ends with the connection, or when a gateway has reframed it.
fn is_cut_short(reply: &http::Response<Bytes>) -> bool {
    reply.status().is_success()
        && reply.body().starts_with(b"{")
        && serde_json::from_slice::<serde::de::IgnoredAny>(reply.body()).is_err_and(|cause| cause.is_eof())
}
