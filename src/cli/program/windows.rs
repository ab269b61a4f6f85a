use std::{
    io,
    process::{ExitCode, ExitStatus},
};

use gcp_wif::OwnedChild;
use tokio::signal::windows::{CtrlBreak, CtrlC, ctrl_break, ctrl_c};

use crate::cli::Result;

/// The console tells the child itself. We only have to outlive it.
pub(super) struct Relay {
    _caught: (CtrlC, CtrlBreak),
}

impl Relay {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self {
            _caught: (ctrl_c()?, ctrl_break()?),
        })
    }

    pub(super) async fn wait(&mut self, child: &mut OwnedChild) -> io::Result<ExitStatus> {
        child.wait().await
    }
}

/// Windows has 32-bit exit codes, which `ExitCode` cannot carry.
pub(super) fn outcome(status: ExitStatus) -> Result<ExitCode> {
    let code = status.code().unwrap_or(1);
    Ok(u8::try_from(code).map_or_else(|_| std::process::exit(code), ExitCode::from))
}
