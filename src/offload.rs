//! The one home of blocking work: files, DNS, and calls into native libraries.
//!
//! Such work can hang for good, as on a dead mount, and a thread cannot be cancelled. So the number
//! of threads is bounded, and one resource cannot take them all. They are our own and not Tokio's,
//! because a runtime that is dropped waits for its own.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, PoisonError, Weak, mpsc},
    time::Duration,
};

use tokio::sync::{Semaphore, oneshot};

use crate::error::{Error, Persistence, Result};

const MOST_THREADS: usize = 32;
const MOST_PER_RESOURCE: usize = 4;

static THREADS: Semaphore = Semaphore::const_new(MOST_THREADS);
static RESOURCES: Mutex<BTreeMap<String, Weak<Semaphore>>> = Mutex::new(BTreeMap::new());

/// Runs `work` once it has its turn. A caller that gives up leaves the queue, but work that has
/// started keeps its turn until it ends.
pub(crate) async fn run<T: Send + 'static>(
    resource: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    let turn = (
        turns_at(resource).acquire_owned().await,
        THREADS.acquire().await,
    );
    let (sender, outcome) = oneshot::channel();
    spawn(move || {
        sender.send(work()).ok();
        drop(turn);
    })?;
    outcome.await.map_err(|_| panicked())
}

/// For code that may itself block, but not for ever. `None` if `limit` passes first.
pub(crate) fn run_within<T: Send + 'static>(
    limit: Duration,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<Option<T>> {
    let turn = THREADS.try_acquire().map_err(|_| {
        Error::new(format_args!(
            "{MOST_THREADS} earlier reads have not ended, as on a mount that hangs"
        ))
        .with_persistence(Persistence::Retried)
    })?;
    let (sender, outcome) = mpsc::channel();
    spawn(move || {
        sender.send(work()).ok();
        drop(turn);
    })?;
    match outcome.recv_timeout(limit) {
        Ok(result) => Ok(Some(result)),
        Err(mpsc::RecvTimeoutError::Timeout) => Ok(None),
        Err(mpsc::RecvTimeoutError::Disconnected) => Err(panicked()),
    }
}

fn turns_at(resource: &str) -> Arc<Semaphore> {
    let mut resources = RESOURCES.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some(turns) = resources.get(resource).and_then(Weak::upgrade) {
        return turns;
    }
    resources.retain(|_, turns| turns.strong_count() > 0);
    let turns = Arc::new(Semaphore::new(MOST_PER_RESOURCE));
    resources.insert(resource.to_owned(), Arc::downgrade(&turns));
    turns
}

fn spawn(work: impl FnOnce() + Send + 'static) -> Result<()> {
    let started = std::thread::Builder::new()
        .name("gcp-wif-io".to_owned())
        .spawn(work);
    started.map(drop).map_err(|cause| {
        Error::new(format_args!("cannot start a thread: {cause}"))
            .with_persistence(Persistence::Transient)
    })
}

fn panicked() -> Error {
    Error::new("blocking work panicked")
}
