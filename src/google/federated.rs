use super::provider_name::ProviderName;
use crate::{idp::TokenType, net::ClientCertificate};

/// What later hops need to know of the identity behind a federated token.
#[derive(Clone)]
pub(crate) struct Federated {
    pub(super) provider: ProviderName,
    pub(super) token_type: TokenType,
    pub(super) subject: Option<String>,
    pub(super) certificate: Option<ClientCertificate>,
}
