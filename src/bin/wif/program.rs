//! The one program that `wif exec` runs.

use std::process::{Command, ExitCode};

use crate::{Result, signals};

/// Runs the program to its end, passing signals on, and gives its exit code.
pub(crate) async fn run(command: Command) -> Result<ExitCode> {
    let name = command.get_program().display().to_string();
    let mut signals = signals::Relay::new()?;
    let mut child = tokio::process::Command::from(command)
        .spawn()
        .map_err(|cause| format!("cannot run {name}: {cause}"))?;
    Ok(signals::exit_code(signals.wait(&mut child).await?))
}
