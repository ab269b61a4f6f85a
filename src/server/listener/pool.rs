//! How many connections stay open, and which one goes when there are too many.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use tokio::task::AbortHandle;

const MOST_ADMITTED: u64 = 512;

pub(super) struct Pools {
    pub(super) admitted: Pool,
    /// Other users and monitoring have a pool of their own, so they cannot crowd out the served.
    pub(super) strangers: Pool,
    /// How many may be accepted before they are sorted into the two.
    pub(super) at_once: usize,
}

impl Pools {
    /// Callers get five eighths of the descriptors at most. The rest are for getting tokens.
    pub(super) fn within_descriptor_limit() -> Self {
        #[cfg(unix)]
        let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
        #[cfg(not(unix))]
        let limit: Option<u64> = None;
        let admitted =
            limit.map_or(MOST_ADMITTED, |limit| (limit / 2).clamp(8, MOST_ADMITTED)) as usize;
        Self {
            admitted: Pool::new(admitted),
            strangers: Pool::new(admitted / 8),
            at_once: admitted / 8,
        }
    }
}

/// When full it closes the oldest, an idle one if there is any, so that no new caller is kept out.
pub(super) struct Pool {
    connections: VecDeque<(AbortHandle, Activity)>,
    capacity: usize,
}

impl Pool {
    fn new(capacity: usize) -> Self {
        Self {
            connections: VecDeque::new(),
            capacity,
        }
    }

    pub(super) fn add(&mut self, connection: AbortHandle, activity: Activity) {
        if self.connections.len() >= self.capacity {
            self.connections
                .retain(|(connection, _)| !connection.is_finished());
        }
        if self.connections.len() >= self.capacity {
            let idle = self
                .connections
                .iter()
                .position(|(_, activity)| !activity.0.load(Relaxed));
            self.connections
                .remove(idle.unwrap_or(0))
                .inspect(|(evicted, _)| evicted.abort());
        }
        self.connections.push_back((connection, activity));
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.connections
            .iter()
            .for_each(|(connection, _)| connection.abort());
    }
}

/// Whether a connection is waiting for our answer.
#[derive(Clone, Default)]
pub(super) struct Activity(Arc<AtomicBool>);

pub(super) struct Busy<'a>(&'a Activity);

impl Activity {
    pub(super) fn begin(&self) -> Busy<'_> {
        self.0.store(true, Relaxed);
        Busy(self)
    }
}

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.0.store(false, Relaxed);
    }
}
