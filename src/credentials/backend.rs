//! Joins the cache to the minter: what a slot does when it needs a token.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use super::minter::Minter;
use crate::{
    Token, TokenRequest,
    cache::{Fetch, Role, Slot},
    error::Result,
    net::{Host, Operation},
};

/// What the cache's tasks share. It must not hold the cache, or they would keep it alive.
pub(super) struct Backend {
    pub(super) host: Arc<Host>,
    pub(super) minter: Minter,
    #[cfg(feature = "disk-cache")]
    pub(super) disk_cache: Option<std::path::PathBuf>,
    pub(super) fetches: AtomicU64,
    pub(super) failures: AtomicU64,
}

impl Backend {
    pub(super) fn slot(self: &Arc<Self>, request: TokenRequest) -> Arc<Slot> {
        let wanted = Arc::new(Wanted {
            #[cfg(feature = "disk-cache")]
            disk: self.disk_cache.as_deref().map(crate::cache::disk::DiskCache::new),
            backend: self.clone(),
            request,
        });
        let fetch: Fetch = Box::new(move |operation| Box::pin(wanted.clone().fetch(operation)));
        Slot::new(&self.host, Role::Final, fetch)
    }
}

/// What one slot fetches.
struct Wanted {
    backend: Arc<Backend>,
    request: TokenRequest,
    #[cfg(feature = "disk-cache")]
    disk: Option<crate::cache::disk::DiskCache>,
}

impl Wanted {
    async fn fetch(self: Arc<Self>, operation: Operation) -> Result<Token> {
        self.backend.fetches.fetch_add(1, Relaxed);
        let token =
            self.mint(&operation).await.inspect_err(|_| _ = self.backend.failures.fetch_add(1, Relaxed))?;
        Ok(self.backend.minter.finish(token))
    }

    async fn mint(&self, operation: &Operation) -> Result<Token> {
        let minter = &self.backend.minter;
        #[cfg(feature = "disk-cache")]
        if let Some(disk) = &self.disk {
            return minter.mint_shared(operation, disk, &self.request).await;
        }
        minter.mint(operation, &minter.identity, &self.request).await
    }
}
