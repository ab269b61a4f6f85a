//! A signed `GetCallerIdentity` request, which Google sends on to AWS to learn who we are.

mod chain;
mod container;
mod imds;
mod region;
#[cfg(feature = "aws-config")]
mod sdk;
mod sign;

use aws_credential_types::provider::{ProvideCredentials, SharedCredentialsProvider};
use chain::Source;
use imds::{Imds, ImdsAddresses};
use region::{Region, Verification};

use super::Result;
use crate::{
    Environment, Error, ExternalIdp, JsonObject, ProviderError, SubjectRequest, SubjectToken, TokenType,
};

/// How long AWS takes a signed request.
const SIGNATURE_LIFE: std::time::Duration = std::time::Duration::from_secs(15 * 60);

type Keys = aws_credential_types::Credentials;

/// The AWS identity of this process, from the first of these that is set up:
///
/// 1. `AWS_ACCESS_KEY_ID` and its companions, as on Lambda
/// 2. the profile that `AWS_PROFILE` names
/// 3. a web identity token, as with IRSA on EKS
/// 4. the default profile
/// 5. container credentials: ECS, Fargate, EKS Pod Identity
/// 6. the instance's role, from IMDS
///
/// A source that is set up but broken is an error, never a reason to try the next. Profiles and
/// web identity need the `aws-config` feature, and are an error without it.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Aws {
    keys: Option<SharedCredentialsProvider>,
    region: Option<String>,
    verification: Verification,
    imds: ImdsAddresses,
}

impl Aws {
    /// Takes the keys from `provider` alone, such as that of your own `SdkConfig`.
    pub fn credentials(mut self, provider: impl ProvideCredentials + 'static) -> Self {
        self.keys = Some(SharedCredentialsProvider::new(provider));
        self
    }

    /// The region to sign for. The default is `AWS_REGION`, `AWS_DEFAULT_REGION`, the profile's,
    /// or the instance's.
    pub fn region(mut self, region: impl Into<String>) -> Self {
        self.region = Some(region.into());
        self
    }

    /// The `GetCallerIdentity` URL that Google is to call, in which `{region}` is filled in.
    pub fn verification_url(mut self, template: &str) -> Result<Self> {
        self.verification = Verification::new(template)?;
        Ok(self)
    }

    /// Where IMDS gives the zone. Like the next two, it must be a loopback or link-local address.
    pub fn imds_region_url(mut self, url: &str) -> Result<Self> {
        self.imds.zone = Some(imds::local(url)?);
        Ok(self)
    }

    /// Where IMDS lists the instance's role.
    pub fn imds_credentials_url(mut self, url: &str) -> Result<Self> {
        self.imds.role = Some(imds::local(url)?);
        Ok(self)
    }

    /// Where IMDSv2 sessions start. Setting it also rules out falling back to IMDSv1.
    pub fn imds_session_url(mut self, url: &str) -> Result<Self> {
        self.imds.session = Some(imds::local(url)?);
        Ok(self)
    }

    async fn fetch(&self, request: &SubjectRequest) -> Result<SubjectToken> {
        let mut imds = Imds::new(request, &self.imds);
        let source = match &self.keys {
            Some(provider) => Source::Given(provider.clone()),
            None => Source::detect(request).await?,
        };
        tracing::debug!(%source, "getting AWS keys");
        let region = self.find_region(request, &mut imds).await?;
        let keys = source.keys(request, &region, &mut imds).await.map_err(|error| error.context(&source))?;
        let envelope = sign::envelope(&keys, &self.verification.url(&region)?, &region, request)?;
        let token =
            SubjectToken::new(TokenType::Aws4Request, envelope).with_expiry(request.now() + SIGNATURE_LIFE);
        Ok(token.with_origin(&source).with_identity_key(source.identity(request, &keys).await?))
    }

    async fn find_region(&self, request: &SubjectRequest, imds: &mut Imds<'_>) -> Result<Region> {
        let environment = request.environment();
        let known = self.verification.fixed_region().or(self.region.clone());
        if let Some(name) =
            known.or_else(|| environment.get("AWS_REGION")).or_else(|| environment.get("AWS_DEFAULT_REGION"))
        {
            return Region::new(&name);
        }
        #[cfg(feature = "aws-config")]
        if let Some(name) = sdk::Profile::load(request).await?.region {
            return Region::new(&name);
        }
        let zone = imds.zone().await.map_err(|error| {
            error
                .context("no AWS region is set, and IMDS gave none")
                .with_fix("off EC2, set AWS_REGION and one source of AWS credentials")
        })?;
        Region::of_zone(&zone)
    }
}

/// Keys in the form that IMDS and the container agents share.
fn keys_from(reply: &JsonObject) -> Result<Keys> {
    if let Some(code) = reply.text("Code")?.filter(|code| code != "Success") {
        return Err(Error::new(format_args!(
            "it has no keys: {code}: {}",
            reply.text("Message")?.unwrap_or_default()
        )));
    }
    let [id, secret] = [reply.secret("AccessKeyId")?, reply.secret("SecretAccessKey")?];
    Ok(Keys::new(id.expose(), secret.expose(), reply.text("Token")?, None, "gcp-wif"))
}

/// The SDK's errors say little at the top, and their `Debug` may hold a whole reply.
fn from_sdk(error: &(dyn std::error::Error + 'static)) -> Error {
    let causes: Vec<_> = std::iter::successors(Some(error), |cause| cause.source()).collect();
    match causes.iter().find_map(|cause| cause.downcast_ref::<Error>()) {
        Some(ours) => ours.clone(),
        None => Error::new(causes.iter().map(ToString::to_string).collect::<Vec<_>>().join(": ")),
    }
}

impl ExternalIdp for Aws {
    async fn subject_token(&self, request: &SubjectRequest) -> Result<SubjectToken, ProviderError> {
        Ok(self.fetch(request).await?)
    }

    fn describe(&self, environment: &Environment) -> String {
        match &self.keys {
            Some(provider) => Source::Given(provider.clone()).to_string(),
            None => Source::guess(environment),
        }
    }
}
