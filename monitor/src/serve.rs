//! An HTTP port, with or without TLS, on which no client can use up the process's memory or descriptors.

use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::{Result, ensure};
use axum::Router;
use kiloslot_host::{task, time};

use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use kiloslot_tls::{AsyncChannel, Channel, Settings, Tls};

use kiloslot_host::net::{AsyncListener, TcpStream};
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
pub async fn serve(mut listener: AsyncListener, tls: Option<Arc<Tls>>, routes: Router) {
    let room = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    while let Ok(place) = room.clone().acquire_owned().await {
        let Ok((socket, _)) = listener.accept().await else {
            // Perhaps the process has no descriptor to spare.
            time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let connection = greet(socket, tls.clone(), routes.clone());
        task::spawn(async move { (connection.await, drop(place)) });
    }
}

async fn greet(socket: TcpStream, tls: Option<Arc<Tls>>, routes: Router) {
    let channel = match tls {
        Some(tls) => {
            time::timeout(PATIENCE, AsyncChannel::accept(socket, &tls)).await.unwrap_or_else(|late| Err(late.into()))
        }
        None => AsyncChannel::new(Channel::Plain(socket)),
    };
    let Ok(stream) = channel else { return };
    let mut http = http1::Builder::new();
    http.timer(Timer).header_read_timeout(PATIENCE).max_buf_size(LONGEST_HEAD_BYTES);
    // A connection that fails is the client's affair.
    let _ = http.serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes)).await;
}

/// hyper's timeouts, by the host's clock.
struct Timer;

struct Sleep(Pin<Box<dyn Future<Output = ()> + Send + Sync>>);

impl hyper::rt::Timer for Timer {
    fn sleep(&self, span: Duration) -> Pin<Box<dyn hyper::rt::Sleep>> {
        Box::pin(Sleep(Box::pin(time::sleep(span))))
    }

    fn sleep_until(&self, deadline: std::time::Instant) -> Pin<Box<dyn hyper::rt::Sleep>> {
        Box::pin(Sleep(Box::pin(time::sleep_until(time::Instant(deadline)))))
    }

    fn now(&self) -> std::time::Instant {
        time::Instant::now().0
    }
}

impl hyper::rt::Sleep for Sleep {}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<()> {
        self.0.as_mut().poll(cx)
    }
}
