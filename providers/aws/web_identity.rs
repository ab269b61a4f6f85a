//! AWS's own JWT for a role.

use aws_credential_types::provider::{ProvideCredentials, SharedCredentialsProvider};

use super::{chain::Chain, keys::Keys, settings::Settings, sts::Sts};
use crate::{
    Environment, Error, ExternalIdp, JsonObject, ProviderError, Secret, Source, SubjectRequest,
    SubjectToken, TokenType, providers::Result,
};

/// AWS's default. Policies often allow no more.
const USUAL_SECONDS: &str = "300";
const FEWEST_SECONDS: &str = "60";
const OUTLASTS_THE_SESSION: &str = "SessionDurationEscalationException";

/// A JWT from AWS's `GetWebIdentityToken`, which Google takes at an OIDC provider. Its subject is the
/// ARN of the role or the user.
///
/// The keys that sign the call are chosen as for [`Aws`](super::Aws). The account must have outbound
/// web identity federation turned on.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct AwsWebIdentity {
    chain: Chain,
    audience: Option<String>,
}

impl AwsWebIdentity {
    /// The token's audience. The default is the Google provider's own name.
    pub fn audience(mut self, audience: impl Into<String>) -> Self {
        self.audience = Some(audience.into());
        self
    }

    /// Takes the keys from `provider` alone, such as that of your own `SdkConfig`.
    pub fn credentials(mut self, provider: impl ProvideCredentials + 'static) -> Self {
        self.chain.provider = Some(SharedCredentialsProvider::new(provider));
        self
    }

    /// The region whose STS is asked. The default is `AWS_REGION`, `AWS_DEFAULT_REGION`, the
    /// profile's, or the instance's.
    pub fn region(mut self, region: impl Into<String>) -> Self {
        self.chain.region = Some(region.into());
        self
    }

    async fn fetch(&self, request: &SubjectRequest) -> Result<SubjectToken> {
        // Even with keys at hand, as the profile may say where STS is.
        let settings = Settings::load(request).await?;
        let caller = self.chain.resolve(&settings).await?;
        let sts = Sts {
            settings: &settings,
            region: &caller.region,
        };
        let default_audience = request.token_audience();
        let audience = self.audience.as_ref().unwrap_or(&default_audience);
        let ask = |seconds| get_token(&sts, &caller.identity.keys, audience, seconds);
        let token = match ask(USUAL_SECONDS).await {
            Err(error) if error.server_code() == Some(OUTLASTS_THE_SESSION) => {
                ask(FEWEST_SECONDS).await
            }
            outcome => outcome,
        };
        let token = token.map_err(|error| explained(error, &caller.origin, audience))?;
        Ok(SubjectToken::jwt(token).with_origin(described(&caller.origin)))
    }
}

async fn get_token(sts: &Sts<'_>, keys: &Keys, audience: &str, seconds: &str) -> Result<Secret> {
    let fields = [
        ("Audience.member.1", audience),
        ("DurationSeconds", seconds),
        // Google does not take the other one, ES384.
        ("SigningAlgorithm", "RS256"),
    ];
    let reply = sts.signed(keys, "GetWebIdentityToken", &fields).await?;
    reply.text("GetWebIdentityTokenResult", "WebIdentityToken")
}

fn explained(error: Error, source_of_keys: &str, audience: &str) -> Error {
    let error = error.with_evidence(format_args!("keys: {source_of_keys}"));
    match error.server_code() {
        Some("OutboundWebIdentityFederationDisabledException") => error.with_fix(
            "as an administrator of the AWS account, run once: aws iam enable-outbound-web-identity-federation",
        ),
        Some("AccessDenied" | "AccessDeniedException") => error.with_fix(format_args!(
            "allow this principal sts:GetWebIdentityToken, for {USUAL_SECONDS} seconds, RS256 and the audience {audience}"
        )),
        Some(OUTLASTS_THE_SESSION | "ExpiredToken") => {
            error.with_fix("get new AWS keys: the session of these is at its end")
        }
        Some("InvalidClientTokenId" | "SignatureDoesNotMatch") => error.with_fix(
            "check the keys with `aws sts get-caller-identity`, and that temporary keys come with their session token",
        ),
        _ => error,
    }
}

fn described(source_of_keys: &str) -> String {
    format!("GetWebIdentityToken at AWS, signed with {source_of_keys}")
}

pub(in crate::providers) fn source() -> Source {
    let read = |settings: &JsonObject| {
        Ok(AwsWebIdentity {
            chain: Chain::default(),
            audience: settings.text("audience")?,
        })
    };
    Source::new("aws_web_identity", read).gives([TokenType::Jwt])
}

impl ExternalIdp for AwsWebIdentity {
    async fn subject_token(&self, request: &SubjectRequest) -> Result<SubjectToken, ProviderError> {
        Ok(self.fetch(request).await?)
    }

    fn describe(&self, environment: &Environment) -> String {
        described(&self.chain.describe(environment))
    }
}
