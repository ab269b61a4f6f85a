use crate::{
    Environment, ExternalIdp, HttpRequest, ProviderError, SubjectRequest, SubjectToken, providers::required,
};

const URL: &str = "SYSTEM_OIDCREQUESTURI";

/// The OIDC token of an Azure Pipelines service connection. The step must have
/// `SYSTEM_ACCESSTOKEN` in its environment.
#[derive(Clone, Debug)]
pub struct AzureDevOps {
    service_connection_id: String,
}

impl AzureDevOps {
    /// Takes the id of a service connection that uses workload identity federation.
    pub fn new(service_connection_id: impl Into<String>) -> Self {
        Self { service_connection_id: service_connection_id.into() }
    }
}

impl ExternalIdp for AzureDevOps {
    async fn subject_token(&self, request: &SubjectRequest) -> Result<SubjectToken, ProviderError> {
        let environment = request.environment();
        let url = required(environment, URL)
            .map_err(|error| error.with_fix("run this in an Azure Pipelines job"))?;
        let bearer = required(environment, "SYSTEM_ACCESSTOKEN").map_err(|error| {
            error.with_fix("add `env: SYSTEM_ACCESSTOKEN: $(System.AccessToken)` to the step")
        })?;
        let call = HttpRequest::post(&url)
            .and_then(HttpRequest::require_https)
            .map_err(|error| error.context(URL))?
            .query("api-version", "7.1")
            .query("serviceConnectionId", &self.service_connection_id)
            .bearer(&bearer.into())?
            // Otherwise a bad token gets a redirect to a sign-in page.
            .header("x-tfs-fedauthredirect", "Suppress")?
            .body("application/json", "")?;
        let token = request.send(&call).await?.json(|reply| reply.secret("oidcToken"))?;
        Ok(SubjectToken::jwt(token).with_origin(self.describe(environment)))
    }

    fn describe(&self, _: &Environment) -> String {
        format!("the Azure DevOps service connection {}", self.service_connection_id)
    }
}
