//! A bounded set of slots. Readers see a snapshot without locking; writers replace it whole.

use std::{
    collections::VecDeque,
    hash::{Hash, Hasher},
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use arc_swap::ArcSwap;

use super::slot::Slot;
use crate::token::Token;

const CAPACITY: usize = 256;
const BUCKETS: usize = 512;

pub(crate) struct Slots<K> {
    /// By digest; empty until the first slot.
    buckets: ArcSwap<Vec<Vec<Arc<Entry<K>>>>>,
    /// Also the writers' lock.
    oldest_first: Mutex<VecDeque<Arc<Entry<K>>>>,
}

struct Entry<K> {
    key: K,
    digest: Digest,
    slot: Arc<Slot>,
    /// Spares the entry once from eviction, so that a flood of one-off requests mostly evicts itself.
    reused: AtomicBool,
}

/// A quick hash of any part of a key. Keys that are made to collide cost a scan of 256 entries, so
/// it need not resist attack.
#[derive(Clone, Copy)]
pub(crate) struct Digest(u64);

impl<K: PartialEq + Clone> Slots<K> {
    pub(crate) fn new() -> Self {
        Self {
            buckets: ArcSwap::default(),
            oldest_first: Mutex::default(),
        }
    }

    /// Takes a predicate so that callers need not allocate a key to look one up.
    #[inline]
    pub(crate) fn hit(&self, digest: Digest, is_wanted: impl Fn(&K) -> bool) -> Option<Token> {
        let buckets = self.buckets.load();
        let entry = buckets
            .get(digest.bucket())?
            .iter()
            .find(|entry| is_wanted(&entry.key))?;
        // Read first: a write on every hit would bounce the cache line between cores.
        if !entry.reused.load(Relaxed) {
            entry.reused.store(true, Relaxed);
        }
        entry.slot.hit()
    }

    pub(crate) fn slot(
        &self,
        digest: Digest,
        key: &K,
        create: impl FnOnce() -> Arc<Slot>,
    ) -> Arc<Slot> {
        let mut entries = self
            .oldest_first
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        if let Some(entry) = entries.iter().find(|entry| entry.key == *key) {
            return entry.slot.clone();
        }
        let mut chances = entries.len();
        while entries.len() >= CAPACITY {
            let spared = entries
                .pop_front()
                .filter(|oldest| chances > 0 && oldest.reused.swap(false, Relaxed));
            entries.extend(spared);
            chances = chances.saturating_sub(1);
        }
        let slot = create();
        entries.push_back(Arc::new(Entry {
            key: key.clone(),
            digest,
            slot: slot.clone(),
            reused: false.into(),
        }));

        let mut buckets = vec![Vec::new(); BUCKETS];
        for entry in &*entries {
            if let Some(bucket) = buckets.get_mut(entry.digest.bucket()) {
                bucket.push(entry.clone());
            }
        }
        self.buckets.store(buckets.into());
        slot
    }

    pub(crate) fn invalidate(&self, token: &Token) -> bool {
        self.buckets
            .load()
            .iter()
            .flatten()
            .any(|entry| entry.slot.invalidate(token))
    }
}

impl Digest {
    #[inline]
    pub(crate) fn of(part: &(impl Hash + ?Sized)) -> Self {
        let mut digest = Self(0);
        part.hash(&mut digest);
        digest
    }

    /// From the top bits, which a product mixes best.
    #[inline]
    fn bucket(self) -> usize {
        (self.0 >> (u64::BITS - BUCKETS.ilog2())) as usize
    }
}

impl Hasher for Digest {
    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;
        let (words, rest) = bytes.as_chunks();
        let last = rest
            .iter()
            .fold(0, |word, &byte| word << 8 | u64::from(byte));
        let mix = |state: u64, word: u64| (state.rotate_left(26) ^ word).wrapping_mul(GOLDEN_RATIO);
        self.0 = mix(
            words
                .iter()
                .fold(self.0, |state, word| mix(state, u64::from_le_bytes(*word))),
            last,
        );
    }

    fn finish(&self) -> u64 {
        self.0
    }
}
