//! Signals, on each platform. They are caught from the call on, not from the first poll, so none
//! can slip in between.

#[cfg(unix)]
pub(crate) use unix::{Relay, exit_code, stop_requested};
#[cfg(windows)]
pub(crate) use windows::{Relay, exit_code, stop_requested};

#[cfg(unix)]
mod unix {
    use std::{
        io,
        os::unix::process::ExitStatusExt,
        process::{ExitCode, ExitStatus},
        task::Poll,
    };

    use rustix::process::{Pid, Signal, getpgrp, kill_process};
    use tokio::{process::Child, signal::unix};

    pub(crate) struct Relay(Vec<(Signal, unix::Signal)>);

    impl Relay {
        pub(crate) fn new() -> io::Result<Self> {
            let wanted = [Signal::TERM, Signal::INT, Signal::HUP, Signal::QUIT, Signal::USR1, Signal::USR2];
            // Catching a signal that `nohup` set to be ignored would undo that for the child.
            let ignored = ignored_signals();
            Self::catching(wanted.into_iter().filter(|signal| ignored & (1 << (signal.as_raw() - 1)) == 0))
        }

        /// Passes signals on until the child ends.
        pub(crate) async fn wait(&mut self, child: &mut Child) -> io::Result<ExitStatus> {
            let pid = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
            loop {
                tokio::select! {
                    status = child.wait() => return status,
                    signal = self.next() => {
                        // The terminal sends these to the child too, and Terraform takes a second one as "abort".
                        if !(matches!(signal, Signal::INT | Signal::QUIT) && is_in_foreground()) {
                            pid.map(|pid| kill_process(pid, signal));
                        }
                    }
                }
            }
        }

        fn catching(signals: impl IntoIterator<Item = Signal>) -> io::Result<Self> {
            let catch =
                |signal: Signal| Ok((signal, unix::signal(unix::SignalKind::from_raw(signal.as_raw()))?));
            signals.into_iter().map(catch).collect::<io::Result<_>>().map(Self)
        }

        async fn next(&mut self) -> Signal {
            std::future::poll_fn(|context| {
                let arrived = self
                    .0
                    .iter_mut()
                    .find_map(|(signal, stream)| stream.poll_recv(context).is_ready().then_some(*signal));
                arrived.map_or(Poll::Pending, Poll::Ready)
            })
            .await
        }
    }

    pub(crate) fn stop_requested() -> io::Result<impl Future<Output = ()>> {
        let mut caught = Relay::catching([Signal::TERM, Signal::INT])?;
        Ok(async move { _ = caught.next().await })
    }

    /// As a shell reports it.
    pub(crate) fn exit_code(status: ExitStatus) -> ExitCode {
        let code = status.code().or(status.signal().map(|signal| 128 + signal));
        code.and_then(|code| u8::try_from(code).ok()).map_or(ExitCode::FAILURE, ExitCode::from)
    }

    fn is_in_foreground() -> bool {
        std::fs::File::open("/dev/tty")
            .is_ok_and(|terminal| rustix::termios::tcgetpgrp(terminal) == Ok(getpgrp()))
    }

    /// A bit for each; none where there is no `/proc`.
    fn ignored_signals() -> u64 {
        let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
        status
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok())
            .unwrap_or(0)
    }
}

#[cfg(windows)]
mod windows {
    use std::{
        io,
        process::{ExitCode, ExitStatus},
    };

    use tokio::{
        process::Child,
        signal::windows::{CtrlBreak, CtrlC, ctrl_break, ctrl_c},
    };

    /// The console tells the child itself. We only have to outlive it.
    pub(crate) struct Relay {
        _caught: (CtrlC, CtrlBreak),
    }

    impl Relay {
        pub(crate) fn new() -> io::Result<Self> {
            Ok(Self { _caught: (ctrl_c()?, ctrl_break()?) })
        }

        pub(crate) async fn wait(&mut self, child: &mut Child) -> io::Result<ExitStatus> {
            child.wait().await
        }
    }

    pub(crate) fn stop_requested() -> io::Result<impl Future<Output = ()>> {
        let mut caught = ctrl_c()?;
        Ok(async move { _ = caught.recv().await })
    }

    /// Windows has 32-bit exit codes, which `ExitCode` cannot carry.
    pub(crate) fn exit_code(status: ExitStatus) -> ExitCode {
        let code = status.code().unwrap_or(1);
        u8::try_from(code).map_or_else(|_| std::process::exit(code), ExitCode::from)
    }
}
