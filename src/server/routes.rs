//! The metadata protocol, and the routes for operators.

use std::{
    borrow::Cow,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, StatusCode, Uri, header::CONTENT_TYPE};
use http_body_util::Full;
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use url::form_urlencoded;

use super::admission::Verdict;
use crate::{Credentials, Error, Secret, Stage, Token, TokenRequest, error::Result, google::Scopes};

/// Bounds the requests to Google that callers can cause at once by inventing audiences and scopes.
const MOST_FETCHES: usize = 32;
const TEXT: &str = "text/plain; charset=utf-8";
const JSON: &str = "application/json";

type Response = http::Response<Full<Bytes>>;

pub(super) struct Routes {
    credentials: Credentials,
    project_id: Option<String>,
    fetches: Semaphore,
    failures_logged: AtomicU64,
}

impl Routes {
    pub(super) fn new(credentials: Credentials, project_id: Option<String>) -> Self {
        Self { credentials, project_id, fetches: Semaphore::new(MOST_FETCHES), failures_logged: 0.into() }
    }

    pub(super) async fn answer(&self, method: &Method, uri: &Uri, verdict: Verdict) -> Response {
        match (uri.path(), verdict) {
            ("/healthz", _) => text("ok\n"),
            ("/readyz", _) if self.credentials.access_token().await.is_ok() => text("ok\n"),
            ("/readyz", _) => reply(StatusCode::SERVICE_UNAVAILABLE, TEXT, "no token\n"),
            ("/metrics", _) => reply(StatusCode::OK, "text/plain; version=0.0.4", self.metrics()),
            (_, Err(why)) => reply(StatusCode::FORBIDDEN, TEXT, why),
            _ if method != Method::GET && method != Method::HEAD => {
                reply(StatusCode::METHOD_NOT_ALLOWED, TEXT, "only GET is served")
            }
            (path, Ok(())) => {
                match self.metadata(path.trim_end_matches('/'), Query(uri.query().unwrap_or_default())).await
                {
                    Ok(found) => found.unwrap_or_else(|| reply(StatusCode::NOT_FOUND, TEXT, "not found")),
                    Err(error) => {
                        self.log_once(&error);
                        failure(&error)
                    }
                }
            }
        }
    }

    async fn metadata(&self, path: &str, query: Query<'_>) -> Result<Option<Response>> {
        if let Some(rest) = path.strip_prefix("/computeMetadata/v1/instance/service-accounts/") {
            let (account, item) = rest.split_once('/').unwrap_or((rest, ""));
            return match account == "default"
                || percent_encoding::percent_decode_str(account).eq(self.email().bytes())
            {
                true => self.account(item, query).await,
                false => Ok(None),
            };
        }
        Ok(match path.strip_prefix("/computeMetadata/v1").unwrap_or(path) {
            "" => Some(text("instance/\nproject/\nuniverse/\n")),
            "/instance" => Some(text("service-accounts/\n")),
            "/instance/service-accounts" if query.is_recursive() => {
                Some(object(&json!({"default": self.about(), self.email(): self.about()})))
            }
            "/instance/service-accounts" => Some(text(format!(
                "default/\n{}",
                self.credentials.service_account().map(|email| format!("{email}/\n")).unwrap_or_default()
            ))),
            "/project/project-id" => self.project_id.clone().map(text),
            "/project/numeric-project-id" => self
                .credentials
                .provider()
                .and_then(|provider| provider.project_number())
                .map(|number| text(number.to_string())),
            "/universe/universe-domain" | "/universe/universe_domain" => {
                Some(text(self.credentials.universe_domain().to_owned()))
            }
            _ => None,
        })
    }

    async fn account(&self, item: &str, query: Query<'_>) -> Result<Option<Response>> {
        Ok(Some(match item {
            "token" => token_reply(&self.access_token(query).await?),
            "identity" => {
                let audience = query.get("audience").unwrap_or_default();
                let request = match query.get("format").as_deref() {
                    Some("full") => TokenRequest::id_token_with_email(audience),
                    _ => TokenRequest::id_token(audience),
                };
                text(self.limited(&request).await?.secret().to_bytes())
            }
            "email" => text(self.email().to_owned()),
            "aliases" => text("default\n"),
            "scopes" => text(self.credentials.scopes().effective().join("\n") + "\n"),
            "" if query.is_recursive() => object(&self.about()),
            "" => text("aliases\nemail\nidentity\nscopes\ntoken\n"),
            _ => return Ok(None),
        }))
    }

    async fn access_token(&self, query: Query<'_>) -> Result<Token> {
        let own = self.credentials.scopes();
        match query
            .get("scopes")
            .filter(|asked| own.is_empty() && Scopes::new([asked]).effective() != own.effective())
        {
            Some(asked) => self.limited(&TokenRequest::scoped([asked])).await,
            None => self.credentials.access_token().await,
        }
    }

    async fn limited(&self, request: &TokenRequest) -> Result<Token> {
        if let Some(token) = self.credentials.cached(request) {
            return Ok(token);
        }
        let _turn = self.fetches.acquire().await;
        Box::pin(self.credentials.token(request)).await
    }

    /// In an outage every caller gets the same error, and a line for each would flood the log.
    fn log_once(&self, error: &Error) {
        let (_, failures) = self.credentials.fetches_and_failures();
        if self.failures_logged.swap(failures, Relaxed) != failures {
            tracing::warn!("{error}");
        }
    }

    /// Clients insist on an email, and put whatever they get in their next path.
    fn email(&self) -> &str {
        self.credentials.service_account().unwrap_or("default")
    }

    fn about(&self) -> Value {
        json!({"aliases": ["default"], "email": self.email(), "scopes": self.credentials.scopes().effective()})
    }

    fn metrics(&self) -> String {
        let (fetches, failures) = self.credentials.fetches_and_failures();
        let left = self.credentials.held_access_token().map_or(0, |token| token.expires_in().as_secs());
        [
            (
                "wif_exchanges_total",
                "counter",
                "Attempts to get a token, each with its hops and retries.",
                fetches,
            ),
            ("wif_exchange_failures_total", "counter", "Attempts that failed.", failures),
            (
                "wif_token_expiry_seconds",
                "gauge",
                "Time left on the default access token; 0 if there is none.",
                left,
            ),
        ]
        .map(|(name, kind, help, value)| {
            format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {value}\n")
        })
        .concat()
    }
}

#[derive(Clone, Copy)]
struct Query<'a>(&'a str);

impl<'a> Query<'a> {
    fn get(self, name: &str) -> Option<Cow<'a, str>> {
        form_urlencoded::parse(self.0.as_bytes()).find(|(key, _)| key == name).map(|(_, value)| value)
    }

    fn is_recursive(self) -> bool {
        self.get("recursive").is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }
}

fn token_reply(token: &Token) -> Response {
    // A `Token` holds only characters that JSON takes as they are.
    let seconds = token.expires_in().as_secs().to_string();
    let body = [
        r#"{"access_token":""#,
        token.expose(),
        r#"","expires_in":"#,
        &seconds,
        r#","token_type":"Bearer"}"#,
    ]
    .concat();
    reply(StatusCode::OK, JSON, Secret::from(body).to_bytes())
}

/// Google's clients retry a 503, and give up at once on the other two.
fn failure(error: &Error) -> Response {
    let status = match error.stage() {
        Stage::Configuration => StatusCode::BAD_REQUEST,
        _ if error.is_transient() => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::BAD_GATEWAY,
    };
    reply(status, TEXT, error.to_string())
}

fn text(body: impl Into<Bytes>) -> Response {
    reply(StatusCode::OK, TEXT, body)
}

fn object(body: &Value) -> Response {
    reply(StatusCode::OK, JSON, body.to_string())
}

fn reply(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response {
    const FLAVOR: HeaderName = HeaderName::from_static("metadata-flavor");
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response.headers_mut().insert(FLAVOR, const { HeaderValue::from_static("Google") });
    response
}
