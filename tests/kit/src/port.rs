//! Ports that stay ours while their process is down.

use std::net::{Ipv4Addr, SocketAddr};

use socket2::{Domain, Socket, Type};

/// A free port on loopback, for a process that must be told its port or must come back on the same one.
///
/// The socket is bound but does not listen. So the kernel gives the port to nobody who asks for any port, connections
/// to it are refused, and a process that names it and sets `SO_REUSEADDR` can listen on it.
pub struct Port {
    addr: SocketAddr,
    _socket: Socket,
}

impl Port {
    pub fn reserve() -> Self {
        let reserve = || {
            let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
            socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into())?;
            socket.set_reuse_address(true)?;
            let addr = socket.local_addr()?.as_socket().expect("an IPv4 socket has an IP address");
            std::io::Result::Ok(Self { addr, _socket: socket })
        };
        reserve().expect("cannot reserve a port")
    }

    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    pub fn number(&self) -> u16 {
        self.addr.port()
    }
}
