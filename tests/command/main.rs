//! The built command, each run with a cleared environment.

mod agents;
mod aws_profiles;
#[cfg(target_os = "linux")]
mod children;
mod disk_cache;
mod doctor;
#[cfg(unix)]
mod exec_identity;
mod helpers;
#[cfg(unix)]
mod init;
mod keys;
#[cfg(unix)]
mod nested;
#[cfg(unix)]
mod processes;
mod ready;
mod signed_urls;
#[path = "../support/mod.rs"]
mod support;
mod tokens;
