//! The builder's options, the file and the environment become a checked configuration.

mod addresses;
pub(crate) mod builder;
mod check;
mod options;
