//! Sources that ask a service which already knows the host.

use std::path::Path;

use clap::Args;
use gcp_wif::ProviderName;

use super::plan::{Plan, Source};
use crate::cli::Result;

#[derive(Args)]
pub(crate) struct Spiffe {}

impl Source for Spiffe {
    fn plan(&self, _: &ProviderName, _: &Path) -> Result<Plan> {
        Err("not built yet".into())
    }
}

#[derive(Args)]
pub(crate) struct Vault {}

impl Source for Vault {
    fn plan(&self, _: &ProviderName, _: &Path) -> Result<Plan> {
        Err("not built yet".into())
    }
}

#[derive(Args)]
pub(crate) struct AwsWebIdentity {}

impl Source for AwsWebIdentity {
    fn plan(&self, _: &ProviderName, _: &Path) -> Result<Plan> {
        Err("not built yet".into())
    }
}
