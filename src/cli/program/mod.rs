//! Running a program so that a shell, a supervisor and a container cannot tell us from it.

#[cfg(target_os = "linux")]
mod init;
#[cfg(target_os = "linux")]
mod tether;
#[cfg(unix)]
mod unix;
#[cfg(windows)]
mod windows;

use std::process::{Command, ExitCode};

use gcp_wif::OwnedChild;
#[cfg(unix)]
pub(crate) use unix::Interrupted;
#[cfg(unix)]
use unix::{Relay, outcome};
#[cfg(windows)]
use windows::{Relay, outcome};
#[cfg(target_os = "linux")]
pub(crate) use {init::run_if_pid_1, tether::run_if_tethering};

use crate::cli::{Result, log};

/// Runs the program to its end, passing signals on, and gives its exit code.
pub(crate) async fn run(command: Command) -> Result<ExitCode> {
    let name = command.get_program().to_owned();
    let mut relay = Relay::new()?;
    // Our warnings come before the program's own output.
    log::flush();
    #[cfg(target_os = "linux")]
    let command = tether::around(command);
    let mut child = OwnedChild::spawn(command)
        .map_err(|cause| format!("cannot run {}: {cause}", name.display()))?;
    outcome(relay.wait(&mut child).await?)
}
