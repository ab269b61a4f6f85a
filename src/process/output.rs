//! Running a program for what it prints.

use std::{
    io,
    process::{Command, ExitStatus, Stdio},
    time::Duration,
};

use tokio::{io::AsyncReadExt, runtime::Handle};
use zeroize::Zeroizing;

use super::{child::OwnedChild, system::capture_output};
use crate::{
    error::{Error, Persistence, Result},
    input::limit::SIZE_LIMIT,
    offload,
    secret::Secret,
};

/// A daemon that the program started may keep its output open for good.
const DRAIN: Duration = Duration::from_millis(250);

/// What a program left: see [`SubjectRequest::run`](crate::SubjectRequest::run).
#[derive(Debug)]
#[non_exhaustive]
pub struct ProgramOutput {
    /// How it ended.
    pub status: ExitStatus,
    /// What it printed, decoded as [`Secret::decode`] does.
    pub stdout: Secret,
}

/// Dropping the future ends the program. Its standard error is discarded, since we cannot tell
/// what in it is secret.
pub(crate) async fn output(mut command: Command) -> Result<ProgramOutput> {
    command.stdin(Stdio::null()).stderr(Stdio::null());
    let (program, runtime) = (
        command.get_program().to_string_lossy().into_owned(),
        Handle::current(),
    );
    // Starting a program reads it, and its folder may be on a mount that hangs.
    let start = move || {
        let _context = runtime.enter();
        let stdout = capture_output(&mut command)?;
        Ok((OwnedChild::spawn_helper(command)?, stdout))
    };
    let (mut child, stdout) = offload::run(&program, start).await?.map_err(cannot_run)?;

    let mut stdout = stdout.take(SIZE_LIMIT as u64 + 1);
    let mut printed = Zeroizing::new(Vec::with_capacity(16 << 10));
    let exited = async {
        child.wait().await?;
        tokio::time::sleep(DRAIN).await;
        Ok(0)
    };
    tokio::select! {
        biased;
        read = stdout.read_to_end(&mut printed) => read,
        exited = exited => exited,
    }
    .map_err(cannot_run)?;
    // Before waiting: a program that is past the limit may never end.
    let stdout = Secret::decode(&printed).map_err(|error| error.context("its output"))?;
    Ok(ProgramOutput {
        status: child.wait().await.map_err(cannot_run)?,
        stdout,
    })
}

fn cannot_run(cause: io::Error) -> Error {
    let error = Error::new(format_args!("it cannot be run: {cause}"));
    match cause.kind() {
        // It is being replaced, or the machine is short of processes or memory.
        io::ErrorKind::ExecutableFileBusy
        | io::ErrorKind::WouldBlock
        | io::ErrorKind::OutOfMemory => error.with_persistence(Persistence::Transient),
        _ => error,
    }
}
