//! A SPIFFE agent's Workload API, served by tonic. It shares no code with our client.
#![allow(dead_code)]

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
};

use futures_util::{Stream, stream};
use tokio::io::{AsyncRead, AsyncWrite};
use tonic::{Status, body::Body, server::Grpc, transport::server::Connected};
use tonic_prost::ProstCodec;

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Question {
    #[prost(string, repeated, tag = 1)]
    pub(crate) audience: Vec<String>,
    #[prost(string, tag = 2)]
    pub(crate) spiffe_id: String,
}

#[derive(Clone, PartialEq, prost::Message)]
struct Reply {
    #[prost(message, repeated, tag = 1)]
    svids: Vec<Svid>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Svid {
    #[prost(string, tag = 1)]
    pub(crate) spiffe_id: String,
    #[prost(string, tag = 2)]
    pub(crate) svid: String,
    #[prost(string, tag = 3)]
    pub(crate) hint: String,
}

pub(crate) fn svid(spiffe_id: &str, token: String) -> Svid {
    Svid {
        spiffe_id: spiffe_id.to_owned(),
        svid: token,
        hint: "internal".to_owned(),
    }
}

type Answer = Result<Vec<Svid>, Status>;

/// Serves on the test's runtime, for as long as that lives.
#[derive(Clone, Default)]
pub(crate) struct Agent(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// The last one is repeated.
    answers: Vec<Answer>,
    questions: Vec<Question>,
}

impl Agent {
    pub(crate) fn answer(&self, answers: impl IntoIterator<Item = Answer>) {
        self.0.lock().unwrap().answers = answers.into_iter().collect();
    }

    /// Those since the last call.
    pub(crate) fn questions(&self) -> Vec<Question> {
        std::mem::take(&mut self.0.lock().unwrap().questions)
    }

    pub(crate) async fn on_loopback(&self) -> String {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = format!("tcp://{}", listener.local_addr().unwrap());
        self.serve(stream::poll_fn(move |context| {
            let accepted = listener.poll_accept(context);
            accepted.map(|accepted| Some(accepted.map(|(stream, _)| stream)))
        }));
        address
    }

    #[cfg(unix)]
    pub(crate) fn on_socket(&self, path: &std::path::Path) -> String {
        let listener = tokio::net::UnixListener::bind(path).unwrap();
        self.serve(stream::poll_fn(move |context| {
            let accepted = listener.poll_accept(context);
            accepted.map(|accepted| Some(accepted.map(|(stream, _)| stream)))
        }));
        format!("unix://{}", path.display())
    }

    /// Takes one connection.
    #[cfg(windows)]
    pub(crate) fn on_pipe(&self, name: &str) -> String {
        use futures_util::StreamExt;
        let options = tokio::net::windows::named_pipe::ServerOptions::new();
        let mut pipe = options.create(format!(r"\\.\pipe\{name}")).unwrap();
        let (mut near, far) = tokio::io::duplex(1 << 16);
        tokio::spawn(async move {
            pipe.connect().await.unwrap();
            tokio::io::copy_bidirectional(&mut pipe, &mut near)
                .await
                .ok();
        });
        self.serve(stream::iter([Ok(far)]).chain(stream::pending()));
        format!("npipe:{name}")
    }

    fn serve<S>(&self, incoming: impl Stream<Item = std::io::Result<S>> + Send + 'static)
    where
        S: AsyncRead + AsyncWrite + Connected + Unpin + Send + 'static,
    {
        let agent = self.clone();
        let service = tower::service_fn(move |request| agent.clone().route(request));
        tokio::spawn(tonic::transport::Server::builder().serve_with_incoming(service, incoming));
    }

    async fn route(self, request: http::Request<Body>) -> Result<http::Response<Body>, Infallible> {
        if request.uri().path() != "/SpiffeWorkloadAPI/FetchJWTSVID" {
            return Ok(Status::unimplemented("unknown method").into_http());
        }
        let method = tower::service_fn(move |call| std::future::ready(self.fetch(call)));
        Ok(Grpc::new(ProstCodec::default())
            .unary(method, request)
            .await)
    }

    fn fetch(&self, call: tonic::Request<Question>) -> Result<tonic::Response<Reply>, Status> {
        if call
            .metadata()
            .get("workload.spiffe.io")
            .is_none_or(|value| value != "true")
        {
            return Err(Status::invalid_argument(
                "security header missing from request",
            ));
        }
        let mut state = self.0.lock().unwrap();
        state.questions.push(call.into_inner());
        let svids = match &state.answers[..] {
            [last] => last.clone(),
            _ => state.answers.remove(0),
        }?;
        Ok(tonic::Response::new(Reply { svids }))
    }
}
