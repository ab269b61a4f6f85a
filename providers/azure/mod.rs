//! Entra ID tokens for the identity that Azure gives a workload.

mod aks;
mod app_service;
mod arc;
mod imds;

use std::time::Duration;

use super::Result;
use crate::{Environment, Error, ExternalIdp, HttpRequest, ProviderError, SubjectRequest, SubjectToken};

/// A managed or workload identity on Azure. The environment tells the kind of host: AKS with
/// workload identity; App Service, Functions or Container Apps; an Arc-enabled server; or else a
/// VM or scale set. A host that is half set up is an error, never a reason to try the next.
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
                "object_id" | "principal_id" => azure.identity = Some(AzureIdentity::ObjectId(value)),
                "msi_res_id" | "mi_res_id" => azure.identity = Some(AzureIdentity::ResourceId(value)),
                _ => {}
            }
        }
        Self { imds_request: Some(request), ..azure }
    }

    /// The application ID URI to get a token for. The default is the Google provider's own name.
    pub fn resource(mut self, resource: impl Into<String>) -> Self {
        self.resource = Some(resource.into());
        self
    }

    /// Uses a user-assigned identity. The default is the one in `AZURE_CLIENT_ID`, as in Azure's
    /// SDKs, or else the system-assigned one.
    pub fn identity(mut self, identity: AzureIdentity) -> Self {
        self.identity = Some(identity);
        self
    }

    fn host(&self, environment: &Environment) -> Result<Host> {
        let has = |name| environment.get(name).is_some();
        let follows_file = self.imds_request.is_some();
        match () {
            () if has(aks::TOKEN_FILE) && !follows_file => Ok(Host::Aks),
            () if has("IDENTITY_ENDPOINT") && has("IDENTITY_SERVER_THUMBPRINT") => {
                Err(Error::new("this is Service Fabric, whose managed identities are not supported"))
            }
            () if has("IDENTITY_ENDPOINT") && has("IMDS_ENDPOINT") && !has("IDENTITY_HEADER") => {
                Ok(Host::Arc)
            }
            () if has("IDENTITY_ENDPOINT") => Ok(Host::AppService),
            () if has("MSI_ENDPOINT") && !follows_file => Ok(Host::OldAppService),
            () => Ok(Host::Imds),
        }
    }

    async fn fetch(&self, request: &SubjectRequest) -> Result<SubjectToken> {
        let resource = self.resource.clone().unwrap_or_else(|| request.token_audience());
        let named = request
            .environment()
            .get("AZURE_CLIENT_ID")
            .filter(|_| self.imds_request.is_none())
            .map(AzureIdentity::ClientId);
        let wanted = Wanted { resource: &resource, identity: self.identity.as_ref().or(named.as_ref()) };
        let host = self.host(request.environment())?;
        if host == Host::Imds && request.environment().get(aks::TOKEN_FILE).is_some() {
            tracing::warn!(
                r#"this pod has a workload identity, but the file asks IMDS for the node's; use "azure": {{}} as its source"#
            );
        }
        let token = match host {
            Host::Aks => aks::token(request, &wanted).await,
            Host::AppService => app_service::token(request, &wanted).await,
            Host::OldAppService => app_service::old_token(request, &wanted).await,
            Host::Arc => arc::token(request, &wanted, &arc::key_folder(request.environment())).await,
            Host::Imds => imds::token(request, &wanted, self.imds_request.as_ref()).await,
        };
        let token = token.map_err(|error| explain(error, &resource).context(host.name()))?;
        Ok(SubjectToken::jwt(token).with_origin(host.name()))
    }
}

fn explain(error: Error, resource: &str) -> Error {
    let says = |words| error.server_reason().is_some_and(|reason| reason.contains(words));
    if says("AADSTS50001") {
        error.with_fix(format_args!("register an application in the tenant with the ID URI {resource}, or set `resource` to an existing one's"))
    } else if says("Identity not found") || says("Multiple user assigned identities") {
        error.with_fix(
            "assign a managed identity to this resource, and select a user-assigned one with `client_id`",
        )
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
            Self::AppService | Self::OldAppService => "Azure App Service, Functions or Container Apps",
            Self::Arc => "Azure Arc",
            Self::Imds => "Azure IMDS",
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
        let is_new = |(_, id): &(&str, &str)| !call.url().query_pairs().any(|(_, value)| value == *id);
        self.identity
            .map(AzureIdentity::parameter)
            .filter(is_new)
            .into_iter()
            .fold(call.query("resource", self.resource), |call, (name, id)| call.query(name, id))
    }
}

impl ExternalIdp for Azure {
    async fn subject_token(&self, request: &SubjectRequest) -> Result<SubjectToken, ProviderError> {
        Ok(self.fetch(request).await?)
    }

    fn describe(&self, environment: &Environment) -> String {
        self.host(environment).map_or("an unsupported Azure host", Host::name).to_owned()
    }

    fn extra_time(&self) -> Duration {
        imds::LONGEST_UPGRADE
    }
}
