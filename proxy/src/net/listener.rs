//! Listening on TCP and on Unix sockets.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use kiloslot_host::fs::{self, File};
use kiloslot_host::net::{self, Keepalive, ListenOptions, TcpListener, UnixListener};
use kiloslot_host::poll::{Interest, Registry, Token};

use super::Socket;

const BACKLOG: i32 = 4096;

pub struct Listener {
    kind: Kind,
    /// Given up for a moment when the process has no descriptors left, so that a client can be told so.
    spare: Option<File>,
}

enum Kind {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

pub struct Accepted {
    pub socket: Socket,
    /// `None` on a Unix socket.
    pub peer: Option<SocketAddr>,
}

impl Listener {
    pub fn tcp(addr: &str, reuse_port: bool) -> io::Result<(Self, SocketAddr)> {
        let addrs = net::resolve(addr)?;
        let addr = *addrs.iter().min_by_key(|addr| addr.is_ipv6()).ok_or(io::ErrorKind::AddrNotAvailable)?;
        let keepalive =
            Some(Keepalive { idle: Duration::from_secs(300), interval: Duration::from_secs(75), retries: 9 });
        let listener =
            TcpListener::bind(addr, ListenOptions { backlog: BACKLOG, reuse_port, only_v6: false, keepalive })?;
        let bound = listener.local_addr()?;
        Ok((Self::new(Kind::Tcp(listener)), bound))
    }

    /// Replaces a socket file that a dead process has left behind.
    #[expect(clippy::disallowed_methods, reason = "a Unix socket is always real")]
    pub fn unix(path: &Path) -> io::Result<Self> {
        let is_socket = path.metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
        if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
            fs::remove_file(path)?;
        }
        Ok(Self::new(Kind::Unix(UnixListener::bind(path)?, path.into())))
    }

    fn new(kind: Kind) -> Self {
        Self { kind, spare: File::open("/dev/null").ok() }
    }

    pub fn register(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        match &mut self.kind {
            Kind::Tcp(listener) => registry.register(listener, token, Interest::READABLE),
            Kind::Unix(listener, _) => registry.register(listener, token, Interest::READABLE),
        }
    }

    pub fn accept(&self) -> io::Result<Accepted> {
        match &self.kind {
            Kind::Tcp(listener) => {
                listener.accept().map(|(stream, peer)| Accepted { socket: Socket::Tcp(stream), peer: Some(peer) })
            }
            Kind::Unix(listener, _) => {
                listener.accept().map(|(stream, _)| Accepted { socket: Socket::Unix(stream.into()), peer: None })
            }
        }
    }

    /// With no descriptor left, accepts one client on the spare one and turns it away. Says whether there was one.
    pub fn turn_away(&mut self, reply: &[u8]) -> bool {
        self.spare = None;
        let found = self.accept().map(|accepted| accepted.turn_away(reply)).is_ok();
        self.spare = File::open("/dev/null").ok();
        found
    }
}

impl Accepted {
    pub fn turn_away(mut self, reply: &[u8]) {
        // Closing with unread input would reset the connection, and the client might never see the reason.
        let _ = io::Read::read(&mut self.socket, &mut [0; 4096]);
        let _ = self.socket.write(reply);
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Kind::Unix(_, path) = &self.kind {
            let _ = fs::remove_file(path);
        }
    }
}
