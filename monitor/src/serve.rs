//! An HTTP port, with or without TLS, on which no client can use up the process's memory or descriptors.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use axum::Router;
use axum::serve::Listener;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use kiloslot_tls::{AsyncChannel, Settings, Tls};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

/// Further ones wait in the kernel's queue.
const MOST_CONNECTIONS: usize = 1024;
const LONGEST_HEAD_BYTES: usize = 128 << 10;
/// For a handshake, and for the head of each request.
const PATIENCE: Duration = Duration::from_secs(10);

/// What `http-tls` serves with. Clients are not asked for a certificate, since probes have none to show.
pub fn certificate(cert_file: Option<PathBuf>, key_file: Option<PathBuf>) -> Result<Arc<Tls>> {
    ensure!(cert_file.is_some(), "http-tls needs tls-cert-file and tls-key-file");
    Tls::follow(Settings { cert_file, key_file, ..Settings::default() })
}

/// Serves for as long as it is polled.
pub async fn serve(mut listener: TcpListener, tls: Option<Arc<Tls>>, routes: Router) {
    let room = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    while let Ok(place) = room.clone().acquire_owned().await {
        // axum's way to accept waits out every failure.
        let (socket, _) = Listener::accept(&mut listener).await;
        let connection = greet(socket, tls.clone(), routes.clone());
        tokio::spawn(async move { (connection.await, drop(place)) });
    }
}

async fn greet(socket: TcpStream, tls: Option<Arc<Tls>>, routes: Router) {
    let _ = socket.set_nodelay(true);
    let Some(tls) = tls else { return answer(socket, routes).await };
    if let Ok(Ok(channel)) = tokio::time::timeout(PATIENCE, AsyncChannel::accept(socket, &tls)).await {
        answer(channel, routes).await;
    }
}

async fn answer(stream: impl AsyncRead + AsyncWrite + Unpin, routes: Router) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(PATIENCE).max_buf_size(LONGEST_HEAD_BYTES);
    // A connection that fails is the client's affair.
    let _ = http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes)).await;
}
