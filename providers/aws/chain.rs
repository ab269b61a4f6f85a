//! Which source of keys this host has set up. The choice is made once, before any is asked.

use std::{fmt, path::PathBuf};

use aws_credential_types::provider::{ProvideCredentials, SharedCredentialsProvider};

#[cfg(feature = "aws-config")]
use super::sdk;
use super::{Imds, Keys, Region, container, from_sdk};
use crate::{
    Environment, Secret, SubjectRequest,
    providers::{Result, required},
};

pub(super) const WEB_IDENTITY_FILE: &str = "AWS_WEB_IDENTITY_TOKEN_FILE";
const KEY_VARIABLES: [&str; 2] = ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"];

pub(super) enum Source {
    Given(SharedCredentialsProvider),
    Variables,
    #[cfg(feature = "aws-config")]
    Profile(sdk::Profile),
    WebIdentity,
    Container,
    Imds,
}

impl Source {
    pub(super) async fn detect(request: &SubjectRequest) -> Result<Self> {
        let environment = request.environment();
        let source = Self::without_profiles(environment);
        if !source.yields_to_a_profile(environment) {
            return Ok(source);
        }
        #[cfg(feature = "aws-config")]
        return sdk::Profile::load(request)
            .await
            .map(|profile| if profile.has_credentials { Self::Profile(profile) } else { source });
        #[cfg(not(feature = "aws-config"))]
        match has_profiles(environment) {
            true => Err(needs_aws_config("AWS profiles")),
            false => Ok(source),
        }
    }

    /// What can be said without reading a file.
    pub(super) fn guess(environment: &Environment) -> String {
        let source = Self::without_profiles(environment);
        match source.yields_to_a_profile(environment) && has_profiles(environment) {
            true => format!(
                "the AWS profile {} if it has credentials, else {source}",
                environment.get("AWS_PROFILE").as_deref().unwrap_or("default")
            ),
            false => source.to_string(),
        }
    }

    fn without_profiles(environment: &Environment) -> Self {
        let any = |names: &[&str]| names.iter().any(|name| environment.get(name).is_some());
        if any(&KEY_VARIABLES) {
            Self::Variables
        } else if any(&[WEB_IDENTITY_FILE]) {
            Self::WebIdentity
        } else if any(&[container::RELATIVE_URI, container::FULL_URI]) {
            Self::Container
        } else {
            Self::Imds
        }
    }

    fn yields_to_a_profile(&self, environment: &Environment) -> bool {
        match self {
            Self::Variables => false,
            Self::WebIdentity => environment.get("AWS_PROFILE").is_some(),
            _ => true,
        }
    }

    #[cfg_attr(not(feature = "aws-config"), expect(unused_variables))]
    pub(super) async fn keys(
        &self,
        request: &SubjectRequest,
        region: &Region,
        imds: &mut Imds<'_>,
    ) -> Result<Keys> {
        match self {
            Self::Given(provider) => provider.provide_credentials().await.map_err(|error| from_sdk(&error)),
            Self::Variables => from_variables(request.environment()),
            #[cfg(feature = "aws-config")]
            Self::Profile(profile) => profile.keys(request, region, imds.addresses()).await,
            #[cfg(feature = "aws-config")]
            Self::WebIdentity => sdk::web_identity(request, region).await,
            #[cfg(not(feature = "aws-config"))]
            Self::WebIdentity => Err(needs_aws_config("a web identity token")),
            Self::Container => container::keys(request).await,
            Self::Imds => imds.keys().await,
        }
    }

    /// What stays the same for as long as the identity does.
    pub(super) async fn identity(&self, request: &SubjectRequest, keys: &Keys) -> Result<Secret> {
        let Self::WebIdentity = self else {
            return Ok([keys.access_key_id(), keys.secret_access_key()].join("\n").into());
        };
        // Each process gets keys of its own for the role.
        let environment = request.environment();
        let token = request.read_file(required(environment, WEB_IDENTITY_FILE)?).await?;
        let [role, session] =
            ["AWS_ROLE_ARN", "AWS_ROLE_SESSION_NAME"].map(|name| environment.get(name).unwrap_or_default());
        Ok([&role, &session, token.expose()].join("\n").into())
    }
}

pub(super) fn from_variables(environment: &Environment) -> Result<Keys> {
    let [id, secret] = KEY_VARIABLES.map(|name| required(environment, name).map(Secret::from));
    let session = environment.get("AWS_SESSION_TOKEN").map(Secret::from);
    Ok(Keys::new(
        id?.expose().trim(),
        secret?.expose().trim(),
        session.map(|token| token.expose().trim().to_owned()),
        None,
        "gcp-wif",
    ))
}

/// The shared configuration file and credentials file, where they exist.
pub(super) fn profile_files(environment: &Environment) -> [Option<PathBuf>; 2] {
    let home = environment.path("HOME").or_else(|| environment.path("USERPROFILE"));
    [("AWS_CONFIG_FILE", "config"), ("AWS_SHARED_CREDENTIALS_FILE", "credentials")].map(|(variable, name)| {
        let path = environment.path(variable).unwrap_or_else(|| ["~", ".aws", name].iter().collect());
        let path = match path.strip_prefix("~") {
            Ok(rest) => home.as_ref()?.join(rest),
            Err(_) => path,
        };
        path.exists().then_some(path)
    })
}

fn has_profiles(environment: &Environment) -> bool {
    environment.get("AWS_PROFILE").is_some() || profile_files(environment).iter().any(Option::is_some)
}

#[cfg(not(feature = "aws-config"))]
fn needs_aws_config(what: &str) -> crate::Error {
    crate::Error::new(format_args!("this host has {what}, which this build cannot use"))
        .with_fix("turn on the `aws-config` feature of gcp-wif, or pass keys to `Aws::credentials`")
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Given(_) => "the given AWS credentials provider",
            Self::Variables => "AWS keys in the environment",
            #[cfg(feature = "aws-config")]
            Self::Profile(profile) => return write!(f, "the AWS profile {}", profile.name),
            Self::WebIdentity => "AWS web identity (IRSA)",
            Self::Container => "AWS container credentials",
            Self::Imds => "the EC2 instance's role (IMDS)",
        })
    }
}
