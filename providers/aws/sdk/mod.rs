//! The sources that aws-config does for us: shared profiles and web identity.
//!
//! Its own chain is not used, because that moves on from a broken source to the next identity,
//! takes an empty variable as set, and reads only the process's environment.

mod bridge;
mod profile;

use aws_config::web_identity_token::{StaticConfiguration, WebIdentityTokenCredentialsProvider};
pub(super) use profile::Profile;

use super::{Keys, Region, chain::WEB_IDENTITY_FILE};
use crate::{
    SubjectRequest,
    providers::{Result, required},
};

pub(super) async fn web_identity(request: &SubjectRequest, region: &Region) -> Result<Keys> {
    let environment = request.environment();
    let role_arn = required(environment, "AWS_ROLE_ARN").map_err(|error| {
        error.with_fix("annotate the pod's service account with eks.amazonaws.com/role-arn")
    })?;
    let path = required(environment, WEB_IDENTITY_FILE)?;
    // The SDK's error for a missing file leaves out its path.
    request.read_file(&path).await?;
    // The session's name is part of the subject that Google sees, so the default never varies.
    let session_name = environment.get("AWS_ROLE_SESSION_NAME").unwrap_or_else(|| "gcp-wif".to_owned());
    let settings = StaticConfiguration { web_identity_token_file: path.into(), role_arn, session_name };
    bridge::provide(
        WebIdentityTokenCredentialsProvider::builder()
            .configure(&bridge::config(request, region))
            .static_configuration(settings)
            .build(),
    )
    .await
}
