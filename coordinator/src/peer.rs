//! Connecting to a server that the topology names, as a peer that holds the cluster's secret.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use kiloslot_host::time;
use kiloslot_proto::control::{PEER_COMMAND, Purpose, Request};
use kiloslot_proto::link::may_greet_again;
use kiloslot_proto::resp::write_command;
use kiloslot_proto::topology::{Level, Server, Topology};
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

    /// Connects to this very run of a server. Only a server of the first level cannot tell whether it is meant.
    pub async fn connect(server: &Server, topology: &Topology, purpose: Purpose) -> io::Result<Self> {
        let open = async {
            let mut peer = Self::new(AsyncChannel::connect(&server.addr, TLS.get().map(Arc::as_ref)).await?);
            let (secret, run) = (topology.secret.to_hex(), server.run.to_hex());
            let mut reply = peer.greet(Level::TOP, &[&secret, purpose.name(), &run]).await?;
            if may_greet_again(&reply, topology.level()) {
                reply = peer.greet(Level::FIRST, &[&secret, purpose.name()]).await?;
            }
            let kind = match reply.trim_ascii_end() {
                b"+OK" => return Ok(peer),
                // Another process has the address, so the run is as gone as if nobody listened there.
                refusal if !may_greet_again(refusal, Level::FIRST) => io::ErrorKind::ConnectionRefused,
                _ => io::ErrorKind::Other,
            };
            let refusal = reply[..reply.len().min(200)].trim_ascii_end().escape_ascii();
            Err(io::Error::new(kind, format!("it answered {refusal}")))
        };
        time::timeout(CONNECT_TIMEOUT, open).await?
    }

    async fn greet(&mut self, level: Level, words: &[&str]) -> io::Result<Vec<u8>> {
        let (mut greeting, level) = (Vec::new(), level.to_string());
        let words = [PEER_COMMAND, &level].into_iter().chain(words.iter().copied());
        write_command(&mut greeting, &Vec::from_iter(words.map(str::as_bytes)));
        self.stream.write_all(&greeting).await?;
        self.read_line().await
    }

    /// One question to one server, on a connection made for it.
    pub async fn ask_once<T: DeserializeOwned>(
        server: &Server,
        topology: &Topology,
        request: &Request,
        timeout: Duration,
    ) -> io::Result<T> {
        Self::connect(server, topology, Purpose::Control).await?.ask(request, timeout).await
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
        time::timeout(timeout, exchange).await?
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
