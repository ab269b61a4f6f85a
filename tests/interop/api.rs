//! A stand-in for the APIs that programs call: Cloud Storage, BigQuery, a registry and a cluster.
//! It takes any token and notes it, for the emulator to say whose it was.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use gcp_wif::emulator::Grant;
use http::{HeaderMap, Request, Response};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use rustls::{ServerConfig, pki_types::PrivateKeyDer};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    runtime::Runtime,
};
use tokio_rustls::TlsAcceptor;

use crate::support::World;

const TLS_HANDSHAKE: u8 = 22;
/// A bucket, an image's configuration, and an empty list.
const ANYTHING: &str = r#"{"name":"bucket"}"#;

type Calls = Arc<Mutex<Vec<HeaderMap>>>;

/// One port speaks both HTTP and HTTPS, the latter with a certificate that nobody trusts.
pub(crate) struct Api {
    pub(crate) port: u16,
    calls: Calls,
    _runtime: Runtime,
}

pub(crate) struct Caller {
    pub(crate) grant: Grant,
    pub(crate) quota_project: Option<String>,
}

impl Api {
    pub(crate) fn start() -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let (port, calls) = (listener.local_addr().unwrap().port(), Calls::default());
        runtime.spawn(accept(listener, calls.clone()));
        Self {
            port,
            calls,
            _runtime: runtime,
        }
    }

    pub(crate) fn host(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.host())
    }

    /// The one identity that has called since the last look.
    #[track_caller]
    pub(crate) fn caller(&self, world: &World) -> Caller {
        let calls = std::mem::take(&mut *self.calls.lock().unwrap());
        let grant = |headers| {
            world
                .cloud
                .inspect(&token(headers))
                .expect("a token of the emulator's")
        };
        let last = calls.last().expect("a call with a token");
        let who = |grant: Grant| (grant.subject, grant.service_account);
        assert!(
            calls
                .iter()
                .all(|call| who(grant(call)) == who(grant(last))),
            "several identities called"
        );
        let quota_project = last
            .get("x-goog-user-project")
            .map(|id| id.to_str().unwrap().to_owned());
        Caller {
            grant: grant(last),
            quota_project,
        }
    }
}

fn token(headers: &HeaderMap) -> String {
    match headers["authorization"]
        .to_str()
        .unwrap()
        .split_once(' ')
        .unwrap()
    {
        ("Basic", pair) => {
            let pair = String::from_utf8(BASE64_STANDARD.decode(pair).unwrap()).unwrap();
            pair.split_once(':').unwrap().1.to_owned()
        }
        (_, token) => token.to_owned(),
    }
}

async fn accept(listener: TcpListener, calls: Calls) {
    let own = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    let key = PrivateKeyDer::Pkcs8(own.signing_key.serialize_der().into());
    let config =
        ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![own.cert.into()], key);
    let tls = TlsAcceptor::from(Arc::new(config.unwrap()));
    while let Ok((stream, _)) = listener.accept().await {
        let (tls, calls) = (tls.clone(), calls.clone());
        tokio::spawn(async move {
            let mut first = [0];
            if stream.peek(&mut first).await.is_ok() && first != [TLS_HANDSHAKE] {
                serve(stream, &calls).await;
            } else if let Ok(stream) = tls.accept(stream).await {
                serve(stream, &calls).await;
            }
        });
    }
}

async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin, calls: &Calls) {
    let service = service_fn(|request| async move { Ok::<_, Infallible>(answer(&request, calls)) });
    http1::Builder::new()
        .serve_connection(TokioIo::new(stream), service)
        .await
        .ok();
}

fn answer(request: &Request<Incoming>, calls: &Calls) -> Response<String> {
    let reply = Response::builder();
    if !request.headers().contains_key("authorization") {
        return reply
            .status(401)
            .header("www-authenticate", "Basic realm=\"api\"")
            .body("{}".into())
            .unwrap();
    }
    calls.lock().unwrap().push(request.headers().clone());
    let path = request.uri().path();
    let body = if path.contains("/manifests/") {
        let config =
            json!({"size": ANYTHING.len(), "digest": format!("sha256:{}", sha256(ANYTHING))});
        let media_type = "application/vnd.docker.distribution.manifest.v2+json";
        json!({"schemaVersion": 2, "mediaType": media_type, "config": config, "layers": []})
    } else if path.contains("discovery") {
        bigquerys_description(request.headers()["host"].to_str().unwrap())
    } else if path.ends_with(".tfstate") {
        json!({"version": 4, "serial": 1, "lineage": "none"})
    } else {
        serde_json::from_str(ANYTHING).unwrap()
    };
    let media_type = body["mediaType"].as_str().unwrap_or("application/json");
    reply
        .header("content-type", media_type)
        .body(body.to_string())
        .unwrap()
}

fn sha256(text: &str) -> String {
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, text.as_bytes());
    digest
        .as_ref()
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect()
}

/// As much as `bq ls` needs.
fn bigquerys_description(host: &str) -> Value {
    let text = json!({"type": "string", "location": "query"});
    let parameters = json!({"projectId": text, "maxResults": text, "all": text});
    let list = json!({"id": "list", "path": "datasets", "httpMethod": "GET", "parameters": parameters, "response": {}});
    let root = format!("http://{host}/");
    json!({"rootUrl": root, "baseUrl": root, "basePath": "", "servicePath": "", "resources": {"datasets": {"methods": {"list": list}}}})
}
