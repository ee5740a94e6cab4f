//! Where sockets come from: listeners, and connections to servers.

mod listener;

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::time::Duration;

pub use kiloslot_tls::Socket;
pub use listener::{Accepted, Listener};
use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use socket2::{SockRef, TcpKeepalive};

/// Starts to connect. Until that is done, writes would block.
pub fn connect(addr: SocketAddr) -> io::Result<Socket> {
    let stream = mio::net::TcpStream::connect(addr)?;
    stream.set_nodelay(true)?;
    let probes = TcpKeepalive::new().with_time(Duration::from_secs(5)).with_interval(Duration::from_secs(2));
    SockRef::from(&stream).set_tcp_keepalive(&probes.with_retries(3))?;
    Ok(Socket::Tcp(stream.into()))
}

/// Events are edge-triggered, so one registration serves for life. Closing the socket ends it.
pub fn register(socket: Socket, registry: &Registry, token: Token) -> io::Result<Socket> {
    registry.register(&mut SourceFd(&socket.as_raw_fd()), token, Interest::READABLE | Interest::WRITABLE)?;
    Ok(socket)
}
