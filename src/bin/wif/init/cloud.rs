//! Sources that a cloud or a CI system provides.

use std::path::Path;

use clap::Args;
use gcp_wif::{ProviderName, TokenType, url::form_urlencoded};
use serde_json::json;

use super::{
    Plan, Source,
    gcloud::{Member, Trust, or},
};
use crate::Result;

const METADATA: &str = "http://169.254.169.254";

#[derive(Args)]
pub(crate) struct Aws {
    /// The AWS account's id, for the printed commands
    #[arg(long, value_name = "ID")]
    account_id: Option<String>,
    /// The IAM role's name, for the printed commands
    #[arg(long, value_name = "NAME")]
    role: Option<String>,
}

impl Source for Aws {
    fn plan(&self, _: &ProviderName, _: &Path) -> Result<Plan> {
        let source = json!({
            "environment_id": "aws1",
            "region_url": format!("{METADATA}/latest/meta-data/placement/availability-zone"),
            "url": format!("{METADATA}/latest/meta-data/iam/security-credentials"),
            "regional_cred_verification_url": "https://sts.{region}.amazonaws.com?Action=GetCallerIdentity&Version=2011-06-15",
            "imdsv2_session_token_url": format!("{METADATA}/latest/api/token"),
        });
        let account = or(&self.account_id, "AWS_ACCOUNT_ID");
        let member = Member::Attribute {
            name: "aws_role",
            value: format!("arn:aws:sts::{account}:assumed-role/{}", or(&self.role, "AWS_ROLE_NAME")),
        };
        Ok(Plan::new(
            TokenType::Aws4Request,
            source,
            Trust { verb: "create-aws", flags: vec![("account-id", account)], member },
        ))
    }
}

#[derive(Args)]
pub(crate) struct Azure {
    /// The application ID URI in Entra ID [default: the provider's name]
    #[arg(long, value_name = "URI")]
    resource: Option<String>,
    /// The client id of a user-assigned identity
    #[arg(long, value_name = "ID")]
    client_id: Option<String>,
    /// Write our own `azure` source, which AKS workload identity needs and Google's clients cannot read
    #[arg(long)]
    aks: bool,
    /// The tenant's id, for the printed commands
    #[arg(long, value_name = "ID")]
    tenant: Option<String>,
    /// The identity's object id, for the printed commands
    #[arg(long)]
    subject: Option<String>,
}

impl Source for Azure {
    fn plan(&self, provider: &ProviderName, _: &Path) -> Result<Plan> {
        let resource = self.resource.clone().unwrap_or_else(|| format!("https:{provider}"));
        // gcloud leaves the URI's own punctuation as it is.
        let encoded = |text: &str| {
            form_urlencoded::byte_serialize(text.as_bytes())
                .collect::<String>()
                .replace("%3A", ":")
                .replace("%2F", "/")
        };
        let selector =
            self.client_id.as_deref().map(|id| format!("&client_id={}", encoded(id))).unwrap_or_default();
        let source = match self.aks {
            true => json!({"azure": {"resource": self.resource, "client_id": self.client_id}}),
            false => json!({
                "url": format!("{METADATA}/metadata/identity/oauth2/token?api-version=2018-02-01&resource={}{selector}", encoded(&resource)),
                "headers": {"Metadata": "True"},
                "format": {"type": "json", "subject_token_field_name": "access_token"},
            }),
        };
        let issuer = format!("https://sts.windows.net/{}/", or(&self.tenant, "TENANT_ID"));
        Ok(Plan::new(
            TokenType::Jwt,
            source,
            Trust::oidc(issuer, self.resource.as_deref(), or(&self.subject, "IDENTITY_OBJECT_ID")),
        ))
    }
}

#[derive(Args)]
pub(crate) struct GitHubActions {
    /// The one repository to trust, for the printed commands
    #[arg(long, value_name = "OWNER/REPO", value_parser = repository)]
    repository: Option<String>,
    /// The token's audience [default: the provider's name]
    #[arg(long)]
    audience: Option<String>,
}

impl Source for GitHubActions {
    fn plan(&self, _: &ProviderName, _: &Path) -> Result<Plan> {
        let repository = or(&self.repository, "OWNER/REPO");
        // Every repository on GitHub has this issuer, so the condition is not optional.
        let mut flags = vec![
            ("issuer-uri", "https://token.actions.githubusercontent.com".to_owned()),
            (
                "attribute-mapping",
                "google.subject=assertion.sub,attribute.repository=assertion.repository".to_owned(),
            ),
            ("attribute-condition", format!("assertion.repository==\"{repository}\"")),
        ];
        flags.extend(self.audience.clone().map(|audience| ("allowed-audiences", audience)));
        let trust = Trust {
            verb: "create-oidc",
            flags,
            member: Member::Attribute { name: "repository", value: repository },
        };
        Ok(Plan::new(TokenType::Jwt, json!({"github_actions": {"audience": self.audience}}), trust))
    }
}

/// It goes into a CEL expression.
fn repository(text: &str) -> Result<String, &'static str> {
    let is_name =
        |name: &str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    text.split_once('/')
        .filter(|(owner, name)| is_name(owner) && is_name(name))
        .map(|_| text.to_owned())
        .ok_or("write it as OWNER/REPO")
}

#[derive(Args)]
pub(crate) struct AzureDevOps {
    /// The service connection's id
    #[arg(long, value_name = "ID")]
    service_connection_id: String,
    /// The issuer that the service connection shows, for the printed commands
    #[arg(long, value_name = "URI")]
    issuer: Option<String>,
    /// The subject identifier that it shows, for the printed commands
    #[arg(long)]
    subject: Option<String>,
}

impl Source for AzureDevOps {
    fn plan(&self, _: &ProviderName, _: &Path) -> Result<Plan> {
        let trust = Trust::oidc(
            or(&self.issuer, "ISSUER_URI"),
            Some("api://AzureADTokenExchange"),
            or(&self.subject, "SUBJECT"),
        );
        Ok(Plan::new(
            TokenType::Jwt,
            json!({"azure_devops": {"service_connection_id": self.service_connection_id}}),
            trust,
        ))
    }
}
