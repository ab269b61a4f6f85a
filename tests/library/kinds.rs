//! Every kind of token, from every kind of identity.

use std::time::Duration;

use aws_lc_rs::signature::{KeyPair, RSA_PKCS1_2048_8192_SHA256, RsaKeyPair, UnparsedPublicKey};
use base64::{
    Engine,
    prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD},
};
use gcp_wif::{AccessBoundary, BoundaryRule, Builder, Stage, TokenRequest, emulator::Service};
use rustls::pki_types::{PrivatePkcs8KeyDer, pem::PemObject};
use serde_json::{Value, json};

use crate::{
    fake::{Answer, Fake, START},
    support::{
        ACCOUNT, CLOUD_PLATFORM, OTHER_ACCOUNT, PUBSUB, STORAGE, World, assert_says, client,
        fixture, reply, with,
    },
};

fn claims(jwt: &str) -> Value {
    serde_json::from_slice(
        &BASE64_URL_SAFE_NO_PAD
            .decode(jwt.split('.').nth(1).unwrap())
            .unwrap(),
    )
    .unwrap()
}

fn id_token(audience: &str) -> String {
    format!(
        "h.{}.s",
        BASE64_URL_SAFE_NO_PAD.encode(json!({"aud": audience, "exp": START + 3600}).to_string())
    )
}

fn file(name: &str) -> Value {
    serde_json::from_str(&fixture(&format!("credentials/{name}.json"))).unwrap()
}

/// Answers for STS, OAuth and IAM Credentials alike.
fn google() -> Fake {
    Fake::new(|_| {
        let tokens = json!({
            "access_token": "t", "expires_in": 3600, "id_token": id_token("client"),
            "accessToken": "t", "expireTime": "2100-01-01T00:00:00Z", "token": id_token("asked"),
        });
        Answer::new(200, tokens)
    })
}

fn boundary() -> AccessBoundary {
    AccessBoundary::new([BoundaryRule::bucket(
        "reports",
        ["roles/storage.objectViewer"],
    )])
    .unwrap()
}

#[tokio::test]
async fn a_key_and_federation_serve_the_same_requests() {
    let world = World::new();
    let key_file = world.cloud.key_file().unwrap();
    let key =
        PrivatePkcs8KeyDer::from_pem_slice(key_file["private_key"].as_str().unwrap().as_bytes())
            .unwrap();
    let public_key = UnparsedPublicKey::new(
        &RSA_PKCS1_2048_8192_SHA256,
        RsaKeyPair::from_pkcs8(key.secret_pkcs8_der())
            .unwrap()
            .public_key()
            .clone(),
    );

    for (file, sts_and_iam_calls) in [(key_file, (0, 0)), (world.oidc(), (1, 8))] {
        let credentials = world.builder(&file).scopes([STORAGE]).build().unwrap();
        let access = world.grant_of(&credentials.access_token().await.unwrap());
        assert_eq!(
            (access.service_account.as_deref(), access.scopes),
            (Some(ACCOUNT), vec![STORAGE.to_owned()])
        );

        assert_eq!(
            world
                .grant_of(&credentials.id_token("https://run.example").await.unwrap())
                .audience
                .unwrap(),
            "https://run.example"
        );
        assert_eq!(
            claims(
                credentials
                    .token(&TokenRequest::id_token_with_email("iap"))
                    .await
                    .unwrap()
                    .expose()
            )["email"],
            ACCOUNT
        );

        let for_api = world.grant_of(
            &credentials
                .self_signed_jwt("https://pubsub.googleapis.com")
                .await
                .unwrap(),
        );
        assert_eq!(
            (for_api.audience.as_deref(), for_api.scopes.len()),
            (Some("https://pubsub.googleapis.com/"), 0)
        );
        let scoped = world.grant_of(
            &credentials
                .token(&TokenRequest::jwt_for_scopes([PUBSUB]))
                .await
                .unwrap(),
        );
        assert_eq!(
            (scoped.audience, scoped.scopes, scoped.lifetime.as_secs()),
            (None, vec![PUBSUB.to_owned()], 3600)
        );

        let delegated = world.grant_of(
            &credentials
                .delegated_token("ceo@example.com")
                .await
                .unwrap(),
        );
        assert_eq!(
            (delegated.subject.as_str(), delegated.scopes),
            ("ceo@example.com", vec![STORAGE.to_owned()])
        );

        let signature = credentials.sign_blob(&[0, 255]).await.unwrap();
        assert!(
            public_key.verify(&[0, 255], &signature.bytes).is_ok() && signature.key_id.is_some()
        );
        assert_eq!(
            claims(
                credentials
                    .sign_jwt(&json!({"a": 1}))
                    .await
                    .unwrap()
                    .expose()
            ),
            json!({"a": 1})
        );

        credentials
            .self_signed_jwt("https://pubsub.googleapis.com")
            .await
            .unwrap();
        credentials
            .delegated_token("ceo@example.com")
            .await
            .unwrap();
        assert_eq!(
            (
                world.cloud.calls(Service::Sts),
                world.cloud.calls(Service::Iam)
            ),
            sts_and_iam_calls
        );
    }
}

#[tokio::test]
async fn downscoping_sends_the_boundary_and_is_cached() {
    let world = World::new();
    let credentials = world.builder(&world.oidc()).build().unwrap();
    let boundary =
        AccessBoundary::from_file(world.write("boundary.json", fixture("boundary.json"))).unwrap();
    for _ in 0..2 {
        let grant = world.grant_of(&credentials.downscoped_token(&boundary).await.unwrap());
        assert_eq!(
            (grant.service_account.as_deref(), grant.options),
            (
                Some(ACCOUNT),
                serde_json::from_str(&fixture("boundary.json")).ok()
            )
        );
    }
    assert_eq!(world.cloud.calls(Service::Sts), 2);
    assert_eq!(
        world
            .grant_of(&credentials.access_token().await.unwrap())
            .options,
        None
    );
}

#[tokio::test(start_paused = true)]
async fn a_downscoped_token_with_no_stated_life_ends_with_its_source() {
    let fake = Fake::new(|seen| {
        if seen.number == 0 {
            Answer::token(seen, 1000)
        } else {
            Answer::new(200, json!({"access_token": "narrow"}))
        }
    });
    assert_eq!(
        fake.credentials()
            .downscoped_token(&boundary())
            .await
            .unwrap()
            .expires_in()
            .as_secs(),
        999
    );
}

#[tokio::test]
async fn options_win_over_the_file() {
    let world = World::new();
    world.cloud.allow("workload", OTHER_ACCOUNT);
    let file = with(
        world.oidc(),
        "service_account_impersonation",
        json!({"token_lifetime_seconds": 7200}),
    );
    let credentials = world
        .builder(&file)
        .service_account(OTHER_ACCOUNT)
        .lifetime(Duration::from_secs(900))
        .build()
        .unwrap();
    let grant = world.grant_of(&credentials.access_token().await.unwrap());
    assert_eq!(
        (
            grant.service_account.as_deref(),
            grant.lifetime.as_secs(),
            grant.scopes
        ),
        (Some(OTHER_ACCOUNT), 900, vec![CLOUD_PLATFORM.to_owned()])
    );
    assert_eq!(
        (
            credentials.project_id(),
            world.grant(&file).await.lifetime.as_secs()
        ),
        (Some("other-project"), 7200)
    );
    assert_eq!(
        world
            .grant_of(&credentials.self_signed_jwt("a").await.unwrap())
            .lifetime
            .as_secs(),
        900
    );
}

#[tokio::test]
async fn a_key_impersonates_only_other_accounts() {
    let world = World::new();
    world.cloud.allow(ACCOUNT, OTHER_ACCOUNT);
    for (account, iam_calls) in [(ACCOUNT, 0), (OTHER_ACCOUNT, 1)] {
        let token = world
            .builder(&world.cloud.key_file().unwrap())
            .service_account(account)
            .build()
            .unwrap()
            .access_token()
            .await
            .unwrap();
        assert_eq!(
            (
                world.grant_of(&token).service_account.as_deref(),
                world.cloud.calls(Service::Iam)
            ),
            (Some(account), iam_calls)
        );
    }
    let elsewhere = world
        .builder(&world.cloud.key_file().unwrap())
        .universe_domain("cloud.example")
        .build()
        .unwrap();
    assert_eq!(
        claims(elsewhere.access_token().await.unwrap().expose())["scope"],
        CLOUD_PLATFORM
    );
}

#[tokio::test]
async fn the_quota_project_goes_to_the_api_and_not_to_iam() {
    let mut world = World::new();
    let file = with(world.oidc(), "quota_project_id", "from-file");
    let seen_by_api = async |world: &World, builder: Builder| {
        let token = builder.build().unwrap().access_token().await.unwrap();
        let reply = client()
            .get(world.cloud.resource_url())
            .headers(token.headers())
            .send()
            .await
            .unwrap();
        serde_json::from_str::<Value>(&reply.text().await.unwrap()).unwrap()["quota_project"]
            .clone()
    };
    assert_eq!(seen_by_api(&world, world.builder(&file)).await, "from-file");
    world.set("GOOGLE_CLOUD_QUOTA_PROJECT", "from-variable");
    assert_eq!(
        seen_by_api(&world, world.builder(&file)).await,
        "from-variable"
    );
    assert_eq!(
        seen_by_api(&world, world.builder(&file).quota_project("from-code")).await,
        "from-code"
    );
}

#[tokio::test]
async fn what_cannot_be_served_says_what_to_change_and_sends_nothing() {
    let world = World::new();
    let builder = || world.builder(&world.oidc_without_account());
    let credentials = builder()
        .lifetime(Duration::from_secs(7200))
        .build()
        .unwrap();
    for (request, words) in [
        (TokenRequest::id_token("a"), "--service-account"),
        (TokenRequest::id_token(" "), "the audience is empty"),
        (TokenRequest::access_token(), "drop --lifetime, or add"),
        (TokenRequest::jwt_for_audience("a"), "an hour at most"),
        (
            TokenRequest::delegated("a@example.com", [STORAGE]),
            "always last an hour",
        ),
        (
            TokenRequest::id_token("a").downscoped(boundary()),
            "only access tokens",
        ),
        (
            TokenRequest::access_token()
                .downscoped(boundary())
                .downscoped(boundary()),
            "only once",
        ),
    ] {
        let error = credentials.token(&request).await.unwrap_err();
        assert_eq!(error.stage(), Stage::Configuration);
        assert_says(error, words);
    }
    assert_says(
        credentials.sign_blob(b"").await.unwrap_err(),
        "signing needs a service account",
    );
    assert_says(
        builder().delegates([ACCOUNT]).build().unwrap_err(),
        "delegates needs a service account",
    );
    assert_says(builder().key_id("k").build().unwrap_err(), "hold no key");
    assert_eq!(world.cloud.calls(Service::Sts), 0);
}

#[tokio::test]
async fn a_cached_federated_token_that_iam_refuses_is_replaced() {
    let world = World::new();
    let credentials = world.builder(&world.oidc()).build().unwrap();
    credentials.access_token().await.unwrap();
    world.cloud.inject(Service::Iam, reply(401, ""));
    credentials.id_token("a").await.unwrap();
    assert_eq!(world.cloud.calls(Service::Sts), 2);
}

#[tokio::test(start_paused = true)]
async fn a_rotated_refresh_token_is_used_from_then_on() {
    let fake = Fake::new(|seen| {
        Answer::new(
            200,
            json!({"access_token": "t", "expires_in": 60, "refresh_token": format!("r{}", seen.number)}),
        )
    });
    let credentials = fake
        .connect(Builder::from_json(fixture(
            "credentials/workforce-user.json",
        )))
        .build()
        .unwrap();
    credentials.access_token().await.unwrap();
    credentials
        .token(&TokenRequest::scoped([STORAGE]))
        .await
        .unwrap();
    let sent: Vec<_> = fake
        .seen()
        .iter()
        .map(|seen| (seen.field("refresh_token").unwrap(), seen.field("scope")))
        .collect();
    assert_eq!(sent, [("SECRET".to_owned(), None), ("r0".to_owned(), None)]);
}

#[tokio::test(start_paused = true)]
async fn a_client_authenticates_at_a_regional_sts_and_replaces_the_user_project() {
    let fake = Fake::issuing(60);
    let file = with(
        serde_json::from_str(&fixture("credentials/workforce.json")).unwrap(),
        "credential_source",
        json!({"env": "T"}),
    );
    let builder = fake
        .connect(Builder::from_json(file.to_string()))
        .environment([("T", "t")].into_iter().collect());
    builder
        .sts_client("id", "a+b/c=")
        .sts_url("https://sts.europe-west1.rep.googleapis.com/v1/token")
        .build()
        .unwrap()
        .access_token()
        .await
        .unwrap();
    let seen = &fake.seen()[0];
    assert_eq!(
        (seen.request.uri().host(), seen.field("options")),
        (Some("sts.europe-west1.rep.googleapis.com"), None)
    );
    assert_eq!(
        seen.request.headers()["authorization"],
        format!("Basic {}", BASE64_STANDARD.encode("id:a+b/c="))
    );
}

#[tokio::test(start_paused = true)]
async fn a_login_sends_chosen_scopes_and_gives_the_id_token_of_its_client() {
    let fake = google();
    let login = with(file("user"), "client_id", "client");
    let credentials = fake
        .connect(Builder::from_json(login.to_string()))
        .scopes([STORAGE])
        .build()
        .unwrap();
    credentials.access_token().await.unwrap();
    assert_eq!(
        credentials.id_token("client").await.unwrap().expose(),
        id_token("client")
    );
    assert_says(
        credentials
            .id_token("https://run.example")
            .await
            .unwrap_err(),
        "--audience client",
    );
    let scopes: Vec<_> = fake.seen().iter().map(|seen| seen.field("scope")).collect();
    assert_eq!(scopes, [Some(STORAGE.to_owned()), None]);

    let without_openid = Fake::issuing(60)
        .connect(Builder::from_json(login.to_string()))
        .build()
        .unwrap();
    assert_says(
        without_openid.id_token("client").await.unwrap_err(),
        "`openid`",
    );
}

#[tokio::test(start_paused = true)]
async fn in_another_universe_a_key_gets_id_tokens_from_iam_and_cannot_delegate() {
    let (fake, key) = (google(), World::new().cloud.key_file().unwrap());
    let builder = fake.connect(Builder::from_json(key.to_string()));
    let credentials = builder.universe_domain("cloud.example").build().unwrap();
    assert_eq!(
        credentials.id_token("asked").await.unwrap().expose(),
        id_token("asked")
    );
    assert_says(
        credentials
            .delegated_token("a@example.com")
            .await
            .unwrap_err(),
        "only in googleapis.com",
    );

    let [call] = &fake.seen()[..] else {
        panic!("{} calls", fake.count())
    };
    assert_eq!(
        call.request.uri().to_string(),
        format!(
            "https://iamcredentials.cloud.example/v1/projects/-/serviceAccounts/{ACCOUNT}:generateIdToken"
        )
    );
    let bearer = call.request.headers()["authorization"].to_str().unwrap();
    assert_eq!(
        claims(bearer)["scope"],
        "https://www.googleapis.com/auth/iam"
    );
    assert_eq!(
        serde_json::from_slice::<Value>(call.request.body()).unwrap(),
        json!({"audience": "asked", "includeEmail": true, "useEmailAzp": true})
    );
}

#[tokio::test(start_paused = true)]
async fn a_token_with_no_certificate_is_downscoped_at_the_plain_address() {
    for (exchange, downscoping) in [
        ("sts.mtls.googleapis.com", "sts.googleapis.com"),
        (
            "sts.us-east1.rep.mtls.googleapis.com",
            "sts.us-east1.rep.googleapis.com",
        ),
        ("sts-corp.p.googleapis.com", "sts-corp.p.googleapis.com"),
    ] {
        let fake = google();
        let builder = fake
            .builder()
            .sts_url(format!("https://{exchange}/v1/token"))
            .service_account(ACCOUNT);
        builder
            .build()
            .unwrap()
            .downscoped_token(&boundary())
            .await
            .unwrap();
        let hosts: Vec<_> = fake
            .seen()
            .iter()
            .map(|seen| seen.request.uri().host().unwrap().to_owned())
            .collect();
        assert_eq!(
            hosts,
            [exchange, "iamcredentials.googleapis.com", downscoping]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_quota_project_of_source_credentials_pays_for_the_impersonation_alone() {
    let fake = google();
    let url = format!(
        "https://iamcredentials.googleapis.com/v1/projects/-/serviceAccounts/{ACCOUNT}:generateIdToken"
    );
    let nested = json!({
        "type": "impersonated_service_account",
        "service_account_impersonation_url": url,
        "source_credentials": with(file("user"), "quota_project_id", "inner"),
    });
    let credentials = fake
        .connect(Builder::from_json(nested.to_string()))
        .build()
        .unwrap();
    assert!(
        !credentials
            .access_token()
            .await
            .unwrap()
            .headers()
            .contains_key("x-goog-user-project")
    );
    let [refresh, impersonation] = &fake.seen()[..] else {
        panic!("{} calls", fake.count())
    };
    assert!(
        !refresh
            .request
            .headers()
            .contains_key("x-goog-user-project")
    );
    assert_eq!(
        impersonation.request.headers()["x-goog-user-project"],
        "inner"
    );
    assert!(impersonation.path().ends_with(":generateAccessToken"));
}
