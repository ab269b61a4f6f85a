use crate::{
    Environment, ExternalIdp, HttpRequest, JsonObject, ProviderError, Source, SubjectRequest,
    SubjectToken, TokenType,
    http::StatusCode,
    providers::{Result, SecretSource, trimmed},
};

/// OAuth 2.0's client credentials grant, at Keycloak, Okta, Entra ID, AD FS and the like.
/// The issuer's access tokens must be JWTs.
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientCredentials {
    endpoint: HttpRequest,
    client_id: String,
    secret: SecretSource,
    scope: Option<String>,
    audience: Option<String>,
    resource: Option<String>,
    omits_audience: bool,
}

impl ClientCredentials {
    /// Fails unless `token_url` is HTTPS or loopback.
    ///
    /// With neither an audience nor a resource set, the Google provider's own name is sent as both.
    /// Entra ID refuses a `resource`, so beside its `/.default` scopes the default one is left out.
    pub fn new(
        token_url: &str,
        client_id: impl Into<String>,
        secret: impl Into<SecretSource>,
    ) -> Result<Self> {
        let endpoint = HttpRequest::post(token_url)?
            .require_https()?
            .header("accept", "application/json")?;
        Ok(Self {
            endpoint,
            client_id: client_id.into(),
            secret: secret.into(),
            scope: None,
            audience: None,
            resource: None,
            omits_audience: false,
        })
    }

    /// The `scope` parameter.
    pub fn scope(mut self, scope: impl Into<String>) -> Self {
        self.scope = Some(scope.into());
        self
    }

    /// The `audience` parameter.
    pub fn audience(mut self, audience: impl Into<String>) -> Self {
        self.audience = Some(audience.into());
        self
    }

    /// The `resource` parameter (RFC 8707).
    pub fn resource(mut self, resource: impl Into<String>) -> Self {
        self.resource = Some(resource.into());
        self
    }

    /// Sends no `audience` or `resource` by default, for an issuer that refuses those it does not know.
    pub fn omit_audience(mut self) -> Self {
        self.omits_audience = true;
        self
    }

    async fn fetch(&self, request: &SubjectRequest) -> Result<SubjectToken> {
        let secret = trimmed(&self.secret.read(request).await?)?;
        let default_audience = request.token_audience();
        let chosen = [
            ("scope", &self.scope),
            ("audience", &self.audience),
            ("resource", &self.resource),
        ];
        let mut fields: Vec<_> = chosen
            .into_iter()
            .filter_map(|(name, value)| Some((name, value.as_deref()?)))
            .collect();
        if self.audience.is_none() && self.resource.is_none() && !self.omits_audience {
            let is_entra = self
                .scope
                .as_ref()
                .is_some_and(|scope| scope.ends_with("/.default"));
            fields.push(("audience", &default_audience));
            fields.extend((!is_entra).then_some(("resource", default_audience.as_str())));
        }
        fields.push(("grant_type", "client_credentials"));

        // Every issuer must take Basic, but a client can be registered for the form alone, and
        // some issuers do not decode the header's escapes.
        let mut response = request
            .send(
                &self
                    .endpoint
                    .clone()
                    .client_basic(&self.client_id, &secret)?
                    .form(&fields, &[])?,
            )
            .await?;
        if response.success().is_err_and(|error| {
            error.status() == Some(StatusCode::UNAUTHORIZED)
                || error.server_code() == Some("invalid_client")
        }) {
            fields.push(("client_id", &self.client_id));
            response = request
                .send(
                    &self
                        .endpoint
                        .clone()
                        .form(&fields, &[("client_secret", &secret)])?,
                )
                .await?;
        }
        let token = response.json(|reply| reply.secret("access_token")).map_err(|error| {
            match error.server_code() {
                Some("invalid_client" | "unauthorized_client") => error.with_fix(
                    "check the client's id and secret, and that it may use the client credentials grant",
                ),
                Some("invalid_scope") => error.with_fix("set a `scope` that this client may ask for"),
                Some("invalid_target" | "invalid_resource") => error.with_fix(
                    r#"set the `audience` or `resource` that this issuer expects, or send neither: "omit_audience": true"#,
                ),
                _ => error,
            }
        })?;
        Ok(SubjectToken::jwt(token).with_origin(self.describe(request.environment())))
    }
}

pub(in crate::providers) fn source() -> Source {
    Source::new("oauth2", from_settings).gives([TokenType::Jwt])
}

fn from_settings(settings: &JsonObject) -> Result<ClientCredentials> {
    let client_id = settings.required_text("client_id")?;
    let secret = SecretSource::from_settings(settings, "client_secret")?;
    let client = settings.required("token_url", |url| {
        ClientCredentials::new(url, client_id, secret)
    })?;
    let omits_audience = settings.boolean("omit_audience")? == Some(true);
    if omits_audience {
        settings.at_most_one_of(&["omit_audience", "audience"])?;
        settings.at_most_one_of(&["omit_audience", "resource"])?;
    }
    Ok(ClientCredentials {
        scope: settings.text("scope")?,
        audience: settings.text("audience")?,
        resource: settings.text("resource")?,
        omits_audience,
        ..client
    })
}

impl ExternalIdp for ClientCredentials {
    async fn subject_token(&self, request: &SubjectRequest) -> Result<SubjectToken, ProviderError> {
        Ok(self.fetch(request).await?)
    }

    fn describe(&self, _: &Environment) -> String {
        format!(
            "the OAuth 2.0 client {} at {}",
            self.client_id, self.endpoint
        )
    }
}
