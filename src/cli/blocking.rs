//! Work that may block, kept off the thread that runs servers, signals and deadlines.

use std::time::Duration;

use crate::cli::Result;

/// For files that no other deadline covers.
const PATIENCE: Duration = Duration::from_secs(30);

/// Each verb does a fixed amount of this, so it needs no bound of its own on threads.
pub(crate) async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    Ok(tokio::task::spawn_blocking(work).await?)
}

/// As [`run`], but gives up after `timeout`, which is `--timeout`.
pub(crate) async fn run_within<T: Send + 'static>(
    timeout: Option<Duration>,
    what: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    within(timeout.or(Some(PATIENCE)), what, run(work)).await
}

pub(crate) async fn within<T>(
    timeout: Option<Duration>,
    what: &str,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let Some(timeout) = timeout else {
        return work.await;
    };
    let too_late = |_| {
        format!(
            "{what} did not end within the deadline of {} s",
            timeout.as_secs_f64()
        )
    };
    tokio::time::timeout(timeout, work)
        .await
        .map_err(too_late)?
}
