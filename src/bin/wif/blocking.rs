//! Work that may block, kept off the thread that runs servers, signals and deadlines.

use std::time::Duration;

use crate::Result;

pub(crate) async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    Ok(tokio::task::spawn_blocking(work).await?)
}

/// With no `timeout` it waits for good: a pipe's writer may be asking for a password.
pub(crate) async fn within<T>(
    timeout: Option<Duration>,
    what: &str,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let Some(timeout) = timeout else { return work.await };
    let too_late = |_| format!("{what} did not end within the deadline of {} s", timeout.as_secs_f64());
    tokio::time::timeout(timeout, work).await.map_err(too_late)?
}
