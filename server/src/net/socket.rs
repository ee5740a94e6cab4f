//! A connection's socket, of any kind.

use std::io::{self, IoSlice, Read, Write};
use std::net::TcpStream;
use std::os::fd::{AsRawFd, RawFd};

use kiloslot_tls::{Channel, Stream};
use mio::net::UnixStream;

pub enum Socket {
    Tcp(TcpStream),
    Tls(Box<Stream<TcpStream>>),
    Unix(UnixStream),
}

macro_rules! any {
    ($socket:expr, $stream:ident => $use:expr) => {
        match $socket {
            Socket::Tcp($stream) => $use,
            Socket::Tls($stream) => $use,
            Socket::Unix($stream) => $use,
        }
    };
}

impl Socket {
    /// For use outside the loop, which a Unix socket is not offered.
    pub fn into_channel(self) -> Option<Channel> {
        match self {
            Socket::Tcp(stream) => Some(Channel::Plain(stream)),
            Socket::Tls(stream) => Some(Channel::Tls(stream)),
            Socket::Unix(_) => None,
        }
    }
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> RawFd {
        match self {
            Socket::Tcp(stream) => stream.as_raw_fd(),
            Socket::Tls(stream) => stream.socket().as_raw_fd(),
            Socket::Unix(stream) => stream.as_raw_fd(),
        }
    }
}

impl Read for Socket {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        any!(self, stream => stream.read(buffer))
    }
}

impl Write for Socket {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        any!(self, stream => stream.write(bytes))
    }

    fn write_vectored(&mut self, slices: &[IoSlice]) -> io::Result<usize> {
        any!(self, stream => stream.write_vectored(slices))
    }

    fn flush(&mut self) -> io::Result<()> {
        any!(self, stream => stream.flush())
    }
}
