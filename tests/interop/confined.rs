//! `exec` in a container's confines, and between users.

use crate::{
    WIF, fenced,
    support::{ACCOUNT, Ran, World, assert_says, run},
};

/// Runs `wif` in namespaces of its own, after `setup`.
fn confined(world: &World, namespace: &str, setup: &str, arguments: &[&str]) -> Ran {
    let script = format!(r#"PATH=$PATH:/usr/sbin:/sbin && {setup} && exec "$@""#);
    run(
        world
            .command("unshare")
            .args([namespace, "sh", "-c", &script, "sh", WIF])
            .args(arguments),
        "",
    )
}

#[test]
#[ignore = "needs unshare and mount"]
fn exec_with_nowhere_to_write_names_what_it_cannot_set_aside() {
    let world = fenced();
    let read_only = r#"for folder in /tmp /dev/shm; do mount --rbind $folder $folder && mount -o remount,bind,ro $folder || exit; done"#;
    let script = format!(r#"! mkdir -p "$CLOUDSDK_CONFIG" 2> /dev/null && {WIF} token"#);
    let exec = || {
        confined(
            &world,
            "--mount",
            read_only,
            &["exec", "--", "sh", "-c", &script],
        )
    };
    let ran = exec();
    assert_eq!(
        world
            .cloud
            .inspect(&ran.output())
            .unwrap()
            .service_account
            .unwrap(),
        ACCOUNT
    );
    assert_eq!(ran.stderr, "");

    let rivals = [
        world.write(".boto", "[Credentials]\ngs_oauth2_refresh_token = other"),
        world.write(".gsutil/credstore2", "{}"),
        world.write(".bigqueryrc", "oauth_access_token = other"),
        world.write(".kube/gke_gcloud_auth_plugin_cache", "{}"),
    ];
    let warnings = exec().stderr;
    for file in rivals {
        assert_says(&warnings, &format!("{file} instead of this identity"));
    }
}

#[test]
#[ignore = "needs unshare, ip and curl"]
fn exec_on_a_loopback_with_ipv6_alone() {
    let setup = "ip link set lo up && ip address delete 127.0.0.1/8 dev lo";
    let script = "curl -gsf -H Metadata-Flavor:Google $GCE_METADATA_HOST/computeMetadata/v1/instance/service-accounts/default/email";
    assert_eq!(
        confined(
            &fenced(),
            "--net",
            setup,
            &["exec", "--", "sh", "-c", script]
        )
        .output(),
        ACCOUNT
    );
}

#[test]
#[ignore = "needs setpriv, and root to act as another user"]
fn exec_tells_local_users_apart() {
    let world = fenced();
    // Through a descriptor, as that user may not reach the build's folder.
    let as_nobody = |flags: &[&str], verb: &str| {
        let script = format!("setpriv --reuid 65534 /proc/self/fd/3 {verb} 3< {WIF}");
        world.run(&[&["exec"], flags, &["--", "sh", "-c", &script]].concat())
    };
    as_nobody(&[], "token").assert_fails(1, "does not serve this user");
    let allowed = ["--allow-uid", "65534", "--scope", "narrow"];
    assert_eq!(
        world
            .cloud
            .inspect(&as_nobody(&allowed, "token").output())
            .unwrap()
            .scopes,
        ["narrow"]
    );
    for verb in [
        "sign-blob",
        "subject-token",
        "jwt --audience a",
        "token --scope wide",
        "token --subject a@b.example",
    ] {
        as_nobody(&allowed, verb).assert_fails(1, "only what the metadata server does");
    }
}
