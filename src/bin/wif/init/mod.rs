//! `wif init`: a credential file for any source, and the commands for the Google side.

mod cloud;
mod gcloud;
mod issuers;

use std::path::{Path, PathBuf};

use clap::{ArgGroup, Args, Subcommand};
use gcloud::Trust;
use gcp_wif::{Builder, Environment, ProviderName, TokenType};
use serde_json::{Value, json};

use crate::{
    Result,
    folders::{Profile, write_all_private},
    terminal::{note, print, quoted},
};

pub(crate) const EXAMPLES: &str = "Examples:
  wif init aws --project-number 123456789012 --pool jobs --provider aws \\
      --service-account job@example-project.iam.gserviceaccount.com --profile prod
  wif init file /run/secrets/token --issuer https://idp.example \\
      --project-number 123456789012 --pool jobs --provider idp --cred-file federation.json";

#[derive(Subcommand)]
pub(crate) enum Init {
    /// EC2, Lambda, ECS, Fargate, EKS, or an AWS profile
    Aws(For<cloud::Aws>),
    /// An Azure VM, App Service, Functions, Container Apps, Arc or AKS
    Azure(For<cloud::Azure>),
    /// A GitHub Actions job
    GithubActions(For<cloud::GitHubActions>),
    /// An Azure Pipelines job
    AzureDevops(For<cloud::AzureDevOps>),
    /// A token in a file, as on Kubernetes
    File(For<issuers::File>),
    /// A token from a URL
    Url(For<issuers::Url>),
    /// A token in an environment variable, as on GitLab
    Env(For<issuers::Variable>),
    /// A token from a program
    Executable(For<issuers::Executable>),
    /// OAuth 2.0 client credentials: Keycloak, Okta, Entra ID, AD FS
    Oauth2(For<issuers::OAuth2>),
    /// SAML from AD FS, by WS-Trust
    WsTrust(For<issuers::WsTrust>),
    /// An X.509 client certificate
    X509(For<issuers::X509>),
}

#[derive(Args)]
pub(crate) struct For<S: Source> {
    #[command(flatten)]
    source: S,
    #[command(flatten)]
    target: Target,
}

#[derive(Args)]
#[command(next_help_heading = "Google side and output", group = ArgGroup::new("output").args(["cred_file", "profile"]).required(true))]
struct Target {
    /// The number, not the id, of the project that holds the pool
    #[arg(long, value_name = "NUMBER", value_parser = project_number)]
    project_number: u64,
    /// The workload identity pool's id
    #[arg(long, value_name = "ID")]
    pool: String,
    /// The provider's id
    #[arg(long, value_name = "ID")]
    provider: String,
    /// The account to impersonate [default: use the federated identity itself]
    #[arg(long, value_name = "EMAIL")]
    service_account: Option<String>,
    /// How long the account's tokens last
    #[arg(long, value_name = "SECONDS", requires = "service_account", value_parser = clap::value_parser!(u64).range(600..=43_200))]
    lifetime: Option<u64>,
    /// The file to write
    #[arg(long, value_name = "FILE")]
    cred_file: Option<PathBuf>,
    /// The profile to write
    #[arg(long, value_name = "NAME")]
    profile: Option<Profile>,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
}

pub(crate) trait Source: Args {
    fn plan(&self, provider: &ProviderName, destination: &Path) -> Result<Plan>;
}

/// What one source needs on both sides.
pub(crate) struct Plan {
    token_type: TokenType,
    source: Value,
    trust: Trust,
    /// Another file that the source refers to.
    companion: Option<(PathBuf, Value)>,
}

impl Plan {
    fn new(token_type: TokenType, source: Value, trust: Trust) -> Self {
        Self { token_type, source: without_nulls(source), trust, companion: None }
    }
}

impl Init {
    pub(crate) fn run(&self) -> Result {
        match self {
            Self::Aws(init) => init.run(),
            Self::Azure(init) => init.run(),
            Self::GithubActions(init) => init.run(),
            Self::AzureDevops(init) => init.run(),
            Self::File(init) => init.run(),
            Self::Url(init) => init.run(),
            Self::Env(init) => init.run(),
            Self::Executable(init) => init.run(),
            Self::Oauth2(init) => init.run(),
            Self::WsTrust(init) => init.run(),
            Self::X509(init) => init.run(),
        }
    }
}

impl<S: Source> For<S> {
    fn run(&self) -> Result {
        let target = &self.target;
        let provider = ProviderName::new(target.project_number, &target.pool, &target.provider)?;
        let (path, flag) = match (&target.profile, &target.cred_file) {
            (Some(profile), _) => (profile.path()?, format!("--profile {}", profile.name())),
            (None, Some(path)) => {
                (std::path::absolute(path)?, format!("--cred-file {}", quoted(&path.to_string_lossy())))
            }
            (None, None) => return Err("pass --cred-file or --profile".into()),
        };
        let plan = self.source.plan(&provider, &path)?;
        // The reader is the one judge of what is valid. It also tidies the account's name.
        let draft = Builder::from_json(target.file(&provider, &plan, None).to_string())
            .environment(Environment::empty());
        let draft = target.service_account.iter().fold(draft, Builder::service_account).build()?;
        let account = draft.service_account();

        let files: Vec<_> = plan
            .companion
            .clone()
            .into_iter()
            .chain([(path, target.file(&provider, &plan, account))])
            .map(|(path, content)| (path, format!("{content:#}")))
            .collect();
        write_all_private(&files, target.force)?;
        for (path, _) in &files {
            note(format_args!("Wrote {}", path.display()));
        }
        note(format_args!(
            "Fill in any WORDS_IN_CAPITALS below and run the commands once. Then: wif doctor {flag}\n"
        ));
        print(gcloud::commands(target, account, &plan.trust))
    }
}

impl Target {
    /// The fields that gcloud writes, in its order.
    fn file(&self, provider: &ProviderName, plan: &Plan, account: Option<&str>) -> Value {
        let domain =
            if plan.token_type == TokenType::Mtls { "mtls.googleapis.com" } else { "googleapis.com" };
        without_nulls(json!({
            "universe_domain": "googleapis.com",
            "type": "external_account",
            "audience": provider.as_str(),
            "subject_token_type": plan.token_type.urn(),
            "token_url": format!("https://sts.{domain}/v1/token"),
            "credential_source": plan.source,
            "service_account_impersonation_url": account.map(|email| format!("https://iamcredentials.{domain}/v1/projects/-/serviceAccounts/{email}:generateAccessToken")),
            "service_account_impersonation": self.lifetime.map(|seconds| json!({"token_lifetime_seconds": seconds})),
            "token_info_url": account.is_none().then(|| format!("https://sts.{domain}/v1/introspect")),
        }))
    }
}

fn without_nulls(value: Value) -> Value {
    match value {
        Value::Object(fields) => fields
            .into_iter()
            .filter(|(_, value)| !value.is_null())
            .map(|(name, value)| (name, without_nulls(value)))
            .collect(),
        other => other,
    }
}

fn project_number(text: &str) -> Result<u64, &'static str> {
    text.parse().map_err(|_| "this takes the project number; find it with: gcloud projects describe PROJECT_ID --format='value(projectNumber)'")
}
