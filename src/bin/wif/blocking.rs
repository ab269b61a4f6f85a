//! Work that may block, kept off the thread that runs servers, signals and deadlines.

use std::time::Duration;

use gcp_wif::{Builder, Credentials};

use crate::Result;

pub(crate) async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    Ok(tokio::task::spawn_blocking(work).await?)
}

/// The inner result is the library's verdict on the credential file.
pub(crate) async fn build(builder: Builder) -> Result<Result<Credentials, gcp_wif::Error>> {
    run(|| builder.build()).await
}

pub(crate) async fn within<T>(
    timeout: Option<Duration>,
    what: &str,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let Some(timeout) = timeout else { return work.await };
    let too_late = |_| format!("{what} did not end within the deadline of {} s", timeout.as_secs_f64());
    tokio::time::timeout(timeout, work).await.map_err(too_late)?
}
