//! Compiles the built-in providers outside the crate, which fails if they use anything private.
#![allow(dead_code, unfulfilled_lint_expectations)]

use gcp_wif::*;

#[path = "../../providers/mod.rs"]
pub mod providers;
