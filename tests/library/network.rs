//! The real transport: broken connections, TLS and proxies.

use std::time::Duration;

use gcp_wif::emulator::{Emulator, Fault, Service};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
};

use crate::support::{World, assert_says, with};

#[tokio::test]
async fn every_hop_survives_every_kind_of_blip() {
    let blips = [Fault::Disconnect, Fault::CutShort, Fault::Hang, Fault::Status(502)];
    let survives = |blip: Fault| async move {
        let world = World::new();
        let hops = [Service::Issuer, Service::Sts, Service::Iam];
        hops.iter().for_each(|&hop| world.cloud.inject(hop, blip.clone()));
        let credentials =
            world.builder(&world.stock("oidc")).attempt_timeout(Duration::from_secs(1)).build().unwrap();
        assert_eq!(world.grant_of(&credentials.access_token().await.unwrap()).subject, "workload");
        assert!(hops.iter().all(|&hop| world.cloud.calls(hop) >= 2), "{blip:?}");
    };
    futures_util::future::join_all(blips.map(survives)).await;
}

#[tokio::test]
async fn a_private_ca_is_refused_with_a_fix_until_it_is_named() {
    let mut world = World::with(Emulator::builder().tls());
    let (file, ca) = (world.oidc(), world.cloud.ca_certificate().to_owned());
    let error = world.refusal(&file).await;
    assert!(!error.is_transient());
    assert_says(&error, "SSL_CERT_FILE");

    assert!(world.builder(&file).root_certificates(ca.clone()).build().unwrap().access_token().await.is_ok());
    assert_says(world.builder(&file).root_certificates("junk").build().unwrap_err(), "no PEM certificate");
    world.set("SSL_CERT_FILE", world.path("absent.pem"));
    assert_says(world.refusal(&file).await, "SSL_CERT_FILE: cannot read");
    world.set("SSL_CERT_FILE", world.write("ca.pem", format!("\u{feff}{}", ca.replace('\n', "\r\n"))));
    assert_eq!(world.grant(&file).await.subject, "workload");
}

/// Gives the same answer to everything, and reports each request's head.
async fn scripted(answer: Vec<u8>) -> (String, tokio::sync::mpsc::UnboundedReceiver<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, (sender, seen)) =
        (listener.local_addr().unwrap().to_string(), tokio::sync::mpsc::unbounded_channel());
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let mut head = Vec::new();
            while !head.ends_with(b"\r\n\r\n") {
                head.push(stream.read_u8().await.unwrap());
            }
            sender.send(String::from_utf8(head).unwrap()).ok();
            stream.write_all(&answer).await.ok();
        }
    });
    (address, seen)
}

#[tokio::test]
async fn outside_hosts_go_through_the_proxy_and_local_ones_do_not() {
    let (proxy, mut seen) = scripted(b"HTTP/1.1 407 Proxy Authentication Required\r\n\r\n".to_vec()).await;
    let mut world = World::new();
    for name in ["HTTP_PROXY", "HTTPS_PROXY"] {
        world.set(name, format!("http://user:hunter2@{proxy}"));
    }
    assert_eq!(world.grant(&world.stock("azure")).await.subject, "azure-vm");
    assert!(seen.is_empty());

    let error = world.refusal(&world.source(json!({"url": "https://idp.invalid/token"}))).await.to_string();
    assert_says(seen.recv().await.unwrap(), "CONNECT idp.invalid:443");
    assert_says(&error, "the proxy wants a user name and password");
    assert_says(&error, &format!("http://{proxy} (from HTTPS_PROXY)"));
    assert!(!error.contains("hunter2"));
}

#[tokio::test]
async fn a_redirect_is_not_followed() {
    let (world, (elsewhere, seen)) = (World::new(), scripted(Vec::new()).await);
    let redirect =
        http::Response::builder().status(307).header("location", format!("http://{elsewhere}/v1/token"));
    world.cloud.inject(Service::Sts, Fault::Reply(redirect.body(String::new()).unwrap()));
    assert_says(world.refusal(&world.oidc()).await, "redirects are never followed");
    assert!(seen.is_empty());
}

#[tokio::test]
async fn a_reply_past_the_limit_is_refused_whether_or_not_it_says_so() {
    let world = World::new();
    let endless = [&b"HTTP/1.1 200 OK\r\n\r\n"[..], &vec![b'a'; gcp_wif::SIZE_LIMIT + 1]].concat();
    for answer in [b"HTTP/1.1 200 OK\r\ncontent-length: 99999999999\r\n\r\n".to_vec(), endless] {
        let (server, seen) = scripted(answer).await;
        assert_says(
            world.refusal(&world.source(json!({"url": format!("http://{server}/")}))).await,
            "limit of 8 MiB",
        );
        assert_eq!(seen.len(), 1);
    }
}

#[tokio::test]
async fn a_closed_port_is_a_passing_failure_that_names_the_address() {
    let world = World::new();
    let credentials = world
        .builder(&with(world.oidc(), "token_url", "http://127.0.0.1:1/v1/token"))
        .timeout(Duration::from_secs(1))
        .build()
        .unwrap();
    let error = credentials.access_token().await.unwrap_err();
    assert!(error.is_transient());
    assert_says(error, "http://127.0.0.1:1/v1/token: ");
}
