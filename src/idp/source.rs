use std::sync::Arc;

use super::{ExternalIdp, token::TokenType};

/// A provider, with what its credential file says of it.
#[derive(Clone)]
pub(crate) struct Source {
    pub(crate) idp: Arc<dyn ExternalIdp>,
    pub(crate) declared_type: Option<TokenType>,
    /// Known to need no network and to run no program.
    pub(crate) is_offline: bool,
}
