//! The library, through its public API.

mod adapters;
mod aws;
mod azure;
mod cache;
mod emulator;
#[cfg(unix)]
mod executable;
mod explain;
mod fake;
mod files;
mod fixtures;
mod guards;
mod kinds;
mod network;
mod on_prem;
mod providers;
mod retries;
mod server;
#[path = "../support/mod.rs"]
mod support;
