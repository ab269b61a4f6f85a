//! Entra ID tokens for the identity that Azure gives a workload.

mod aks;
mod app_service;
mod arc;
mod imds;

use std::time::Duration;

use super::Result;
use crate::{
    Environment, Error, ExternalIdp, HttpRequest, JsonObject, ProviderError, Source,
    SubjectRequest, SubjectToken, TokenType,
};

/// A managed or workload identity on Azure. The environment tells the kind of host: AKS with
/// workload identity; App Service, Functions, Container Apps or Automation; Azure ML; an
/// Arc-enabled server, also known by its agent; or else a VM or scale set. A host that is half set
/// up is an error, never a reason to try the next.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Azure {
    resource: Option<String>,
    identity: Option<AzureIdentity>,
    imds_request: Option<HttpRequest>,
}

/// Selects a user-assigned identity.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum AzureIdentity {
    /// By its client (application) id.
    ClientId(String),
    /// By its object (principal) id.
    ObjectId(String),
    /// By its Azure resource id.
    ResourceId(String),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Host {
    Aks,
    AppService,
    OldAppService,
    Arc,
    Imds,
    /// No variable tells which: a service on an Arc server often has none.
    ArcOrImds,
}

/// The token that every kind of host is asked for.
struct Wanted<'a> {
    resource: &'a str,
    identity: Option<&'a AzureIdentity>,
}

impl Azure {
    /// Takes the request of a gcloud `--azure` file, with its resource and identity. It is sent as
    /// it is, except on hosts that set `IDENTITY_ENDPOINT`, which have no IMDS.
    pub fn from_imds_request(request: HttpRequest) -> Self {
        let mut azure = Self::default();
        for (name, value) in request.url().query_pairs().into_owned() {
            match name.as_str() {
                "resource" => azure.resource = Some(value),
                "client_id" => azure.identity = Some(AzureIdentity::ClientId(value)),
                "object_id" | "principal_id" => {
                    azure.identity = Some(AzureIdentity::ObjectId(value))
                }
                "msi_res_id" | "mi_res_id" => {
                    azure.identity = Some(AzureIdentity::ResourceId(value))
                }
                _ => {}
            }
        }
        Self {
            imds_request: Some(request),
            ..azure
        }
    }

    /// The application ID URI to get a token for, such as `api://APP_ID`. The default is the Google
    /// provider's own name, as in gcloud, but by default a tenant lets no new application take that.
    pub fn resource(mut self, resource: impl Into<String>) -> Self {
        self.resource = Some(resource.into());
        self
    }

    /// Uses a user-assigned identity. The default is the one in `AZURE_CLIENT_ID`, as in Azure's
    /// SDKs, or else the host's own.
    pub fn identity(mut self, identity: AzureIdentity) -> Self {
        self.identity = Some(identity);
        self
    }

    /// MSAL's order, after AKS, which MSAL leaves to its callers.
    fn host(&self, environment: &Environment) -> Result<Host> {
        let has = |name| environment.get(name).is_some();
        let follows_file = self.imds_request.is_some();
        let has_old_protocol = has("MSI_ENDPOINT") && !follows_file;
        if has(aks::TOKEN_FILE) && !follows_file {
            return Ok(Host::Aks);
        }
        if has("IDENTITY_ENDPOINT") && has("IDENTITY_SERVER_THUMBPRINT") {
            return Err(Error::new(
                "this is Service Fabric, whose managed identities are not supported",
            ));
        }
        let hosts = [
            (
                has("IDENTITY_ENDPOINT") && has("IDENTITY_HEADER"),
                Host::AppService,
            ),
            (has_old_protocol && has("MSI_SECRET"), Host::OldAppService),
            (has("IDENTITY_ENDPOINT") && has("IMDS_ENDPOINT"), Host::Arc),
            // These two are half set up, and will say so.
            (has("IDENTITY_ENDPOINT"), Host::AppService),
            (has_old_protocol, Host::OldAppService),
            (
                imds::is_replaced(environment, self.imds_request.as_ref()),
                Host::Imds,
            ),
        ];
        Ok(hosts
            .into_iter()
            .find_map(|(fits, host)| fits.then_some(host))
            .unwrap_or(Host::ArcOrImds))
    }

    async fn fetch(&self, request: &SubjectRequest, agent: &arc::Agent) -> Result<SubjectToken> {
        let resource = self
            .resource
            .clone()
            .unwrap_or_else(|| request.token_audience());
        let named = request
            .environment()
            .get("AZURE_CLIENT_ID")
            .filter(|_| self.imds_request.is_none())
            .map(AzureIdentity::ClientId);
        let wanted = Wanted {
            resource: &resource,
            identity: self.identity.as_ref().or(named.as_ref()),
        };
        let host = match self.host(request.environment())? {
            Host::ArcOrImds if agent.is_installed(request).await? => Host::Arc,
            Host::ArcOrImds => Host::Imds,
            known => known,
        };
        if host == Host::Imds && request.environment().get(aks::TOKEN_FILE).is_some() {
            tracing::warn!(
                r#"this pod has a workload identity, but the file asks IMDS for the node's; use "azure": {{}} as its source"#
            );
        }
        let token = match host {
            Host::Aks => aks::token(request, &wanted).await,
            Host::AppService => app_service::token(request, &wanted).await,
            Host::OldAppService => app_service::old_token(request, &wanted).await,
            Host::Arc => agent.token(request, &wanted).await,
            Host::Imds | Host::ArcOrImds => {
                imds::token(request, &wanted, self.imds_request.as_ref()).await
            }
        };
        let token = token.map_err(|error| explain(error, &resource).context(host.name()))?;
        Ok(SubjectToken::jwt(token).with_origin(host.name()))
    }
}

fn explain(error: Error, resource: &str) -> Error {
    let says = |words| {
        error
            .server_reason()
            .is_some_and(|reason| reason.contains(words))
    };
    if says("AADSTS50001:") || says("AADSTS500011") {
        error
            .with_evidence(format_args!("no application in the tenant has the ID URI {resource}"))
            .with_fix("register an application with the ID URI api://APP_ID; set `resource` to that, and add it to the Google provider's allowed audiences")
    } else if says("Multiple user assigned identities") {
        error.with_fix("select one of them with `client_id`")
    } else if says("Identity not found") {
        error.with_fix("assign a managed identity to this resource; if you select one, check that it is the one assigned")
    } else if says("AADSTS70021") {
        error.with_fix("add a federated credential to the identity for this cluster's issuer and this pod's service account")
    } else {
        error
    }
}

impl Host {
    fn name(self) -> &'static str {
        match self {
            Self::Aks => "AKS workload identity",
            Self::AppService => "Azure App Service, Functions, Container Apps or Automation",
            Self::OldAppService => "Azure ML, or App Service's 2017 protocol",
            Self::Arc => "Azure Arc",
            Self::Imds => "Azure IMDS",
            Self::ArcOrImds => "Azure IMDS, or Azure Arc if its agent is installed",
        }
    }
}

impl AzureIdentity {
    /// IMDS's name for the selector, and its value.
    fn parameter(&self) -> (&'static str, &str) {
        match self {
            Self::ClientId(id) => ("client_id", id),
            Self::ObjectId(id) => ("object_id", id),
            Self::ResourceId(id) => ("msi_res_id", id),
        }
    }
}

impl Wanted<'_> {
    /// Adds the resource, and the selector under IMDS's name for it.
    fn add_to(&self, call: HttpRequest) -> HttpRequest {
        // A file's URL may have it already, under another name.
        let is_new =
            |(_, id): &(&str, &str)| !call.url().query_pairs().any(|(_, value)| value == *id);
        self.identity
            .map(AzureIdentity::parameter)
            .filter(is_new)
            .into_iter()
            .fold(call.query("resource", self.resource), |call, (name, id)| {
                call.query(name, id)
            })
    }
}

pub(super) fn source() -> Source {
    let read = |settings: &JsonObject| {
        let identity = match settings.at_most_one_of(&["client_id", "object_id", "msi_res_id"])? {
            Some(name @ "client_id") => {
                Some(AzureIdentity::ClientId(settings.required_text(name)?))
            }
            Some(name @ "object_id") => {
                Some(AzureIdentity::ObjectId(settings.required_text(name)?))
            }
            Some(name) => Some(AzureIdentity::ResourceId(settings.required_text(name)?)),
            None => None,
        };
        Ok(Azure {
            identity,
            resource: settings.text("resource")?,
            imds_request: None,
        })
    };
    Source::new("azure", read).gives([TokenType::Jwt])
}

impl ExternalIdp for Azure {
    async fn subject_token(&self, request: &SubjectRequest) -> Result<SubjectToken, ProviderError> {
        Ok(self
            .fetch(request, &arc::Agent::of_this_system(request.environment()))
            .await?)
    }

    fn describe(&self, environment: &Environment) -> String {
        self.host(environment)
            .map_or("an unsupported Azure host", Host::name)
            .to_owned()
    }

    fn extra_time(&self) -> Duration {
        imds::LONGEST_UPGRADE
    }
}
