//! A TCP connection, with or without TLS, that can pass between an event loop, a blocking thread and a task.

use std::io::{self, IoSlice, Read, Write};

use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use kiloslot_host::net::{self, TcpStream};

use crate::{Stream, Tls};

/// It blocks if its socket does. Unlike a [`Stream`]'s, a short read says nothing about what is left.
pub enum Channel {
    Plain(TcpStream),
    Tls(Box<Stream<TcpStream>>),
}

impl Channel {
    /// Connects to `host:port`, and gives a blocking channel. `timeout` holds for each step, and stays on the socket.
    pub fn connect(addr: &str, tls: Option<&Tls>, timeout: Duration) -> io::Result<Self> {
        let mut outcome = Err(io::Error::other("the host name has no address"));
        for addr in net::resolve(addr)? {
            outcome = outcome.or_else(|_| TcpStream::connect_timeout(addr, timeout));
        }
        let socket = outcome?;

        let mut channel = match tls {
            Some(tls) => Channel::Tls(tls.connect(addr, socket)?.into()),
            None => Channel::Plain(socket),
        };
        channel.set_timeout(timeout)?;
        channel.handshake().map(|()| channel)
    }

    pub fn socket(&self) -> &TcpStream {
        match self {
            Channel::Plain(socket) => socket,
            Channel::Tls(stream) => stream.socket(),
        }
    }

    pub fn set_timeout(&self, timeout: Duration) -> io::Result<()> {
        self.socket().set_read_timeout(timeout)?;
        self.socket().set_write_timeout(timeout)
    }

    /// Whether a read that does not fill its buffer has drained the socket. With TLS it ends at a record's end.
    pub fn short_reads_drain(&self) -> bool {
        matches!(self, Channel::Plain(_))
    }

    /// As [`Stream::unreported`].
    pub fn unreported(&self) -> usize {
        if let Channel::Tls(stream) = self { stream.unreported() } else { 0 }
    }

    pub(crate) fn handshake(&mut self) -> io::Result<()> {
        if let Channel::Tls(stream) = self { stream.handshake() } else { Ok(()) }
    }
}

impl AsRawFd for Channel {
    fn as_raw_fd(&self) -> RawFd {
        self.socket().as_raw_fd()
    }
}

impl Read for Channel {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Channel::Plain(socket) => socket.read(buffer),
            Channel::Tls(stream) => stream.read_some(buffer),
        }
    }
}

impl Write for Channel {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Channel::Plain(socket) => socket.write(bytes),
            Channel::Tls(stream) => stream.write(bytes),
        }
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match self {
            Channel::Plain(socket) => socket.write_vectored(slices),
            Channel::Tls(stream) => stream.write_vectored(slices),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        if let Channel::Tls(stream) = self { stream.flush() } else { Ok(()) }
    }
}
