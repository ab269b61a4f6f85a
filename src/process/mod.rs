//! The one owner of child processes.

pub(crate) mod child;
pub(crate) mod output;
#[cfg(unix)]
mod unix;
