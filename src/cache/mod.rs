//! The one cache. A `slot` keeps one token fresh, by the rules in `lease`. `keyed` is a bounded set
//! of slots. `disk` is the layer between a slot and its `supplier`, shared with other processes.

#[cfg(feature = "disk-cache")]
pub(crate) mod disk;
pub(crate) mod keyed;
mod lease;
pub(crate) mod slot;
pub(crate) mod supply;
