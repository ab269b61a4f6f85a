//! The verbs that print one token or signature.

use std::path::PathBuf;

use base64::{Engine, prelude::BASE64_STANDARD};
use clap::{ArgGroup, Args, ValueEnum};
use gcp_wif::{AccessBoundary, Token, TokenRequest};
use serde_json::json;

use crate::{
    Result,
    options::{CacheOption, IdentityOptions, TokenOptions},
    terminal::{print, read_input, rfc3339},
};

#[derive(Args)]
#[command(after_help = "Examples:
  wif token --cred-file federation.json
  wif token --format header | curl -H @- https://storage.googleapis.com/storage/v1/b/BUCKET/o
  wif token --subject user@example.com --scope https://www.googleapis.com/auth/drive.readonly")]
pub(crate) struct AccessToken {
    /// How to print it
    #[arg(long, value_enum, default_value_t = Format::Text)]
    format: Format,
    /// Act as this Google Workspace user, by domain-wide delegation
    #[arg(long, value_name = "USER")]
    subject: Option<String>,
    /// Narrow the token with the Credential Access Boundary in this JSON file
    #[arg(long, value_name = "FILE")]
    boundary: Option<PathBuf>,
    #[command(flatten)]
    options: TokenOptions,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    /// The token alone
    Text,
    /// With its expiry and quota project
    Json,
    /// As HTTP headers, one on a line
    Header,
}

impl AccessToken {
    pub(crate) async fn run(self) -> Result {
        let mut request = self
            .subject
            .map_or_else(TokenRequest::access_token, |user| TokenRequest::delegated(user, [""; 0]));
        if let Some(path) = &self.boundary {
            request = request.downscoped(AccessBoundary::from_file(path)?);
        }
        self.format.print(&self.options.credentials()?.token(&request).await?)
    }
}

impl Format {
    fn print(self, token: &Token) -> Result {
        let headers = token.headers();
        let quota_project =
            headers.get("x-goog-user-project").map(|project| String::from_utf8_lossy(project.as_bytes()));
        match self {
            Self::Text => print(token.expose()),
            Self::Json => print(json!({
                "access_token": token.expose(),
                "token_type": "Bearer",
                "expires_in": token.expires_in().as_secs(),
                "expires_at": rfc3339(token.expires_at())?,
                "quota_project": quota_project,
            })),
            Self::Header => {
                print(format_args!("Authorization: Bearer {}", token.expose()))?;
                quota_project.map_or(Ok(()), |project| print(format_args!("x-goog-user-project: {project}")))
            }
        }
    }
}

#[derive(Args)]
#[command(after_help = "Example:\n  wif id-token --audience https://app-abc123.a.run.app")]
pub(crate) struct IdToken {
    /// The service's URL, or IAP's client id
    #[arg(long)]
    audience: String,
    /// Put the account's email in the token, as IAP needs
    #[arg(long)]
    include_email: bool,
    #[command(flatten)]
    identity: IdentityOptions,
    #[command(flatten)]
    cache: CacheOption,
}

impl IdToken {
    pub(crate) async fn run(self) -> Result {
        let request = if self.include_email {
            TokenRequest::id_token_with_email(self.audience)
        } else {
            TokenRequest::id_token(self.audience)
        };
        print(self.cache.apply(self.identity.builder()?)?.build()?.token(&request).await?.expose())
    }
}

#[derive(Args)]
#[command(group = ArgGroup::new("purpose").args(["audience", "scope"]).required(true))]
#[command(after_help = "Examples:
  wif jwt --audience https://pubsub.googleapis.com/
  wif jwt --scope https://www.googleapis.com/auth/devstorage.read_only")]
pub(crate) struct Jwt {
    /// The API that the JWT is for; Cloud Storage needs --scope instead
    #[arg(long)]
    audience: Option<String>,
    #[command(flatten)]
    options: TokenOptions,
}

impl Jwt {
    pub(crate) async fn run(self) -> Result {
        let request = self.audience.map_or_else(
            || TokenRequest::jwt_for_scopes(&self.options.scopes.scope),
            TokenRequest::jwt_for_audience,
        );
        print(self.options.credentials()?.token(&request).await?.expose())
    }
}

#[derive(Args)]
#[command(after_help = "Example:\n  wif sign-blob < string-to-sign")]
pub(crate) struct SignBlob {
    #[command(flatten)]
    identity: IdentityOptions,
}

impl SignBlob {
    pub(crate) async fn run(self) -> Result {
        let credentials = self.identity.builder()?.build()?;
        print(BASE64_STANDARD.encode(credentials.sign_blob(&read_input()?).await?.bytes))
    }
}
