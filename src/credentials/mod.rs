//! From settings to a handle with tokens in it.
//!
//! 1. `settings`: the builder, the file and the environment become a checked configuration.
//! 2. `flow`: subject token, exchange, impersonate.
//! 3. `handle`: the cache on top of that. With a disk cache, `sharing` names each token.

pub(crate) mod diagnosis;
pub(crate) mod flow;
pub(crate) mod handle;
pub(crate) mod request;
pub(crate) mod settings;
#[cfg(feature = "disk-cache")]
mod sharing;
mod supplier;
