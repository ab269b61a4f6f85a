//! The one owner of child processes.

mod child;
mod output;
#[cfg(unix)]
mod unix;

pub use child::OwnedChild;
pub use output::ProgramOutput;
pub(crate) use output::output;
