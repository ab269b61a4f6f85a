use serde_json::Value;

use crate::support::{ACCOUNT, Ran, World, assert_says, fixture};

fn init(world: &World, line: &str) -> Ran {
    let line = shlex::split(&format!("init {line} --project-number 123456789012 --pool pool --provider idp"))
        .unwrap();
    world.run(&line.iter().map(String::as_str).collect::<Vec<_>>())
}

#[test]
fn each_source_is_written_in_its_known_shape() {
    let world = World::new();
    for (name, line, verb) in [
        ("aws", "aws", "create-aws"),
        ("azure", "azure", "create-oidc"),
        ("azure-any-host", "azure --aks", "create-oidc"),
        ("file", "file /run/secrets/token", "create-oidc"),
        ("saml", "file /run/secrets/assertion --saml", "create-saml"),
        ("url", "url https://idp.example/issuer/oidc --header X-Caller=job", "create-oidc"),
        ("env", "env CI_TOKEN", "create-oidc"),
        ("executable", r#"executable "/run/secrets/get-token --for 'nightly job'""#, "create-oidc"),
        ("github-actions", "github-actions --repository example/app", "--attribute-condition="),
        ("azure-devops", "azure-devops --service-connection-id connection", "api://AzureADTokenExchange"),
        (
            "oauth2",
            "oauth2 --token-url https://idp.example/issuer/token --client-id batch --client-secret-file /run/secrets/secret",
            "create-oidc",
        ),
        (
            "ws-trust",
            r"ws-trust --url https://adfs.example/adfs/services/trust/13/usernamemixed --username 'CORP\r&d' --password-file /run/secrets/secret",
            "create-saml",
        ),
        ("x509", "x509 --trust-chain /run/secrets/chain.pem", "create-x509"),
    ] {
        assert_says(
            init(&world, &format!("{line} --service-account {ACCOUNT} --cred-file {name}")).output(),
            verb,
        );
        assert_eq!(
            std::fs::read_to_string(world.path(name)).unwrap(),
            fixture(&format!("credentials/{name}.json"))
        );
    }
}

#[test]
fn a_profile_is_found_again_and_never_overwritten_unasked() {
    let world = World::new();
    world.write("token", world.cloud.oidc_token("workload"));
    init(&world, "file token --profile prod").output();
    init(&world, "aws --profile prod").assert_fails(1, "--force");
    assert_says(world.run(&["doctor", "--offline", "--profile", "prod"]).output(), "workload");
    init(&world, "aws --profile prod --force").output();
    assert_says(std::fs::read_to_string(world.path(".config/wif/prod.json")).unwrap(), "token_info_url");
}

#[test]
fn x509_writes_googles_second_file_too() {
    let world = World::new();
    init(&world, "x509 --certificate /a/cert.pem --key /a/key.pem --cred-file x.json").output();
    let read =
        |path: &str| serde_json::from_slice::<Value>(&std::fs::read(world.path(path)).unwrap()).unwrap();
    let config = read(
        read("x.json")["credential_source"]["certificate"]["certificate_config_location"].as_str().unwrap(),
    );
    assert_eq!(config["cert_configs"]["workload"]["key_path"], "/a/key.pem");
}

#[test]
fn bad_input_writes_nothing_and_odd_input_stays_text() {
    let world = World::new();
    init(&world, "executable relative --cred-file f").assert_fails(1, "absolute path");
    init(&world, "aws --service-account a/b --cred-file f").assert_fails(1, "not a service account");
    world.run(&["init", "aws", "--project-number", "my-project"]).assert_fails(2, "gcloud projects describe");
    assert!(!world.path("f").exists());
    let commands = init(&world, "env T --subject '$(reboot) x' --cred-file f").output();
    assert!(shlex::split(&commands).unwrap().last().unwrap().ends_with("/subject/$(reboot) x"));
}
