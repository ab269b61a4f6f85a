//! Under `exec`, the program is the identity asked for.

use crate::support::{World, assert_says};

fn ready() -> World {
    let mut world = World::new();
    world.adopt(&world.oidc());
    world
}

#[test]
fn exec_hides_other_identities_or_warns() {
    let mut world = ready();
    world.set("no_proxy", "corp.example");
    world.set("GOOGLE_OAUTH_ACCESS_TOKEN", "other");
    world.write(".config/gcloud/application_default_credentials.json", "{}");
    let script = r#"echo "[$GOOGLE_APPLICATION_CREDENTIALS$GOOGLE_OAUTH_ACCESS_TOKEN$(ls "$CLOUDSDK_CONFIG")] $NO_PROXY $no_proxy $GOOGLE_CLOUD_PROJECT""#;
    let ran = world.run(&["exec", "--project", "p", "--", "sh", "-c", script]);
    assert_eq!(ran.output(), "[] corp.example,127.0.0.1 corp.example,127.0.0.1 p");
    assert_says(ran.stderr, "application_default_credentials.json instead of this identity");
}
