//! Other people's programs know the real clouds' addresses, so they run where only loopback exists.

use std::{env, fs, os::unix::process::CommandExt, process::Command};

/// The network namespace that the test program was started in.
const LEFT: &str = "WIF_TEST_NAMESPACE_LEFT";

/// Returns only in a network namespace of this test program's own. From outside one, it starts the
/// whole program again in there, with the same arguments.
pub(super) fn enter() {
    let current = fs::read_link("/proc/self/ns/net").unwrap();
    if env::var_os(LEFT).is_some_and(|left| left != current) {
        return;
    }
    let mut unshare = Command::new("unshare");
    if !rustix::process::geteuid().is_root() {
        unshare.arg("--map-root-user");
    }
    unshare
        .args([
            "--net",
            "sh",
            "-c",
            r#"PATH=$PATH:/usr/sbin:/sbin ip link set lo up && exec "$@""#,
            "sh",
        ])
        .arg(env::current_exe().unwrap())
        .args(env::args_os().skip(1))
        .env(LEFT, current);
    panic!("these tests need `unshare`: {}", unshare.exec());
}
