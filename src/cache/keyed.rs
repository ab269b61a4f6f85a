//! The one cache. A [`Slot`] keeps one token fresh; a [`Cache`] is a bounded set of slots.

#[cfg(feature = "disk-cache")]
pub(crate) mod disk;
mod schedule;
mod slot;

use std::{
    collections::VecDeque,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use arc_swap::ArcSwap;
pub(crate) use slot::{Fetch, Role, Slot};

use crate::{Token, TokenRequest};

const CAPACITY: usize = 256;

/// Slots by request. Readers see a snapshot without locking; writers replace it whole.
#[derive(Default)]
pub(crate) struct Cache {
    entries: ArcSwap<VecDeque<Arc<Entry>>>,
    writing: Mutex<()>,
}

struct Entry {
    request: TokenRequest,
    slot: Arc<Slot>,
    /// Spares the entry once from eviction, so that a flood of one-off requests mostly evicts itself.
    reused: AtomicBool,
}

impl Cache {
    /// Takes a predicate so that callers need not allocate a request to look one up.
    pub(crate) fn hit(&self, is_wanted: impl Fn(&TokenRequest) -> bool) -> Option<Token> {
        let entries = self.entries.load();
        let entry = entries.iter().find(|entry| is_wanted(&entry.request))?;
        // Read first: a write on every hit would bounce the cache line between cores.
        if !entry.reused.load(Relaxed) {
            entry.reused.store(true, Relaxed);
        }
        entry.slot.hit()
    }

    pub(crate) fn slot(&self, request: &TokenRequest, create: impl FnOnce() -> Arc<Slot>) -> Arc<Slot> {
        let _writing = self.writing.lock().unwrap_or_else(PoisonError::into_inner);
        let current = self.entries.load_full();
        if let Some(entry) = current.iter().find(|entry| entry.request == *request) {
            return entry.slot.clone();
        }
        let mut entries = VecDeque::clone(&current);
        let mut chances = entries.len();
        while entries.len() >= CAPACITY {
            let spared =
                entries.pop_front().filter(|oldest| chances > 0 && oldest.reused.swap(false, Relaxed));
            entries.extend(spared);
            chances = chances.saturating_sub(1);
        }
        let slot = create();
        entries.push_back(Arc::new(Entry {
            request: request.clone(),
            slot: slot.clone(),
            reused: false.into(),
        }));
        self.entries.store(entries.into());
        slot
    }

    pub(crate) fn invalidate(&self, token: &Token) -> bool {
        self.entries.load().iter().any(|entry| entry.slot.invalidate(token))
    }
}
