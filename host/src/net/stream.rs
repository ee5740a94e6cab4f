//! A connection, for an event loop, a blocking thread or a task.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};

use super::asynchronous::poll_simulated;
use crate::machine::{self, Machine};

/// After `idle`, the peer is probed each `interval`, and given up when `retries` probes went unanswered.
#[derive(Clone, Copy)]
pub struct Keepalive {
    pub idle: Duration,
    pub interval: Duration,
    pub retries: u32,
}

impl From<Keepalive> for TcpKeepalive {
    fn from(Keepalive { idle, interval, retries }: Keepalive) -> Self {
        Self::new().with_time(idle).with_interval(interval).with_retries(retries)
    }
}

/// It sends without delay.
pub struct TcpStream(Side);

enum Side {
    Real(std::net::TcpStream),
    Simulated(Arc<SimulatedSocket>),
}

pub(super) struct SimulatedSocket {
    pub descriptor: RawFd,
    mode: Mutex<Mode>,
}

#[derive(Clone, Copy)]
struct Mode {
    blocks: bool,
    read_timeout: Duration,
    write_timeout: Duration,
}

impl SimulatedSocket {
    pub fn new(descriptor: RawFd) -> Self {
        Self {
            descriptor,
            mode: Mutex::new(Mode { blocks: false, read_timeout: Duration::MAX, write_timeout: Duration::MAX }),
        }
    }

    fn mode(&self) -> MutexGuard<'_, Mode> {
        self.mode.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[cold]
    fn call<T>(
        &self,
        timeout: fn(Mode) -> Duration,
        mut call: impl FnMut(&dyn Machine, RawFd) -> io::Result<T>,
    ) -> io::Result<T> {
        let (mode, mut call) = (*self.mode(), || call(machine::simulated(), self.descriptor));
        if !mode.blocks {
            return call();
        }
        let outcome = std::future::poll_fn(|cx| poll_simulated(self.descriptor, cx, call()));
        machine::block_on(crate::time::timeout(timeout(mode), outcome)).unwrap_or(Err(ErrorKind::WouldBlock.into()))
    }
}

impl Drop for SimulatedSocket {
    fn drop(&mut self) {
        machine::simulated().close_socket(self.descriptor);
    }
}

impl From<std::net::TcpStream> for TcpStream {
    fn from(stream: std::net::TcpStream) -> Self {
        Self(Side::Real(stream))
    }
}

impl TcpStream {
    pub(super) fn simulated(descriptor: RawFd) -> Self {
        Self(Side::Simulated(Arc::new(SimulatedSocket::new(descriptor))))
    }

    fn without_delay(stream: std::net::TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true).map(|()| stream.into())
    }

    /// Gives a stream that does not block. Until it has connected, writes would.
    pub fn start_connect(addr: SocketAddr) -> io::Result<Self> {
        match machine::installed() {
            None => Self::without_delay(mio::net::TcpStream::connect(addr)?.into()),
            Some(machine) => Ok(Self::simulated(machine.start_connect(addr))),
        }
    }

    /// Connects to `host:port`, and gives a stream that does not block.
    pub async fn connect(addr: &str) -> io::Result<Self> {
        if machine::installed().is_none() {
            return Self::without_delay(tokio::net::TcpStream::connect(addr).await?.into_std()?);
        }
        let stream = Self::start_connect(addr.parse().map_err(io::Error::other)?)?;
        let socket = stream.as_raw_fd();
        std::future::poll_fn(|cx| poll_simulated(socket, cx, machine::simulated().check_connected(socket))).await?;
        Ok(stream)
    }

    /// Blocks, and gives a stream that does too.
    pub fn connect_timeout(addr: SocketAddr, timeout: Duration) -> io::Result<Self> {
        if machine::installed().is_none() {
            return Self::without_delay(std::net::TcpStream::connect_timeout(&addr, timeout)?);
        }
        let stream = machine::block_on(crate::time::timeout(timeout, Self::connect(&addr.to_string())))??;
        stream.set_nonblocking(false).map(|()| stream)
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        match &self.0 {
            Side::Real(stream) => stream.try_clone().map(Self::from),
            Side::Simulated(socket) => Ok(Self(Side::Simulated(socket.clone()))),
        }
    }

    pub fn set_nonblocking(&self, nonblocking: bool) -> io::Result<()> {
        match &self.0 {
            Side::Real(stream) => stream.set_nonblocking(nonblocking)?,
            Side::Simulated(socket) => socket.mode().blocks = !nonblocking,
        }
        Ok(())
    }

    /// A read that has blocked for so long fails with `WouldBlock`.
    pub fn set_read_timeout(&self, timeout: Duration) -> io::Result<()> {
        match &self.0 {
            Side::Real(stream) => stream.set_read_timeout(Some(timeout))?,
            Side::Simulated(socket) => socket.mode().read_timeout = timeout,
        }
        Ok(())
    }

    pub fn set_write_timeout(&self, timeout: Duration) -> io::Result<()> {
        match &self.0 {
            Side::Real(stream) => stream.set_write_timeout(Some(timeout))?,
            Side::Simulated(socket) => socket.mode().write_timeout = timeout,
        }
        Ok(())
    }

    pub fn set_keepalive(&self, keepalive: Keepalive) -> io::Result<()> {
        let limit = keepalive.idle + keepalive.interval * keepalive.retries;
        match &self.0 {
            Side::Real(stream) => SockRef::from(stream).set_tcp_keepalive(&keepalive.into())?,
            Side::Simulated(socket) => machine::simulated().set_keepalive(socket.descriptor, limit),
        }
        Ok(())
    }

    pub fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        match &self.0 {
            Side::Real(stream) => stream.shutdown(how)?,
            Side::Simulated(socket) => machine::simulated().shutdown(socket.descriptor, how),
        }
        Ok(())
    }

    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        match &self.0 {
            Side::Real(stream) => stream.local_addr(),
            Side::Simulated(socket) => Ok(machine::simulated().local_addr(socket.descriptor)),
        }
    }

    pub fn peer_addr(&self) -> io::Result<SocketAddr> {
        match &self.0 {
            Side::Real(stream) => stream.peer_addr(),
            Side::Simulated(socket) => Ok(machine::simulated().peer_addr(socket.descriptor)),
        }
    }
}

impl AsRawFd for TcpStream {
    #[inline]
    fn as_raw_fd(&self) -> RawFd {
        match &self.0 {
            Side::Real(stream) => stream.as_raw_fd(),
            Side::Simulated(socket) => socket.descriptor,
        }
    }
}

/// Reads and writes are bare system calls. libc's `recv` and `send` make each a point where a thread can be cancelled,
/// at two atomic operations a call: nearly 2% of a busy proxy's time.
#[inline]
fn count_or_error(result: libc::c_long) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

impl Read for TcpStream {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Side::Simulated(socket) = &self.0 {
            return socket.call(|mode| mode.read_timeout, |machine, socket| machine.receive(socket, buffer));
        }
        let (descriptor, none) = (libc::c_long::from(self.as_raw_fd()), 0usize);
        // SAFETY: the descriptor is open, and the kernel writes only within the buffer.
        count_or_error(unsafe {
            libc::syscall(libc::SYS_recvfrom, descriptor, buffer.as_mut_ptr(), buffer.len(), none, none, none)
        })
    }
}

impl Write for TcpStream {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Side::Simulated(_) = &self.0 {
            return self.write_vectored(&[IoSlice::new(bytes)]);
        }
        let (descriptor, flags, none) = (libc::c_long::from(self.as_raw_fd()), libc::MSG_NOSIGNAL as usize, 0usize);
        // SAFETY: the descriptor is open, and the kernel reads only the bytes.
        count_or_error(unsafe {
            libc::syscall(libc::SYS_sendto, descriptor, bytes.as_ptr(), bytes.len(), flags, none, none)
        })
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match &mut self.0 {
            Side::Real(stream) => stream.write_vectored(slices),
            Side::Simulated(socket) => {
                socket.call(|mode| mode.write_timeout, |machine, socket| machine.send(socket, slices))
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
