//! Shared profiles: keys, assumed roles, `credential_process` and SSO.

use std::fmt;

use aws_config::profile::ProfileFileCredentialsProvider;
use aws_credential_types::provider::{ProvideCredentials, error::CredentialsError, future};
use aws_runtime::env_config::file::{EnvConfigFileKind, EnvConfigFiles};
use aws_types::os_shim_internal::{Env, Fs};

use super::bridge;
use crate::{
    Error, SubjectRequest,
    providers::{
        Result,
        aws::{Imds, ImdsAddresses, Keys, Region, chain, container},
    },
};

/// A profile with any of these is meant to give credentials. One with none only holds settings.
const CREDENTIAL_KEYS: [&str; 10] = [
    "aws_access_key_id",
    "aws_secret_access_key",
    "role_arn",
    "source_profile",
    "credential_source",
    "credential_process",
    "web_identity_token_file",
    "sso_session",
    "sso_start_url",
    "login_session",
];

pub(in crate::providers::aws) struct Profile {
    pub(in crate::providers::aws) name: String,
    pub(in crate::providers::aws) region: Option<String>,
    pub(in crate::providers::aws) has_credentials: bool,
    files: EnvConfigFiles,
}

impl Profile {
    pub(in crate::providers::aws) async fn load(request: &SubjectRequest) -> Result<Self> {
        let paths = chain::profile_files(request.environment());
        let mut files = EnvConfigFiles::builder();
        for (kind, path) in
            [EnvConfigFileKind::Config, EnvConfigFileKind::Credentials].into_iter().zip(&paths)
        {
            files = match path {
                Some(path) => files.with_contents(kind, request.read_file(path).await?.expose()),
                None => files.with_contents(kind, ""),
            };
        }
        let files = files.build();
        let named = request.environment().get("AWS_PROFILE");
        let name = named.clone().unwrap_or_else(|| "default".to_owned());
        let in_files = |error: Error| {
            paths
                .iter()
                .flatten()
                .fold(error, |error, path| error.with_evidence(format_args!("read {}", path.display())))
        };

        let (no_files, no_variables) = (Fs::from_slice(&[]), Env::from_slice(&[]));
        let parsing = aws_config::profile::load(&no_files, &no_variables, &files, Some(name.clone().into()));
        let profiles = bridge::unlogged(parsing)
            .await
            .map_err(|error| in_files(crate::providers::aws::from_sdk(&error).context("the AWS profiles")))?;
        if named.is_some() && name != "default" && profiles.get_profile(&name).is_none() {
            return Err(in_files(Error::new(format_args!(
                "AWS_PROFILE names the profile {name}, which does not exist"
            ))));
        }
        let has_credentials = CREDENTIAL_KEYS.iter().any(|key| profiles.get(key).is_some());
        Ok(Self {
            region: profiles.get("region").filter(|region| !region.is_empty()).map(str::to_owned),
            has_credentials,
            name,
            files,
        })
    }

    pub(in crate::providers::aws) async fn keys(
        &self,
        request: &SubjectRequest,
        region: &Region,
        imds: &ImdsAddresses,
    ) -> Result<Keys> {
        let ours = |kind| Ours { kind, request: request.clone(), imds: imds.clone() };
        let provider = ProfileFileCredentialsProvider::builder()
            .configure(&bridge::config(request, region))
            .profile_files(self.files.clone())
            .profile_name(&self.name)
            .with_custom_provider("Environment", ours(Kind::Variables))
            .with_custom_provider("EcsContainer", ours(Kind::Container))
            .with_custom_provider("Ec2InstanceMetadata", ours(Kind::Imds));
        bridge::provide(provider.build()).await
    }
}

/// Serves a profile's `credential_source` from our own sources, with their addresses and guards.
struct Ours {
    kind: Kind,
    request: SubjectRequest,
    imds: ImdsAddresses,
}

#[derive(Debug)]
enum Kind {
    Variables,
    Container,
    Imds,
}

impl ProvideCredentials for Ours {
    fn provide_credentials<'a>(&'a self) -> future::ProvideCredentials<'a>
    where
        Self: 'a,
    {
        future::ProvideCredentials::new(async {
            let keys = match self.kind {
                Kind::Variables => chain::from_variables(self.request.environment()),
                Kind::Container => container::keys(&self.request).await,
                Kind::Imds => Imds::new(&self.request, &self.imds).keys().await,
            };
            keys.map_err(CredentialsError::provider_error)
        })
    }
}

impl fmt::Debug for Ours {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.kind.fmt(f)
    }
}
