//! Where sockets come from: listeners, and connections to servers.

mod listener;

use std::io;
use std::net::SocketAddr;

use std::time::Duration;

use kiloslot_host::net::{Keepalive, TcpStream};
use kiloslot_host::poll::{Interest, Registry, Token};
pub use kiloslot_tls::Socket;
pub use listener::{Accepted, Listener};

/// Starts to connect. Until that is done, writes would block.
pub fn connect(addr: SocketAddr) -> io::Result<Socket> {
    let stream = TcpStream::start_connect(addr)?;
    stream.set_keepalive(Keepalive { idle: Duration::from_secs(5), interval: Duration::from_secs(2), retries: 3 })?;
    Ok(Socket::Tcp(stream))
}

/// Events are edge-triggered, so one registration serves for life. Closing the socket ends it.
pub fn register(socket: Socket, registry: &Registry, token: Token) -> io::Result<Socket> {
    registry.register(&socket, token, Interest::READABLE | Interest::WRITABLE)?;
    Ok(socket)
}
