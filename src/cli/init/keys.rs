//! Sources that prove a key of the host's own.

use std::path::Path;

use clap::Args;
use gcp_wif::{ProviderName, TokenType};
use serde_json::json;

use super::{
    arguments::{NOT_UNICODE, absolute},
    plan::{Plan, Source},
    trust::{Trust, or},
};
use crate::cli::Result;

#[derive(Args)]
pub(crate) struct SelfIssued {}

impl Source for SelfIssued {
    fn plan(&self, _: &ProviderName, _: &Path) -> Result<Plan> {
        Err("not built yet".into())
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
