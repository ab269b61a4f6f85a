//! The built command, each run with a cleared environment.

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
#[cfg(unix)]
mod nested;
#[cfg(unix)]
mod processes;
#[path = "../support/mod.rs"]
mod support;
mod tokens;
