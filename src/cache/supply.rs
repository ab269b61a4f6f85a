//! Where a slot's next token comes from: the disk if another process has left one, else a supplier.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use futures_util::future::BoxFuture;
use tokio::{sync::Semaphore, time::timeout_at};

use super::lease::Lease;
use crate::{
    error::{Result, Stage},
    net::operation::{Host, Operation},
    token::Token,
};

/// Bounds the requests that callers can cause at once by inventing audiences and scopes. A fetch
/// holds its turn, not a caller: callers come and go, and the fetch goes on.
const MOST_FETCHES: usize = 32;

/// Knows how to get one kind of token.
pub(crate) trait Supplier: Send + Sync {
    fn order<'a>(&'a self, operation: &'a Operation) -> BoxFuture<'a, Result<Order<'a>>>;
}

pub(crate) struct Order<'a> {
    /// Does nothing unless it is awaited.
    pub(crate) fetch: BoxFuture<'a, Result<Token>>,
    /// Where other processes keep the token that `fetch` would give.
    #[cfg(feature = "disk-cache")]
    pub(crate) shared: Option<super::disk::Entry>,
}

impl<'a> Order<'a> {
    pub(crate) fn unshared(fetch: impl Future<Output = Result<Token>> + Send + 'a) -> Self {
        Self {
            fetch: Box::pin(fetch),
            #[cfg(feature = "disk-cache")]
            shared: None,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    /// The default access token. No flood of other requests can hold up its renewal.
    Default,
    /// Any other token that users wait for.
    Requested,
    /// Only another fetch needs it, and that already runs in the background. It has no timer.
    Intermediate,
}

/// What the slots of one set of credentials have in common.
pub(crate) struct Commons {
    pub(crate) host: Arc<Host>,
    pub(crate) serves_google_clients: AtomicBool,
    pub(crate) fetches: AtomicU64,
    pub(crate) failures: AtomicU64,
    turns: Semaphore,
}

impl Commons {
    pub(crate) fn new(host: Host) -> Arc<Self> {
        Arc::new(Self {
            host: host.into(),
            serves_google_clients: false.into(),
            fetches: 0.into(),
            failures: 0.into(),
            turns: Semaphore::new(MOST_FETCHES),
        })
    }
}

/// One slot's search for its next token.
pub(super) struct Search {
    pub(super) supplier: Arc<dyn Supplier>,
    pub(super) commons: Arc<Commons>,
    pub(super) role: Role,
    pub(super) operation: Operation,
    /// The slot asks only to renew or replace this one, so it is no answer.
    #[cfg_attr(not(feature = "disk-cache"), expect(dead_code))]
    pub(super) previous: Option<Token>,
}

impl Search {
    /// `stand_in` is given a token to serve meanwhile, if one turns up that is due but still valid.
    pub(super) async fn run(&self, stand_in: impl Fn(Lease) + Sync) -> Result<Lease> {
        let _turn = match self.role {
            Role::Requested => {
                let waiting = timeout_at(self.operation.deadline, self.commons.turns.acquire());
                Some(
                    waiting
                        .await
                        .map_err(|_| self.operation.out_of_time().at(Stage::Cache))?,
                )
            }
            Role::Default | Role::Intermediate => None,
        };
        let is_counted = u64::from(self.role != Role::Intermediate);
        self.commons.fetches.fetch_add(is_counted, Relaxed);
        let lease = self.through_layers(stand_in).await;
        lease.inspect_err(|_| _ = self.commons.failures.fetch_add(is_counted, Relaxed))
    }

    #[cfg_attr(not(feature = "disk-cache"), expect(unused_variables))]
    async fn through_layers(&self, stand_in: impl Fn(Lease) + Sync) -> Result<Lease> {
        let order = self.supplier.order(&self.operation).await?;
        let fetch = async {
            let fetched = order.fetch.await;
            fetched.map(|token| Lease::begin(token, self.operation.host.time.now()))
        };
        #[cfg(feature = "disk-cache")]
        if let Some(entry) = &order.shared {
            let adopt = |stored: Lease| {
                let is_previous = self
                    .previous
                    .as_ref()
                    .is_some_and(|last| last.expose() == stored.token.expose());
                (!is_previous).then(|| self.scheduled(stored))
            };
            return Ok(self.scheduled(
                entry
                    .get_or_fetch(&self.operation, adopt, stand_in, fetch)
                    .await?,
            ));
        }
        Ok(self.scheduled(fetch.await?))
    }

    fn scheduled(&self, lease: Lease) -> Lease {
        if self.role != Role::Intermediate && self.commons.serves_google_clients.load(Relaxed) {
            return lease.for_google_clients(self.operation.host.time.now());
        }
        lease
    }
}
