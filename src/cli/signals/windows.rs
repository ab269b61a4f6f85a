use std::io;

use tokio::signal::windows::ctrl_c;

/// The console tells every process that is attached to it, so there is nothing to pass on.
pub(crate) fn listen() -> io::Result<()> {
    Ok(())
}

pub(crate) fn stop_requested() -> io::Result<impl Future<Output = ()>> {
    let mut caught = ctrl_c()?;
    Ok(async move { _ = caught.recv().await })
}
