//! Finding and ending all that a child has started.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io,
    os::unix::process::CommandExt,
    process::{Command, ExitStatus},
};

use rustix::{
    io::Errno,
    process::{Pid, Signal, kill_process, kill_process_group},
};
use tokio::{net::unix::pipe::Receiver, process::Child};

/// How a child's own children are found.
pub(super) enum Family {
    /// It leads a process group, which also holds those whose parents have ended.
    Group,
    /// It shares our group, so they are found by their parents.
    Descendants,
}

impl Family {
    pub(super) fn beside_us() -> io::Result<Self> {
        Ok(Self::Descendants)
    }

    /// Only the foreground group may read a terminal, and a helper may ask there for a one-time code.
    pub(super) fn set_apart(command: &mut Command) -> io::Result<Self> {
        if File::open("/dev/tty").is_ok() {
            return Self::beside_us();
        }
        command.process_group(0);
        Ok(Self::Group)
    }

    /// Members are looked for only when they are to end, so there is no list to join or to leave.
    pub(super) fn adopt(&self, _: &Child) {}

    pub(super) fn release(self) {}

    /// The child must not have been waited for, or its id could be another's by now.
    pub(super) fn end(self, id: u32) {
        let Some(child) = i32::try_from(id).ok().and_then(Pid::from_raw) else {
            return;
        };
        let family = freeze_with_descendants(child);
        if matches!(self, Self::Group) {
            kill_process_group(child, Signal::KILL).ok();
        }
        for member in family {
            kill_process(member, Signal::KILL).ok();
        }
    }
}

/// A stopped process starts no more children and reaps none, so the list is whole and stays true.
fn freeze_with_descendants(root: Pid) -> Vec<Pid> {
    let (mut family, mut seen) = (vec![root], BTreeSet::new());
    let mut next = 0;
    while let Some(&member) = family.get(next) {
        if kill_process(member, Signal::STOP).is_ok() {
            family.extend(
                children(member)
                    .into_iter()
                    .filter(|child| seen.insert(child.as_raw_nonzero())),
            );
        }
        next += 1;
    }
    family
}

/// None where there is no `/proc`. Reading it waits for no device.
fn children(parent: Pid) -> Vec<Pid> {
    // A `/proc` left over from another PID namespace would name strangers.
    let is_ours = fs::read_link("/proc/self").is_ok_and(|id| id == *std::process::id().to_string());
    let threads = fs::read_dir(format!("/proc/{}/task", parent.as_raw_nonzero()))
        .ok()
        .filter(|_| is_ours);
    let lists = threads.into_iter().flatten().flatten();
    let lists: String = lists
        .filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok())
        .collect();
    lists
        .split_whitespace()
        .filter_map(|id| Pid::from_raw(id.parse().ok()?))
        .collect()
}

/// In a process that ignores SIGCHLD the kernel discards exit statuses, which leaves a program to
/// be judged by its output alone.
pub(super) fn status_if_lost(cause: io::Error) -> io::Result<ExitStatus> {
    if Errno::from_io_error(&cause) == Some(Errno::CHILD) {
        return Ok(ExitStatus::default());
    }
    Err(cause)
}

pub(super) fn capture_output(command: &mut Command) -> io::Result<Receiver> {
    let (output, theirs) = io::pipe()?;
    command.stdout(theirs);
    Receiver::from_owned_fd(output.into())
}
