//! PID 1 of a container inherits every orphan, and must reap them.
//!
//! Waiting for any child would steal exit statuses from those who wait for their own. So PID 1 does
//! nothing else: it leaves the verb to a second `wif`, and passes signals on to that.

use std::{
    os::unix::process::{CommandExt, ExitStatusExt},
    process::{Command, ExitCode, ExitStatus},
};

use rustix::{
    io::retry_on_intr,
    process::{Pid, WaitOptions, getpid, wait},
};

use super::{
    tether::{OURSELVES, can_start_ourselves},
    unix::{exit_code, pass_on},
};
use crate::cli::{Result, signals};

/// `None` in any other process. When this returns, the kernel ends all that is left.
pub(crate) fn run_if_pid_1() -> Option<Result<ExitCode>> {
    (getpid().is_init() && can_start_ourselves()).then(supervise)
}

fn supervise() -> Result<ExitCode> {
    let mut arrivals = signals::relayed()?;
    let mut arguments = std::env::args_os();
    let name = arguments.next().unwrap_or_default();
    let worker = Pid::from_child(&Command::new(OURSELVES).arg0(name).args(arguments).spawn()?);
    std::thread::Builder::new().spawn(move || {
        while let Some(arrival) = arrivals.blocking_recv() {
            pass_on(&arrival, Some(worker));
        }
    })?;
    loop {
        if let Some((_, status)) =
            retry_on_intr(|| wait(WaitOptions::empty()))?.filter(|(id, _)| *id == worker)
        {
            return Ok(exit_code(ExitStatus::from_raw(status.as_raw())));
        }
    }
}
