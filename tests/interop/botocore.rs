//! The AWS provider, beside botocore.

use crate::{
    PYTHON, WIF, script,
    support::{World, run},
};

const SEED: &str = "1";
const HOSTS: u64 = 400;

#[test]
#[ignore = "needs the clients that .ci/run installs"]
fn botocore_and_we_choose_the_same_keys_and_region_or_both_refuse() {
    let world = World::new();
    let mut python = world.command(PYTHON);
    python.args([
        "-B",
        &script("botocore_parity/compare.py"),
        WIF,
        SEED,
        &HOSTS.to_string(),
    ]);
    let ran = run(&mut python, "");
    assert_eq!(ran.code, Some(0), "{}\n{}", ran.stdout, ran.stderr);
    let counts = ran.json();
    println!("{counts}");
    assert_eq!(
        counts
            .as_object()
            .unwrap()
            .values()
            .map(|count| count.as_u64().unwrap())
            .sum::<u64>(),
        HOSTS
    );
    // botocore's names for its sources. Agreement on hosts that never reach one would show little.
    for outcome in [
        "env",
        "assume-role",
        "assume-role-with-web-identity",
        "sso",
        "shared-credentials-file",
        "login",
        "custom-process",
        "config-file",
        "ec2-credentials-file",
        "boto-config",
        "container-role",
        "iam-role",
        "refused",
    ] {
        assert!(
            counts[outcome].as_u64() >= Some(3),
            "too few hosts end in {outcome}: {counts}"
        );
    }
}
