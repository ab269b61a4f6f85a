//! Sources with an issuer of the user's own. Paths are made absolute, so that the file works from
//! any folder.

use std::path::{Path, PathBuf};

use clap::{ArgGroup, Args};
use gcp_wif::{ProviderName, TokenType};
use serde_json::{Map, Value, json};

use super::{
    plan::{Plan, Source},
    trust::{Trust, or},
};
use crate::cli::Result;

#[derive(Args)]
struct Issuer {
    /// The tokens' issuer, for the printed commands
    #[arg(long, value_name = "URI")]
    issuer: Option<String>,
    /// The tokens' subject, for the printed commands
    #[arg(long)]
    subject: Option<String>,
}

impl Issuer {
    fn oidc(&self, audience: Option<&str>) -> Trust {
        Trust::oidc(
            or(&self.issuer, "ISSUER_URI"),
            audience,
            or(&self.subject, "SUBJECT"),
        )
    }
}

#[derive(Args)]
struct Kind {
    /// The token is SAML, not a JWT
    #[arg(long, conflicts_with = "issuer")]
    saml: bool,
    #[command(flatten)]
    issuer: Issuer,
}

impl Kind {
    fn plan(&self, source: Value) -> Plan {
        if self.saml {
            return Plan::new(
                TokenType::Saml2,
                source,
                Trust::saml(or(&self.issuer.subject, "SUBJECT")),
            );
        }
        Plan::new(TokenType::Jwt, source, self.issuer.oidc(None))
    }
}

#[derive(Args)]
struct Format {
    /// The token is this field of a JSON object
    #[arg(long, value_name = "NAME")]
    json_field: Option<String>,
}

impl Format {
    fn json(&self) -> Option<Value> {
        self.json_field
            .as_ref()
            .map(|name| json!({"type": "json", "subject_token_field_name": name}))
    }
}

#[derive(Args)]
pub(crate) struct File {
    /// The token file
    #[arg(value_parser = absolute)]
    path: String,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    kind: Kind,
}

impl Source for File {
    fn plan(&self, _: &ProviderName, _: &Path) -> Result<Plan> {
        Ok(self
            .kind
            .plan(json!({"file": self.path, "format": self.format.json()})))
    }
}

#[derive(Args)]
pub(crate) struct Url {
    /// The URL to GET
    url: String,
    /// A header to send; repeatable. Add a secret one to the file by hand, not here
    #[arg(long, value_name = "NAME=VALUE", value_parser = header)]
    header: Vec<(String, String)>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    kind: Kind,
}

impl Source for Url {
    fn plan(&self, _: &ProviderName, _: &Path) -> Result<Plan> {
        let headers: Map<_, _> = self
            .header
            .iter()
            .map(|(name, value)| (name.clone(), json!(value)))
            .collect();
        Ok(self.kind.plan(json!({"url": self.url, "headers": (!headers.is_empty()).then_some(headers), "format": self.format.json()})))
    }
}

#[derive(Args)]
pub(crate) struct Variable {
    /// The variable's name
    name: String,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    kind: Kind,
}

impl Source for Variable {
    fn plan(&self, _: &ProviderName, _: &Path) -> Result<Plan> {
        Ok(self
            .kind
            .plan(json!({"env": self.name, "format": self.format.json()})))
    }
}

#[derive(Args)]
pub(crate) struct Executable {
    /// The command line, starting with an absolute path
    command: String,
    /// How long it may run
    #[arg(long, value_name = "MILLIS", default_value_t = 30_000)]
    timeout_millis: u32,
    /// Where it keeps its last reply
    #[arg(long, value_name = "FILE", value_parser = absolute)]
    output_file: Option<String>,
    #[command(flatten)]
    kind: Kind,
}

impl Source for Executable {
    fn plan(&self, _: &ProviderName, _: &Path) -> Result<Plan> {
        // Google's specification asks for it, and no folder or PATH can then change the program.
        if !Path::new(self.command.trim_start().trim_start_matches(['"', '\''])).has_root() {
            return Err("the command must start with the program's absolute path".into());
        }
        Ok(self.kind.plan(json!({"executable": {"command": self.command, "timeout_millis": self.timeout_millis, "output_file": self.output_file}})))
    }
}

#[derive(Args)]
#[command(group = ArgGroup::new("secret").args(["client_secret_file", "client_secret_env"]).required(true))]
pub(crate) struct OAuth2 {
    /// The issuer's token endpoint
    #[arg(long, value_name = "URL")]
    token_url: String,
    /// The client's id
    #[arg(long, value_name = "ID")]
    client_id: String,
    /// The file that holds its secret
    #[arg(long, value_name = "FILE", value_parser = absolute)]
    client_secret_file: Option<String>,
    /// The variable that holds its secret
    #[arg(long, value_name = "NAME")]
    client_secret_env: Option<String>,
    /// The scope to ask the issuer for
    #[arg(long)]
    scope: Option<String>,
    /// The audience to ask for
    #[arg(long)]
    audience: Option<String>,
    /// The resource to ask for
    #[arg(long, value_name = "URI")]
    resource: Option<String>,
    /// Ask for no audience or resource [default: the provider's name as both]
    #[arg(long, conflicts_with_all = ["audience", "resource"])]
    omit_audience: bool,
    #[command(flatten)]
    issuer: Issuer,
}

impl Source for OAuth2 {
    fn plan(&self, _: &ProviderName, _: &Path) -> Result<Plan> {
        let source = json!({"oauth2": {
            "token_url": self.token_url,
            "client_id": self.client_id,
            "client_secret_file": self.client_secret_file,
            "client_secret_env": self.client_secret_env,
            "scope": self.scope,
            "audience": self.audience,
            "resource": self.resource,
            "omit_audience": self.omit_audience.then_some(true),
        }});
        let issuer_chooses = self.omit_audience || self.scope.is_some();
        let asked = self.audience.as_deref().or(self.resource.as_deref());
        let audience = asked.or(issuer_chooses.then_some("TOKEN_AUDIENCE"));
        Ok(Plan::new(
            TokenType::Jwt,
            source,
            self.issuer.oidc(audience),
        ))
    }
}

#[derive(Args)]
#[command(group = ArgGroup::new("password").args(["password_file", "password_env"]).required(true))]
pub(crate) struct WsTrust {
    /// The endpoint, ending in /adfs/services/trust/13/usernamemixed
    #[arg(long)]
    url: String,
    /// The service user
    #[arg(long, value_name = "NAME")]
    username: String,
    /// The file that holds the password
    #[arg(long, value_name = "FILE", value_parser = absolute)]
    password_file: Option<String>,
    /// The variable that holds the password
    #[arg(long, value_name = "NAME")]
    password_env: Option<String>,
    /// The relying party's identifier [default: the provider's name]
    #[arg(long, value_name = "URI")]
    relying_party: Option<String>,
    /// The assertion's NameID, for the printed commands
    #[arg(long)]
    subject: Option<String>,
}

impl Source for WsTrust {
    fn plan(&self, _: &ProviderName, _: &Path) -> Result<Plan> {
        let source = json!({"ws_trust": {
            "url": self.url,
            "username": self.username,
            "password_file": self.password_file,
            "password_env": self.password_env,
            "relying_party": self.relying_party,
        }});
        Ok(Plan::new(
            TokenType::Saml2,
            source,
            Trust::saml(or(&self.subject, "NAME_ID")),
        ))
    }
}

#[derive(Args)]
pub(crate) struct X509 {
    /// The certificate's PEM file [default: the one in gcloud's certificate configuration]
    #[arg(long, value_name = "FILE", requires = "key", value_parser = absolute)]
    certificate: Option<String>,
    /// Its key's PEM file
    #[arg(long, value_name = "FILE", requires = "certificate", value_parser = absolute)]
    key: Option<String>,
    /// The PEM file of the intermediate certificates
    #[arg(long, value_name = "FILE", value_parser = absolute)]
    trust_chain: Option<String>,
    /// The certificate's common name, for the printed commands
    #[arg(long)]
    subject: Option<String>,
}

impl Source for X509 {
    fn plan(&self, _: &ProviderName, destination: &Path) -> Result<Plan> {
        // Google's shape keeps the two paths in a file of their own.
        let config = json!({"cert_configs": {"workload": {"cert_path": self.certificate, "key_path": self.key}}});
        let companion = self
            .certificate
            .is_some()
            .then(|| (destination.with_extension("certificate.json"), config));
        let source = json!({"certificate": {
            "use_default_certificate_config": companion.is_none().then_some(true),
            "certificate_config_location": companion.as_ref().map(|(path, _)| path.to_str().ok_or(NOT_UNICODE)).transpose()?,
            "trust_chain_path": self.trust_chain,
        }});
        let trust = Trust::x509(or(&self.subject, "COMMON_NAME"));
        Ok(Plan {
            companion,
            ..Plan::new(TokenType::Mtls, source, trust)
        })
    }
}

const NOT_UNICODE: &str = "the path is not Unicode, which JSON needs";

fn absolute(text: &str) -> Result<String, String> {
    let path: PathBuf = std::path::absolute(text).map_err(|cause| cause.to_string())?;
    path.into_os_string()
        .into_string()
        .map_err(|_| NOT_UNICODE.to_owned())
}

fn header(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=')
        .map(|(name, value)| (name.to_owned(), value.to_owned()))
        .ok_or("write it as NAME=VALUE")
}
