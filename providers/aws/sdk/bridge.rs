//! Runs aws-config on our HTTP, so that its calls get our time-outs, retries, proxy rules and CAs.

use aws_config::{BehaviorVersion, provider_config::ProviderConfig, retry::RetryConfig};
use aws_credential_types::provider::ProvideCredentials;
use aws_smithy_runtime_api::client::{
    http::{HttpConnector, HttpConnectorFuture, SharedHttpConnector, http_client_fn},
    orchestrator,
    result::ConnectorError,
};
use aws_smithy_types::body::SdkBody;
use tracing::{Dispatch, instrument::WithSubscriber, subscriber::NoSubscriber};

use crate::{
    Error, HttpRequest, HttpResponse, Secret, SubjectRequest, http,
    providers::{
        Result,
        aws::{Keys, Region, from_sdk},
    },
    url::form_urlencoded,
};

pub(super) fn config(request: &SubjectRequest, region: &Region) -> ProviderConfig {
    let connector =
        SharedHttpConnector::new(Connector { request: request.clone(), logs: Dispatch::default() });
    ProviderConfig::without_region()
        .with_region(Some(aws_config::Region::new(region.as_str().to_owned())))
        .with_behavior_version(Some(BehaviorVersion::latest()))
        .with_retry_config(RetryConfig::disabled())
        .with_http_client(http_client_fn(move |_, _| connector.clone()))
}

pub(super) async fn provide(provider: impl ProvideCredentials) -> Result<Keys> {
    unlogged(async { provider.provide_credentials().await }).await.map_err(|error| from_sdk(&error))
}

/// At trace level the SDK logs whole requests and replies, keys included.
pub(super) fn unlogged<F: Future>(work: F) -> impl Future<Output = F::Output> {
    work.with_subscriber(NoSubscriber::new())
}

#[derive(Clone, Debug)]
struct Connector {
    request: SubjectRequest,
    /// The caller's, since our own spans are safe to log.
    logs: Dispatch,
}

impl HttpConnector for Connector {
    fn call(&self, call: orchestrator::HttpRequest) -> HttpConnectorFuture {
        let this = self.clone();
        let sending =
            async move { this.send(&call).await.map_err(|error| ConnectorError::other(error.into(), None)) };
        HttpConnectorFuture::new(sending.with_subscriber(self.logs.clone()))
    }
}

impl Connector {
    async fn send(&self, call: &orchestrator::HttpRequest) -> Result<orchestrator::HttpResponse> {
        let body = Secret::decode(call.body().bytes().unwrap_or_default())?;
        let mut ours =
            HttpRequest::new(call.method().parse().map_err(Error::new)?, &self.address(call.uri(), &body))?;
        for (name, value) in call.headers() {
            ours = match name {
                "content-type" => ours.body(value, body.clone())?,
                "authorization" | "x-amz-security-token" | "x-amz-sso_bearer_token" => {
                    ours.secret_header(name, &value.into())?
                }
                _ => ours.header(name, value)?,
            };
        }
        // A form's other fields are role names, which the error should keep. A JSON body is SSO's refresh.
        let web_token =
            form_urlencoded::parse(body.expose().as_bytes()).find(|(name, _)| name == "WebIdentityToken");
        let secret = web_token
            .map(|(_, token)| token.into_owned().into())
            .or(body.expose().starts_with('{').then_some(body));
        let response = self.request.send(&secret.iter().fold(ours, HttpRequest::conceal)).await?;
        if !response.status().is_success() {
            return Err(refusal(&response));
        }
        let mut reply = http::Response::new(SdkBody::from(response.body()));
        *reply.headers_mut() = response.headers().clone();
        reply.try_into().map_err(Error::new)
    }

    /// The SDK looks for STS's address in the process's environment, which may not be ours.
    fn address(&self, uri: &str, body: &Secret) -> String {
        let ours = ["AWS_ENDPOINT_URL_STS", "AWS_ENDPOINT_URL"]
            .iter()
            .find_map(|name| self.request.environment().get(name));
        let is_for_sts = body.expose().starts_with("Action=");
        ours.filter(|base| is_for_sts && !uri.starts_with(base)).unwrap_or_else(|| uri.to_owned())
    }
}

/// STS refuses in XML, the other services in JSON.
fn refusal(response: &HttpResponse) -> Error {
    let body = String::from_utf8_lossy(response.body());
    let element = |name: &str| Some(body.split_once(&format!("<{name}>"))?.1.split_once('<')?.0);
    match (element("Code"), response.success()) {
        (None, Err(error)) => error,
        (code, _) => response.refusal(code, element("Message")),
    }
}
