//! EC2's instance metadata service: version 2 first, and only when a value is asked for.

use std::time::Duration;

use super::{Keys, keys_from};
use crate::{
    Error, HttpRequest, HttpResponse, Secret, SubjectRequest,
    http::{Method, StatusCode},
    providers::Result,
    url::Url,
};

/// IMDS answers in milliseconds. Silence means that it is not there, or that the hop limit ate the reply.
const PATIENCE: Duration = Duration::from_secs(1);
const ENDPOINT: &str = "AWS_EC2_METADATA_SERVICE_ENDPOINT";

#[derive(Clone, Debug, Default)]
pub(super) struct ImdsAddresses {
    pub(super) zone: Option<Url>,
    pub(super) role: Option<Url>,
    pub(super) session: Option<Url>,
}

pub(super) struct Imds<'a> {
    request: &'a SubjectRequest,
    addresses: &'a ImdsAddresses,
    session: Option<Session>,
}

#[derive(Clone)]
enum Session {
    V2(Secret),
    /// With the reason why there is no version 2 session, in case version 1 fails too.
    V1(Error),
}

/// A credential file must not get a session token sent off this machine.
pub(super) fn local(url: &str) -> Result<Url> {
    let call = HttpRequest::get(url)?;
    match call.is_local() {
        true => Ok(call.url().clone()),
        false => Err(Error::new(format_args!("{call} is not a metadata address")).with_fix(format_args!(
            "use 169.254.169.254, or remove the IMDS addresses from the file and set {ENDPOINT}"
        ))),
    }
}

impl<'a> Imds<'a> {
    pub(super) fn new(request: &'a SubjectRequest, addresses: &'a ImdsAddresses) -> Self {
        Self { request, addresses, session: None }
    }

    #[cfg(feature = "aws-config")]
    pub(super) fn addresses(&self) -> &ImdsAddresses {
        self.addresses
    }

    pub(super) async fn zone(&mut self) -> Result<String> {
        let url = self.url(&self.addresses.zone, "meta-data/placement/availability-zone")?;
        Ok(self.get(&url).await?.text()?.expose().trim().to_owned())
    }

    pub(super) async fn keys(&mut self) -> Result<Keys> {
        let list = format!(
            "{}/",
            self.url(&self.addresses.role, "meta-data/iam/security-credentials")?.trim_end_matches('/')
        );
        let roles = self.get(&list).await?.text().map_err(|error| match error.status() {
            Some(StatusCode::NOT_FOUND) => error.with_fix("attach an IAM role to this instance"),
            _ => error,
        })?;
        let role = roles
            .expose()
            .split_whitespace()
            .next()
            .filter(|role| role.chars().all(|c| c.is_ascii_alphanumeric() || "_+=,.@-".contains(c)));
        let role = role.ok_or_else(|| {
            Error::new(format_args!("{list} names no role")).with_fix("attach an IAM role to this instance")
        })?;
        self.get(&format!("{list}{role}")).await?.json(keys_from)
    }

    async fn get(&mut self, url: &str) -> Result<HttpResponse> {
        let response = self.get_in_session(url).await?;
        if response.status() != StatusCode::UNAUTHORIZED {
            return Ok(response);
        }
        // The session has ended.
        self.session = None;
        self.get_in_session(url).await
    }

    async fn get_in_session(&mut self, url: &str) -> Result<HttpResponse> {
        let session = match &self.session {
            Some(session) => session.clone(),
            None => self.start_session().await?,
        };
        self.session = Some(session.clone());
        let call = HttpRequest::get(url)?.direct();
        match session {
            Session::V2(token) => {
                self.request.send(&call.secret_header("x-aws-ec2-metadata-token", &token)?).await
            }
            Session::V1(no_v2) => {
                match self.request.send(&call.attempt_timeout(PATIENCE).max_unanswered(1)).await {
                    Ok(response) if response.status() != StatusCode::UNAUTHORIZED => Ok(response),
                    _ => Err(no_v2),
                }
            }
        }
    }

    async fn start_session(&self) -> Result<Session> {
        if self.is_on("AWS_EC2_METADATA_DISABLED") {
            return Err(Error::new("AWS_EC2_METADATA_DISABLED forbids asking IMDS"));
        }
        let call = HttpRequest::new(Method::PUT, &self.url(&self.addresses.session, "api/token")?)?;
        let call = call
            .header("x-aws-ec2-metadata-token-ttl-seconds", "300")?
            .direct()
            .attempt_timeout(PATIENCE)
            .max_unanswered(2);
        let no_v2 = match self.request.send(&call).await.and_then(|response| response.text()) {
            Ok(token) => return Ok(Session::V2(token.expose().trim().into())),
            Err(error) => match error.status().map(|status| status.as_u16()) {
                None => error.with_fix(
                    "in a container on EC2, raise the hop limit: aws ec2 modify-instance-metadata-options --instance-id ID --http-put-response-hop-limit 2",
                ),
                Some(403..=405) => error.with_fix("check that the instance's metadata endpoint is enabled"),
                Some(_) => return Err(error),
            },
        };
        match self.addresses.session.is_some() || self.is_on("AWS_EC2_METADATA_V1_DISABLED") {
            true => Err(no_v2),
            false => Ok(Session::V1(no_v2)),
        }
    }

    /// The given address, else `path` on the host of any other given one, else on the default host.
    fn url(&self, given: &Option<Url>, path: &str) -> Result<String> {
        let environment = self.request.environment();
        let ImdsAddresses { zone, role, session } = self.addresses;
        let base =
            match (given, role.as_ref().or(zone.as_ref()).or(session.as_ref()), environment.get(ENDPOINT)) {
                (Some(url), ..) => return Ok(url.to_string()),
                (_, Some(other), _) => other.origin().ascii_serialization(),
                (.., Some(endpoint)) => {
                    HttpRequest::get(&endpoint).map_err(|error| error.context(ENDPOINT))?.to_string()
                }
                _ if environment
                    .get("AWS_EC2_METADATA_SERVICE_ENDPOINT_MODE")
                    .is_some_and(|mode| mode.eq_ignore_ascii_case("ipv6")) =>
                {
                    "http://[fd00:ec2::254]".to_owned()
                }
                _ => "http://169.254.169.254".to_owned(),
            };
        Ok(format!("{}/latest/{path}", base.trim_end_matches('/')))
    }

    fn is_on(&self, variable: &str) -> bool {
        self.request.environment().get(variable).is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }
}
