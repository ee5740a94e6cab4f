//! Listening, and accepting connections.

use std::fs::Permissions;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use kiloslot_host::fs::{self, File};
use kiloslot_host::net::{self, Keepalive, ListenOptions, TcpListener, UnixListener};
use kiloslot_tls::{Socket, Tls};

use kiloslot_data::config::Config;

pub(super) enum Listener {
    Tcp(TcpListener, Option<Arc<Tls>>),
    Unix(UnixListener, String),
}

pub struct Listeners {
    pub(super) all: Vec<Listener>,
    /// The TCP addresses, with the port that was chosen if the setting is 0.
    pub addresses: Vec<SocketAddr>,
    pub tls_addresses: Vec<SocketAddr>,
    pub tls: Option<Arc<Tls>>,
    /// Given up when descriptors run out, so that the client at the door can be told why.
    spare: Option<File>,
}

pub(super) struct Accepted {
    pub socket: Socket,
    pub addr: String,
    pub local_addr: String,
    pub from_this_machine: bool,
}

pub(super) const TOO_MANY_CLIENTS: &[u8] = b"-ERR max number of clients reached\r\n";

impl Listeners {
    pub fn bind(config: &Config) -> Result<Self> {
        let ((all, addresses, tls_addresses), tls) = (Default::default(), super::tls::load(config)?);
        let mut listeners = Listeners { all, addresses, tls_addresses, tls, spare: File::open("/dev/null").ok() };
        if config.port != 0 || config.tls_port == 0 {
            listeners.addresses = listeners.bind_port(config, config.port, None)?;
        }
        if config.tls_port != 0 {
            listeners.tls_addresses = listeners.bind_port(config, config.tls_port, listeners.tls.clone())?;
        }
        if let Some(path) = &config.unixsocket {
            let listener = bind_unix(path, config.unixsocketperm).context(format!("cannot listen on {path}"))?;
            listeners.all.push(Listener::Unix(listener, path.clone()));
        }
        ensure!(!listeners.all.is_empty(), "there is nothing to listen on: `bind` names no address of this machine");
        Ok(listeners)
    }

    fn bind_port(&mut self, config: &Config, wanted: u16, tls: Option<Arc<Tls>>) -> Result<Vec<SocketAddr>> {
        let mut bound = Vec::new();
        for address in &config.bind {
            let port = bound.first().map_or(wanted, SocketAddr::port);
            match bind_tcp(&address.host, port, config.tcp_backlog) {
                Ok(listener) => {
                    bound.push(listener.local_addr()?);
                    self.all.push(Listener::Tcp(listener, tls.clone()));
                }
                Err(error) if address.optional && (wanted == 0 || error.kind() != io::ErrorKind::AddrInUse) => {}
                Err(error) => return Err(error).context(format!("cannot listen on {}:{port}", address.host)),
            }
        }
        Ok(bound)
    }

    /// The first TCP address, with TLS if there is none without.
    pub fn main_address(&self) -> Option<SocketAddr> {
        self.addresses.first().or(self.tls_addresses.first()).copied()
    }

    /// The TCP port.
    pub fn port(&self) -> u16 {
        self.main_address().map_or(0, |address| address.port())
    }

    pub fn close(&mut self) {
        self.all.clear();
    }

    /// The next connection at a listener, or `None` when there are no more for now.
    pub(super) fn accept(&mut self, index: usize, config: &Config) -> Option<Accepted> {
        loop {
            match self.all[index].accept(config) {
                Ok(accepted) => return Some(accepted),
                Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                    self.spare = None;
                    let refused =
                        self.all[index].accept(config).map(|mut client| client.socket.write(TOO_MANY_CLIENTS));
                    self.spare = File::open("/dev/null").ok();
                    refused.ok()?.ok();
                }
                Err(error) if matches!(error.raw_os_error(), Some(libc::ECONNABORTED | libc::EINTR)) => {}
                Err(_) => return None,
            }
        }
    }
}

impl AsRawFd for Listener {
    fn as_raw_fd(&self) -> RawFd {
        match self {
            Listener::Tcp(listener, _) => listener.as_raw_fd(),
            Listener::Unix(listener, _) => listener.as_raw_fd(),
        }
    }
}

impl Listener {
    fn accept(&self, config: &Config) -> io::Result<Accepted> {
        match self {
            Listener::Tcp(listener, tls) => {
                let (stream, peer) = listener.accept()?;

                if config.tcp_keepalive > 0 {
                    let idle = Duration::from_secs(config.tcp_keepalive.min(i16::MAX as u64));
                    let interval = (idle / 3).max(Duration::from_secs(1));
                    // This fails only for a connection that is gone already, which the first read will tell.
                    let _ = stream.set_keepalive(Keepalive { idle, interval, retries: 3 });
                }
                Ok(Accepted {
                    addr: peer.to_string(),
                    local_addr: stream.local_addr().map(|addr| addr.to_string()).unwrap_or_default(),
                    from_this_machine: kiloslot_proto::acl::is_this_machine(peer.ip()),
                    socket: match tls {
                        Some(tls) => Socket::Tls(tls.accept(stream)?.into()),
                        None => Socket::Tcp(stream),
                    },
                })
            }
            Listener::Unix(listener, path) => {
                let (socket, addr) = (Socket::Unix(listener.accept()?.0.into()), format!("{path}:0"));
                Ok(Accepted { socket, local_addr: addr.clone(), addr, from_this_machine: true })
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Listener::Unix(_, path) = self {
            let _ = fs::remove_file(path);
        }
    }
}

fn bind_tcp(host: &str, port: u16, backlog: i32) -> io::Result<TcpListener> {
    let address = *net::resolve((host, port))?.first().ok_or(io::ErrorKind::AddrNotAvailable)?;
    TcpListener::bind(address, ListenOptions { backlog, only_v6: true, ..ListenOptions::default() })
}

fn bind_unix(path: &str, mode: u32) -> io::Result<UnixListener> {
    if std::fs::symlink_metadata(path).is_ok_and(|left_over| left_over.file_type().is_socket()) {
        fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    if mode != 0 {
        std::fs::set_permissions(path, Permissions::from_mode(mode))?;
    }
    Ok(listener)
}
