//! Accepts TLS connections for the page and the API.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::serve::Listener;
use kiloslot_tls::{AsyncChannel, Tls};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HANDSHAKES: usize = 1024;

pub struct HttpsListener {
    listener: TcpListener,
    tls: Arc<Tls>,
    /// They run side by side, so that a client which stays silent holds up no other.
    handshakes: JoinSet<Option<(AsyncChannel, SocketAddr)>>,
}

impl HttpsListener {
    pub fn new(listener: TcpListener, tls: Arc<Tls>) -> Self {
        Self { listener, tls, handshakes: JoinSet::new() }
    }
}

impl Listener for HttpsListener {
    type Io = AsyncChannel;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (AsyncChannel, SocketAddr) {
        loop {
            tokio::select! {
                (socket, addr) = Listener::accept(&mut self.listener), if self.handshakes.len() < MAX_HANDSHAKES => {
                    let tls = self.tls.clone();
                    self.handshakes.spawn(async move {
                        let channel = tokio::time::timeout(HANDSHAKE_TIMEOUT, AsyncChannel::accept(socket, &tls));
                        Some((channel.await.ok()?.ok()?, addr))
                    });
                }
                Some(ended) = self.handshakes.join_next() => {
                    if let Ok(Some(accepted)) = ended {
                        return accepted;
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> std::io::Result<SocketAddr> {
        self.listener.local_addr()
    }
}
