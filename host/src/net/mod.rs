//! TCP. A simulated machine knows no host names, and a Unix socket is always real.

mod asynchronous;
mod listener;
mod stream;

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};

pub use mio::net::UnixListener;

pub use self::asynchronous::Async;
pub use self::listener::{AsyncListener, ListenOptions, TcpListener};
pub use self::stream::{Keepalive, TcpStream};
use crate::machine;

/// Blocks while it asks for the addresses of a name.
pub fn resolve(addr: impl ToSocketAddrs) -> io::Result<Vec<SocketAddr>> {
    Ok(addr.to_socket_addrs()?.collect())
}

/// The addresses of `host:port`.
pub async fn lookup_host(addr: &str) -> io::Result<Vec<SocketAddr>> {
    match machine::installed() {
        None => Ok(tokio::net::lookup_host(addr).await?.collect()),
        Some(_) => Ok(vec![addr.parse().map_err(io::Error::other)?]),
    }
}
