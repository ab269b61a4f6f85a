//! Connections: bounded in number, size and idle time.

use std::{collections::VecDeque, convert::Infallible, fmt, io, net::SocketAddr, sync::Arc, time::Duration};

use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    sync::watch,
    task::AbortHandle,
};

use super::{Admission, Routes, admission::Verdict};

/// Leaves room for our own requests under the usual limit of 1,024 descriptors.
const MOST_ADMITTED: usize = 512;
/// Other users and monitoring have a pool of their own, so they cannot crowd out the served.
const MOST_STRANGERS: usize = 64;
const LARGEST_REQUEST: usize = 16 << 10;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

/// A [`MetadataServer`](super::MetadataServer) that has its port.
pub struct ListeningServer {
    listener: TcpListener,
    address: SocketAddr,
    admission: Arc<Admission>,
    routes: Arc<Routes>,
}

impl ListeningServer {
    pub(super) fn bind(
        address: SocketAddr,
        admission: Arc<Admission>,
        routes: Arc<Routes>,
    ) -> io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        // On Windows this option would let another program take over the port.
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        let listener = socket.listen(1024)?;
        Ok(Self { address: listener.local_addr()?, listener, admission, routes })
    }

    /// The address, for clients' `GCE_METADATA_HOST` and `GCE_METADATA_IP`.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until `stop` ends, then gives requests under way 5 s to finish.
    pub async fn run(self, stop: impl Future<Output = ()>) {
        let (stopping, stop_signal) = watch::channel(());
        let (mut admitted, mut strangers) = (Pool::new(MOST_ADMITTED), Pool::new(MOST_STRANGERS));
        let accepting = async {
            loop {
                match self
                    .listener
                    .accept()
                    .await
                    .and_then(|(stream, peer)| Ok((stream.local_addr()?, peer, stream)))
                {
                    Ok((local, peer, stream)) => {
                        let verdict = self.admission.check_peer(peer, local);
                        let connection = Connection {
                            admission: self.admission.clone(),
                            routes: self.routes.clone(),
                            local,
                            verdict,
                        };
                        let pool = if verdict.is_ok() { &mut admitted } else { &mut strangers };
                        pool.add(tokio::spawn(connection.serve(stream, stop_signal.clone())).abort_handle());
                        // Lets an evicted connection close before the next is taken.
                        tokio::task::yield_now().await;
                    }
                    // Out of descriptors, most likely. Spinning would not bring any back.
                    Err(cause) => {
                        tracing::warn!(%cause, "cannot accept a connection");
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                }
            }
        };
        tokio::select! {
            () = stop => {}
            () = accepting => {}
        }
        drop((self.listener, stop_signal));
        stopping.send_replace(());
        tokio::time::timeout(STOP_TIMEOUT, stopping.closed()).await.ok();
    }
}

impl fmt::Debug for ListeningServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ListeningServer").field("address", &self.address).finish_non_exhaustive()
    }
}

struct Connection {
    admission: Arc<Admission>,
    routes: Arc<Routes>,
    local: SocketAddr,
    verdict: Verdict,
}

impl Connection {
    async fn serve(self, stream: TcpStream, mut stop: watch::Receiver<()>) {
        stream.set_nodelay(true).ok();
        let this = &self;
        let service = service_fn(|request: http::Request<_>| async move {
            let verdict =
                this.verdict.and_then(|()| this.admission.check_headers(request.headers(), this.local.ip()));
            Ok::<_, Infallible>(this.routes.answer(request.method(), request.uri(), verdict).await)
        });
        let mut builder = http1::Builder::new();
        builder
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE_TIMEOUT)
            .max_buf_size(LARGEST_REQUEST)
            .title_case_headers(true);
        let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
        tokio::select! {
            biased;
            _ = connection.as_mut() => return,
            _ = stop.changed() => connection.as_mut().graceful_shutdown(),
        }
        connection.await.ok();
    }
}

/// When full it closes the oldest, so that idle connections can never keep a new caller out.
struct Pool {
    connections: VecDeque<AbortHandle>,
    capacity: usize,
}

impl Pool {
    fn new(capacity: usize) -> Self {
        Self { connections: VecDeque::new(), capacity }
    }

    fn add(&mut self, connection: AbortHandle) {
        self.connections.retain(|connection| !connection.is_finished());
        if self.connections.len() >= self.capacity {
            self.connections.pop_front().inspect(AbortHandle::abort);
        }
        self.connections.push_back(connection);
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.connections.iter().for_each(AbortHandle::abort);
    }
}
