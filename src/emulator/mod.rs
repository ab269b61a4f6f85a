//! A cloud on loopback, for testing a provider or an application with no account anywhere.
//!
//! One port serves Google's STS, IAM Credentials and OAuth endpoint; AWS's IMDS, container agent,
//! STS and SSO; Azure's IMDS, App Service and Entra ID; an issuer for OIDC, OAuth 2.0, SAML,
//! WS-Trust, GitHub and Azure DevOps; and one protected resource.
//!
//! It checks JWT signatures, issuer, audience and times; the SigV4 signature, recomputed; SAML
//! conditions and subject confirmation; client certificates; scopes; and who may impersonate whom.
//! It does **not** check XML signatures, decrypt assertions, evaluate attribute conditions or access
//! boundaries, tell IAM roles apart, or verify signatures on calls to AWS's own STS.
//!
//! ```
//! use gcp_wif::{SubjectRequest, SubjectToken, emulator::Emulator};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let cloud = Emulator::start()?;
//! let jwt = cloud.oidc_token("build-7");
//! let idp = move |_: SubjectRequest| std::future::ready(Ok(SubjectToken::jwt(jwt.clone())));
//!
//! let credentials = cloud.credentials(idp).service_account(Emulator::SERVICE_ACCOUNT).build()?;
//! let token = credentials.access_token().await?;
//! assert_eq!(cloud.inspect(token.expose()).unwrap().subject, "build-7");
//! # Ok(()) }
//! ```

mod aws;
mod azure;
mod clock;
mod exchange;
mod files;
mod iam;
mod issuer;
mod keys;
mod message;
mod oauth;
mod pki;
mod resource;
mod server;
mod state;
mod sts;

use std::{fmt, io, net::SocketAddr, sync::Arc, time::Duration};

pub use pki::ClientPems;
use serde_json::Value;
use state::Cloud;
pub use state::{Fault, Grant, Service};

use crate::{
    credentials::{handle::Credentials, settings::builder::Builder},
    environment::Environment,
    idp::contract::ExternalIdp,
    provider_name::ProviderName,
};

/// A running emulator, on a thread of its own. It stops when dropped.
pub struct Emulator {
    cloud: Arc<Cloud>,
    _running: server::Running,
}

/// The settings of an [`Emulator`].
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct EmulatorBuilder {
    port: u16,
    tls: bool,
    token_lifetime: Option<Duration>,
}

impl EmulatorBuilder {
    /// A fixed port on 127.0.0.1. The default is any free one.
    pub fn port(mut self, port: u16) -> Self {
        self.port = port;
        self
    }

    /// Serves HTTPS, under the CA in [`Emulator::ca_certificate`].
    pub fn tls(mut self) -> Self {
        self.tls = true;
        self
    }

    /// Cuts the life of every access token and ID token to this.
    pub fn token_lifetime(mut self, lifetime: Duration) -> Self {
        self.token_lifetime = Some(lifetime);
        self
    }

    /// Starts serving. Needs no runtime.
    pub fn start(self) -> io::Result<Emulator> {
        let [main, mutual] = [self.port, 0]
            .map(|port| std::net::TcpListener::bind(SocketAddr::from(([127, 0, 0, 1], port))));
        let (main, mutual) = (main?, mutual?);
        let url = format!(
            "{}://{}",
            if self.tls { "https" } else { "http" },
            main.local_addr()?
        );
        let cloud = Arc::new(Cloud::new(
            url,
            format!("https://{}", mutual.local_addr()?),
            self.token_lifetime,
        )?);
        let tls = |demand_certificate| cloud.pki.acceptor(demand_certificate).map(Some);
        let ports = [
            (main, if self.tls { tls(false)? } else { None }),
            (mutual, tls(true)?),
        ];
        Ok(Emulator {
            _running: server::start(cloud.clone(), ports)?,
            cloud,
        })
    }
}

impl Emulator {
    /// The account that, at the start, [`EVERYONE`](Self::EVERYONE) may impersonate.
    pub const SERVICE_ACCOUNT: &str = state::SERVICE_ACCOUNT;
    /// As a member: every federated identity and user, but no service account.
    pub const EVERYONE: &str = state::EVERYONE;

    /// Starts one with plain HTTP on a free port.
    pub fn start() -> io::Result<Self> {
        Self::builder().start()
    }

    /// Starts on other settings.
    pub fn builder() -> EmulatorBuilder {
        EmulatorBuilder::default()
    }

    /// The base of every service, with no final slash.
    pub fn url(&self) -> &str {
        &self.cloud.url
    }

    /// The same services on a port whose TLS handshake demands a client certificate.
    pub fn mutual_tls_url(&self) -> &str {
        &self.cloud.mutual_tls_url
    }

    /// The protected resource. It takes access tokens, and ID tokens and self-signed JWTs with
    /// this URL as their audience, and answers with what the token stands for.
    pub fn resource_url(&self) -> String {
        self.cloud.resource_url()
    }

    /// The one workload identity provider. It takes every type of subject token.
    pub fn provider(&self) -> ProviderName {
        ProviderName::unchecked(state::PROVIDER)
    }

    /// The one workforce provider.
    pub fn workforce_provider(&self) -> ProviderName {
        ProviderName::unchecked(state::WORKFORCE_PROVIDER)
    }

    /// The variables that point every default address at the emulator, and no others.
    pub fn environment(&self) -> Environment {
        let bases = [
            "WIF_IAM_ENDPOINT",
            "AWS_EC2_METADATA_SERVICE_ENDPOINT",
            "AWS_ENDPOINT_URL",
            "AWS_ENDPOINT_URL_STS",
            "AZURE_POD_IDENTITY_AUTHORITY_HOST",
            "AZURE_AUTHORITY_HOST",
        ];
        bases
            .into_iter()
            .map(|name| (name, self.url().to_owned()))
            .chain([("WIF_OAUTH_TOKEN_URL", format!("{}/token", self.url()))])
            .collect()
    }

    /// Starts on credentials that exchange `idp`'s tokens here.
    pub fn credentials(&self, idp: impl ExternalIdp) -> Builder {
        self.connect(Credentials::builder(self.provider(), idp))
    }

    /// Points any credentials here: STS's address, the [`environment`](Self::environment) and the
    /// CA. Other addresses in a credential file still win.
    pub fn connect(&self, builder: Builder) -> Builder {
        builder
            .sts_url(format!("{}/v1/token", self.url()))
            .environment(self.environment())
            .root_certificates(self.ca_certificate())
    }

    /// The CA of the server's certificate and of client certificates, as PEM.
    pub fn ca_certificate(&self) -> &str {
        &self.cloud.pki.ca_pem
    }

    /// A new client certificate that STS takes as `common_name`.
    pub fn client_certificate(&self, common_name: &str) -> io::Result<ClientPems> {
        self.cloud.pki.client(common_name)
    }

    /// A JWT that STS takes as `subject`, for an hour.
    pub fn oidc_token(&self, subject: &str) -> String {
        self.cloud.oidc_token(subject, &state::token_audience())
    }

    /// A JWT from the built-in issuer, with `claims` written over those of a valid one.
    pub fn oidc_token_with(&self, claims: &Value) -> String {
        self.cloud.oidc_token_with(claims)
    }

    /// A SAML response, as XML, that STS takes as `subject` for an hour.
    pub fn saml_response(&self, subject: &str) -> String {
        issuer::saml_response(subject)
    }

    /// Makes STS take the JWTs of your own issuer, given its RS256 or ES256 keys as a JWK set.
    pub fn trust_issuer(&self, issuer: &str, jwks: &Value) -> io::Result<()> {
        self.cloud
            .state()
            .issuers
            .insert(issuer.to_owned(), keys::from_jwks(jwks)?);
        Ok(())
    }

    /// Lets `member`, a subject or an account's email, impersonate `account`.
    pub fn allow(&self, member: &str, account: &str) {
        self.cloud
            .state()
            .bindings
            .insert((member.to_owned(), account.to_owned()));
    }

    /// Takes back an [`allow`](Self::allow).
    pub fn revoke(&self, member: &str, account: &str) {
        self.cloud
            .state()
            .bindings
            .remove(&(member.to_owned(), account.to_owned()));
    }

    /// Queues a fault. Each one spoils one request to that service, in order.
    pub fn inject(&self, service: Service, fault: Fault) {
        self.cloud
            .state()
            .faults
            .entry(service)
            .or_default()
            .push_back(fault);
    }

    /// How many requests a service has had, spoilt ones included.
    pub fn calls(&self, service: Service) -> usize {
        self.cloud.state().calls.get(&service).copied().unwrap_or(0)
    }

    /// What an access token, ID token or self-signed JWT stands for, if it is valid now.
    pub fn inspect(&self, token: &str) -> Option<Grant> {
        resource::inspect(&self.cloud, token)
    }
}

impl fmt::Debug for Emulator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Emulator")
            .field("url", &self.url())
            .finish_non_exhaustive()
    }
}
