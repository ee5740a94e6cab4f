//! Taking connections.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};

use socket2::{Domain, Socket, Type};

use super::Async;
use super::stream::{Keepalive, SimulatedSocket, TcpStream};
use crate::machine;

#[derive(Clone, Copy)]
pub struct ListenOptions {
    pub backlog: i32,
    /// Lets another process with this option listen on the same port.
    pub reuse_port: bool,
    /// Keeps an IPv6 address from standing for IPv4 too.
    pub only_v6: bool,
    /// Connections inherit it, which saves system calls for each.
    pub keepalive: Option<Keepalive>,
}

impl Default for ListenOptions {
    fn default() -> Self {
        Self { backlog: 1024, reuse_port: false, only_v6: false, keepalive: None }
    }
}

/// Neither it nor its connections block, and they send without delay.
pub struct TcpListener(Side);

enum Side {
    Real(mio::net::TcpListener),
    Simulated(SimulatedSocket),
}

impl TcpListener {
    pub fn bind(addr: SocketAddr, options: ListenOptions) -> io::Result<Self> {
        if let Some(machine) = machine::installed() {
            return Ok(Self(Side::Simulated(SimulatedSocket::new(machine.listen(addr)?))));
        }
        let socket = Socket::new(Domain::for_address(addr), Type::STREAM.nonblocking(), None)?;
        if addr.is_ipv6() && options.only_v6 {
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_address(true)?;
        socket.set_reuse_port(options.reuse_port)?;
        socket.set_tcp_nodelay(true)?;
        options.keepalive.map_or(Ok(()), |keepalive| socket.set_tcp_keepalive(&keepalive.into()))?;
        socket.bind(&addr.into())?;
        socket.listen(options.backlog)?;
        Ok(Self(Side::Real(mio::net::TcpListener::from_std(socket.into()))))
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        match &self.0 {
            Side::Real(listener) => listener.local_addr(),
            Side::Simulated(_) => Ok(machine::simulated().local_addr(self.as_raw_fd())),
        }
    }

    pub fn accept(&self) -> io::Result<(TcpStream, SocketAddr)> {
        match &self.0 {
            Side::Real(listener) => listener.accept().map(|(it, peer)| (std::net::TcpStream::from(it).into(), peer)),
            Side::Simulated(_) => {
                let socket = machine::simulated().accept(self.as_raw_fd())?;
                Ok((TcpStream::simulated(socket), machine::simulated().peer_addr(socket)))
            }
        }
    }
}

impl AsRawFd for TcpListener {
    fn as_raw_fd(&self) -> RawFd {
        match &self.0 {
            Side::Real(listener) => listener.as_raw_fd(),
            Side::Simulated(socket) => socket.descriptor,
        }
    }
}

/// A listener for a task.
pub struct AsyncListener {
    listener: Async<TcpListener>,
    pub addr: SocketAddr,
}

impl AsyncListener {
    /// Takes the first address of `host:port` that it can.
    pub async fn bind(addr: &str, options: ListenOptions) -> io::Result<Self> {
        let mut outcome = Err(io::Error::other("the name has no address"));
        for addr in super::lookup_host(addr).await? {
            outcome = outcome.or_else(|_| TcpListener::bind(addr, options));
        }
        let listener = outcome?;
        // SAFETY: a listener owns its descriptor, and never changes it.
        Ok(Self { addr: listener.local_addr()?, listener: unsafe { Async::new(listener) }? })
    }

    pub async fn accept(&mut self) -> io::Result<(TcpStream, SocketAddr)> {
        std::future::poll_fn(|cx| self.listener.poll_reading(cx, |listener| listener.accept())).await
    }
}
