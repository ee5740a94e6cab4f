//! Holding a port until its process starts.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::net::TcpSocket;

const PATIENCE: Duration = Duration::from_millis(500);

/// A port that is bound but refuses connections.
pub struct Port {
    pub addr: SocketAddr,
    _socket: TcpSocket,
}

impl Port {
    /// `flag` is the one that named it.
    pub fn reserve(addr: SocketAddr, flag: &str) -> Result<Self> {
        let reserve = || {
            let addr = TcpListener::bind(addr)?.local_addr()?;
            let socket = if addr.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(addr).map(|()| Self { addr, _socket: socket })
        };
        // The children of an `up` that was killed a moment ago may not have let go yet.
        let deadline = Instant::now() + PATIENCE;
        let mut outcome = reserve();
        while outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::AddrInUse) && Instant::now() < deadline {
            std::thread::sleep(super::POLL_PERIOD);
            outcome = reserve();
        }
        outcome.with_context(|| format!("cannot listen on {addr} ({flag})"))
    }
}
