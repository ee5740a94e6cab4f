//! The socket of an event loop, of any kind.

use std::io::{self, IoSlice, Read, Write};
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;

use kiloslot_host::net::TcpStream;

use crate::{Channel, Stream};

/// It does not block. A read that does not fill its buffer has drained it, so no second call is needed to learn that.
pub enum Socket {
    Tcp(TcpStream),
    Unix(UnixStream),
    Tls(Box<Stream<TcpStream>>),
}

impl Socket {
    /// Puts TLS on a TCP socket. A Unix socket stays as it is.
    pub fn secured(self, wrap: impl FnOnce(TcpStream) -> io::Result<Stream<TcpStream>>) -> io::Result<Self> {
        match self {
            Self::Tcp(stream) => Ok(Self::Tls(Box::new(wrap(stream)?))),
            other => Ok(other),
        }
    }

    pub fn local_addr(&self) -> Option<SocketAddr> {
        match self {
            Self::Tcp(stream) => stream.local_addr().ok(),
            Self::Tls(stream) => stream.socket().local_addr().ok(),
            Self::Unix(_) => None,
        }
    }

    /// How many bytes the peer may have got beyond those that writes have reported.
    pub fn unreported(&self) -> u64 {
        if let Self::Tls(stream) = self { stream.unreported() as u64 } else { 0 }
    }

    /// For use outside the loop, which a Unix socket is not offered.
    pub fn into_channel(self) -> Option<Channel> {
        match self {
            Self::Tcp(stream) => Some(Channel::Plain(stream)),
            Self::Tls(stream) => Some(Channel::Tls(stream)),
            Self::Unix(_) => None,
        }
    }
}

impl AsRawFd for Socket {
    #[inline]
    fn as_raw_fd(&self) -> RawFd {
        match self {
            Self::Tcp(stream) => stream.as_raw_fd(),
            Self::Unix(stream) => stream.as_raw_fd(),
            Self::Tls(stream) => stream.socket().as_raw_fd(),
        }
    }
}

impl Read for Socket {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(stream) => stream.read(buffer),
            Self::Unix(stream) => stream.read(buffer),
            Self::Tls(stream) => stream.read(buffer),
        }
    }
}

impl Write for Socket {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(stream) => stream.write(bytes),
            Self::Unix(stream) => stream.write(bytes),
            Self::Tls(stream) => stream.write(bytes),
        }
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match self {
            Self::Tcp(stream) => stream.write_vectored(slices),
            Self::Unix(stream) => stream.write_vectored(slices),
            Self::Tls(stream) => stream.write_vectored(slices),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        if let Self::Tls(stream) = self { stream.flush() } else { Ok(()) }
    }
}
