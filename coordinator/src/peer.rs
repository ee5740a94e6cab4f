//! Connecting to a server that the topology names, as a peer that holds the cluster's secret.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use kiloslot_proto::control::{PEER_COMMAND, PEER_VERSION, Purpose, Request};
use kiloslot_proto::resp::write_command;
use kiloslot_proto::topology::Secret;
use kiloslot_tls::{AsyncChannel, Tls};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const LONGEST_LINE_BYTES: u64 = 16 << 20;

static TLS: OnceLock<Arc<Tls>> = OnceLock::new();

/// Has every [`Peer::connect`] of this process use TLS. A cluster's servers all have it or all lack it.
pub fn secure_with(tls: Arc<Tls>) {
    TLS.get_or_init(|| tls);
}

/// Either end of a connection after `KS.PEER`.
pub struct Peer {
    stream: BufReader<AsyncChannel>,
}

impl Peer {
    pub fn new(stream: AsyncChannel) -> Self {
        Self { stream: BufReader::new(stream) }
    }

    pub async fn connect(addr: &str, secret: &Secret, purpose: Purpose) -> io::Result<Self> {
        let open = async {
            let mut peer = Self::new(AsyncChannel::connect(addr, TLS.get().map(Arc::as_ref)).await?);
            let mut greeting = Vec::new();
            write_command(
                &mut greeting,
                &[PEER_COMMAND, PEER_VERSION, &secret.to_hex(), purpose.name()].map(str::as_bytes),
            );
            peer.stream.write_all(&greeting).await?;
            match peer.read_line().await?.trim_ascii_end() {
                b"+OK" => Ok(peer),
                refusal => {
                    Err(io::Error::other(format!("it answered {}", refusal[..refusal.len().min(200)].escape_ascii())))
                }
            }
        };
        tokio::time::timeout(CONNECT_TIMEOUT, open).await?
    }

    /// For a purpose with a framing of its own.
    pub fn stream(&mut self) -> &mut BufReader<AsyncChannel> {
        &mut self.stream
    }

    /// Writes one line of JSON.
    pub async fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        self.stream.write_all(&line).await
    }

    /// Reads one line of JSON.
    pub async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        Ok(serde_json::from_slice(&self.read_line().await?)?)
    }

    /// Ends when the other side has hung up.
    pub async fn closed(&mut self) {
        if self.stream.fill_buf().await.is_ok_and(|unread| !unread.is_empty()) {
            std::future::pending().await
        }
    }

    /// One exchange on a control connection. After an error the connection is of no further use.
    pub async fn ask<T: DeserializeOwned>(&mut self, request: &Request, timeout: Duration) -> io::Result<T> {
        let exchange = async {
            self.send(request).await?;
            self.receive::<Result<T, String>>().await?.map_err(io::Error::other)
        };
        tokio::time::timeout(timeout, exchange).await?
    }

    async fn read_line(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        (&mut self.stream).take(LONGEST_LINE_BYTES).read_until(b'\n', &mut line).await?;
        match line.last() {
            Some(b'\n') => Ok(line),
            _ if line.len() as u64 == LONGEST_LINE_BYTES => Err(io::Error::other("a line is too long")),
            _ => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the connection was closed")),
        }
    }
}
