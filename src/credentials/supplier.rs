//! What a slot does when it needs the token for one request.

use std::sync::Arc;

use futures_util::future::BoxFuture;

#[cfg(feature = "disk-cache")]
use super::sharing::Sharing;
use super::{
    flow::{identity::Identity, requested::Flow},
    request::TokenRequest,
};
use crate::{
    cache::supply::{Order, Supplier},
    error::Result,
    net::operation::Operation,
};

/// What the cache's tasks hold. It must not hold the cache, or they would keep it alive.
pub(super) struct Upstream {
    pub(super) flow: Flow,
    #[cfg(feature = "disk-cache")]
    pub(super) sharing: Option<Sharing>,
}

impl Upstream {
    /// The identity whose chain holds tokens, if any does.
    pub(super) fn identity(&self) -> Identity {
        #[cfg(feature = "disk-cache")]
        if let Some(pinned) = self.sharing.as_ref().and_then(Sharing::warm_identity) {
            return pinned;
        }
        self.flow.identity.clone()
    }

    pub(super) fn forget_callers(&self) {
        self.flow.identity.forget_callers();
        #[cfg(feature = "disk-cache")]
        self.sharing.iter().for_each(Sharing::forget);
    }
}

pub(super) struct Wanted {
    pub(super) upstream: Arc<Upstream>,
    pub(super) request: TokenRequest,
}

impl Supplier for Wanted {
    fn order<'a>(&'a self, operation: &'a Operation) -> BoxFuture<'a, Result<Order<'a>>> {
        let flow = &self.upstream.flow;
        #[cfg(feature = "disk-cache")]
        if let Some(sharing) = &self.upstream.sharing {
            return Box::pin(sharing.order(operation, flow, &self.request));
        }
        Box::pin(async {
            Ok(Order::unshared(flow.token(
                operation,
                &flow.identity,
                &self.request,
            )))
        })
    }
}
