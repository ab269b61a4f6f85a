//! `credential_source`: which provider it names, and that provider's settings.

use std::{sync::Arc, time::Duration};

use crate::{
    credentials::Source,
    error::{Error, Result},
    idp::{ExternalIdp, TokenType},
    input::JsonObject,
    net::HttpRequest,
    providers::{
        Azure, AzureDevOps, AzureIdentity, ClientCredentials, Executable, GitHubActions, Oidc, SecretSource,
        TokenSource,
    },
};

type Idp = Arc<dyn ExternalIdp>;

const KINDS: [&str; 11] = [
    "environment_id",
    "file",
    "url",
    "executable",
    "env",
    "certificate",
    "azure",
    "github_actions",
    "azure_devops",
    "oauth2",
    "ws_trust",
];

pub(super) fn parse(source: &JsonObject, token_type: TokenType) -> Result<Source> {
    // An AWS source has a `url` of its own.
    let kinds: Vec<_> =
        KINDS.into_iter().filter(|kind| *kind != "url" || !source.has("environment_id")).collect();
    let kind = source.at_most_one_of(&kinds)?;
    let kind = kind.ok_or_else(|| {
        Error::new("`credential_source` names no source")
            .with_fix(format_args!("give it one of {}", KINDS.join(", ")))
    })?;

    let natural = match kind {
        "environment_id" => TokenType::Aws4Request,
        "certificate" => TokenType::Mtls,
        "ws_trust" => TokenType::Saml2,
        "file" | "url" | "executable" | "env" if token_type != TokenType::Mtls => token_type,
        _ => TokenType::Jwt,
    };
    if natural != token_type && !(natural.is_jwt() && token_type.is_jwt()) {
        return Err(source
            .invalid(kind, format_args!("cannot give the `subject_token_type` {token_type}"))
            .with_fix(format_args!("set `subject_token_type` to {}", natural.urn())));
    }

    let settings = || source.required_object(kind);
    let idp = match kind {
        "environment_id" => aws(source)?,
        "certificate" => certificate(&settings()?)?,
        "azure" => azure(&settings()?)?,
        "github_actions" => Arc::new(optional(
            GitHubActions::default(),
            settings()?.text("audience")?,
            GitHubActions::audience,
        )),
        "azure_devops" => Arc::new(AzureDevOps::new(settings()?.required_text("service_connection_id")?)),
        "oauth2" => oauth2(&settings()?)?,
        "ws_trust" => ws_trust(&settings()?)?,
        "executable" => token(executable(&settings()?)?.into(), token_type)?,
        "file" => token(formatted(TokenSource::file(source.required_text("file")?), source)?, token_type)?,
        "env" => token(formatted(TokenSource::env(source.required_text("env")?), source)?, token_type)?,
        _ => url(source, token_type)?,
    };
    Ok(Source {
        idp,
        declared_type: Some(token_type),
        is_offline: matches!(kind, "file" | "env" | "certificate"),
    })
}

fn optional<T, V>(provider: T, value: Option<V>, set: impl FnOnce(T, V) -> T) -> T {
    match value {
        Some(value) => set(provider, value),
        None => provider,
    }
}

fn token(source: TokenSource, token_type: TokenType) -> Result<Idp> {
    match token_type {
        #[cfg(feature = "saml")]
        TokenType::Saml2 => Ok(Arc::new(crate::providers::Saml::new(source))),
        #[cfg(not(feature = "saml"))]
        TokenType::Saml2 => Err(super::needs_feature("SAML", "saml")),
        _ => Ok(Arc::new(Oidc::new(source))),
    }
}

fn formatted(token: TokenSource, source: &JsonObject) -> Result<TokenSource> {
    const FIELD: &str = "subject_token_field_name";
    let Some(format) = source.object("format")? else { return Ok(token) };
    match format.text("type")?.map(|kind| kind.to_ascii_lowercase()).as_deref() {
        Some("json") => Ok(token.json_field(format.required_text(FIELD)?)),
        None if format.has(FIELD) => Err(format.missing("type").with_fix("set it to json")),
        None | Some("text") => Ok(token),
        Some(_) => Err(format.invalid("type", "must be text or json")),
    }
}

fn url(source: &JsonObject, token_type: TokenType) -> Result<Idp> {
    let mut request = source.required("url", HttpRequest::get)?;
    if let Some(headers) = source.object("headers")? {
        for name in headers.names() {
            let value = headers.secret(name)?;
            let value = value.expose().trim();
            // Any header may be a key, but cutting Azure's `True` from its errors would only garble them.
            let added = if name.eq_ignore_ascii_case("metadata") {
                request.header(name, value)
            } else {
                let without_scheme = value.rsplit(' ').next().unwrap_or(value);
                request.conceal(&without_scheme.into()).secret_header(name, &value.into())
            };
            request = added.map_err(|error| error.context(source.path("headers")))?;
        }
    }
    let asks_azure = request.url().path().trim_end_matches('/') == "/metadata/identity/oauth2/token";
    if asks_azure && token_type.is_jwt() {
        return Ok(Arc::new(Azure::from_imds_request(request)));
    }
    token(formatted(TokenSource::http(request), source)?, token_type)
}

fn executable(settings: &JsonObject) -> Result<Executable> {
    let timeout = match settings.integer("timeout_millis")? {
        Some(millis @ 5_000..=120_000) => Some(Duration::from_millis(millis.unsigned_abs())),
        Some(_) => return Err(settings.invalid("timeout_millis", "must be from 5000 to 120000")),
        None => None,
    };
    let executable = optional(settings.required("command", Executable::new)?, timeout, Executable::timeout);
    Ok(optional(executable, settings.text("output_file")?, Executable::output_file))
}

fn azure(settings: &JsonObject) -> Result<Idp> {
    let identity = match settings.at_most_one_of(&["client_id", "object_id", "msi_res_id"])? {
        Some(name @ "client_id") => Some(AzureIdentity::ClientId(settings.required_text(name)?)),
        Some(name @ "object_id") => Some(AzureIdentity::ObjectId(settings.required_text(name)?)),
        Some(name) => Some(AzureIdentity::ResourceId(settings.required_text(name)?)),
        None => None,
    };
    Ok(Arc::new(optional(
        optional(Azure::default(), identity, Azure::identity),
        settings.text("resource")?,
        Azure::resource,
    )))
}

fn oauth2(settings: &JsonObject) -> Result<Idp> {
    let (client_id, secret) =
        (settings.required_text("client_id")?, secret_source(settings, "client_secret")?);
    let mut client = settings.required("token_url", |url| ClientCredentials::new(url, client_id, secret))?;
    client = optional(client, settings.text("scope")?, ClientCredentials::scope);
    if settings.boolean("omit_audience")? == Some(true) {
        settings.at_most_one_of(&["omit_audience", "audience"])?;
        settings.at_most_one_of(&["omit_audience", "resource"])?;
        client = client.omit_audience();
    }
    client = optional(client, settings.text("audience")?, ClientCredentials::audience);
    Ok(Arc::new(optional(client, settings.text("resource")?, ClientCredentials::resource)))
}

/// A secret is named by file or by variable, which keeps the credential file itself free of them.
fn secret_source(settings: &JsonObject, name: &str) -> Result<SecretSource> {
    let (file, variable) = (format!("{name}_file"), format!("{name}_env"));
    match settings.at_most_one_of(&[&file, &variable])? {
        Some(field) if field == file => Ok(SecretSource::file(settings.required_text(field)?)),
        Some(field) => Ok(SecretSource::env(settings.required_text(field)?)),
        None => Err(settings.invalid(&file, format_args!("or `{variable}` is needed"))),
    }
}

#[cfg(feature = "saml")]
fn ws_trust(settings: &JsonObject) -> Result<Idp> {
    use crate::providers::WsTrust;
    let (username, password) = (settings.required_text("username")?, secret_source(settings, "password")?);
    let client = settings.required("url", |url| WsTrust::new(url, username, password))?;
    Ok(Arc::new(optional(client, settings.text("relying_party")?, WsTrust::relying_party)))
}

#[cfg(not(feature = "saml"))]
fn ws_trust(_: &JsonObject) -> Result<Idp> {
    Err(super::needs_feature("WS-Trust", "saml"))
}

#[cfg(feature = "aws")]
fn aws(source: &JsonObject) -> Result<Idp> {
    use crate::providers::Aws;
    if source.required_text("environment_id")? != "aws1" {
        return Err(source.invalid("environment_id", "must be aws1, the only version there is"));
    }
    type Setter = fn(Aws, &str) -> Result<Aws>;
    let setters: [(&str, Setter); 4] = [
        ("regional_cred_verification_url", Aws::verification_url),
        ("region_url", Aws::imds_region_url),
        ("url", Aws::imds_credentials_url),
        ("imdsv2_session_token_url", Aws::imds_session_url),
    ];
    let mut aws = Aws::default();
    for (name, set) in setters {
        aws = source.parsed(name, |url| set(aws.clone(), url))?.unwrap_or(aws);
    }
    Ok(Arc::new(aws))
}

#[cfg(not(feature = "aws"))]
fn aws(_: &JsonObject) -> Result<Idp> {
    Err(super::needs_feature("an AWS source", "aws"))
}

#[cfg(feature = "x509")]
fn certificate(settings: &JsonObject) -> Result<Idp> {
    use crate::providers::X509;
    const LOCATION: &str = "certificate_config_location";
    let x509 = match (settings.boolean("use_default_certificate_config")?, settings.text(LOCATION)?) {
        (Some(true), None) => X509::from_default_config(),
        (Some(false) | None, Some(path)) => X509::from_config(path),
        _ => {
            return Err(settings
                .invalid(LOCATION, "or `use_default_certificate_config: true` is needed, and not both"));
        }
    };
    Ok(Arc::new(optional(x509, settings.text("trust_chain_path")?, X509::trust_chain)))
}

#[cfg(not(feature = "x509"))]
fn certificate(_: &JsonObject) -> Result<Idp> {
    Err(super::needs_feature("a certificate source", "x509"))
}
