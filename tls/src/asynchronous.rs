//! A [`Channel`] for tokio. tokio-rustls will not do: it cannot take over a session that an event loop has begun.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use kiloslot_host::net::{Async, TcpStream};
use rustls::ClientConnection;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::{Channel, Stream, Tls, server_name};

pub struct AsyncChannel(Async<Channel>);

impl AsyncChannel {
    /// Its socket must not block, and its handshake must be over.
    pub fn new(channel: Channel) -> io::Result<Self> {
        // SAFETY: the channel owns its descriptor, and nothing here puts another socket in its place.
        Ok(Self(unsafe { Async::new(channel) }?))
    }

    pub async fn connect(addr: &str, tls: Option<&Tls>) -> io::Result<Self> {
        Self::connect_for(addr, tls, None).await
    }

    /// Like [`AsyncChannel::connect`], naming a protocol such as `h2` in the handshake.
    pub async fn connect_for(addr: &str, tls: Option<&Tls>, protocol: Option<&str>) -> io::Result<Self> {
        let socket = TcpStream::connect(addr).await?;

        match tls {
            Some(tls) => Self::secure(socket, addr, tls, protocol).await,
            None => Self::new(Channel::Plain(socket)),
        }
    }

    /// The client's side of a handshake. The server's certificate must name the host of `addr`.
    pub async fn secure(socket: TcpStream, addr: &str, tls: &Tls, protocol: Option<&str>) -> io::Result<Self> {
        let protocols = Vec::from_iter(protocol.map(Vec::from));
        let session = ClientConnection::new_with_alpn(tls.client_config()?, server_name(addr)?, protocols);
        Self::shake_hands(Stream::new(session.map_err(io::Error::other)?.into(), socket)).await
    }

    /// The server's side of a handshake.
    pub async fn accept(socket: TcpStream, tls: &Tls) -> io::Result<Self> {
        Self::shake_hands(tls.accept(socket)?).await
    }

    async fn shake_hands(stream: Stream<TcpStream>) -> io::Result<Self> {
        let mut channel = Self::new(Channel::Tls(stream.into()))?;
        channel.0.exchange(Channel::handshake).await.map(|()| channel)
    }
}

impl AsyncRead for AsyncChannel {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        // The session may hold bytes already, whatever the socket says.
        let mut outcome = match self.0.get_mut() {
            Channel::Tls(stream) => stream.read_buffered(buffer.initialize_unfilled()),
            Channel::Plain(_) => Err(ErrorKind::WouldBlock.into()),
        };
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
            outcome = ready!(self.0.poll_reading(cx, |channel| channel.read(buffer.initialize_unfilled())));
        }
        Poll::Ready(outcome.map(|count| buffer.advance(count)))
    }
}

impl AsyncWrite for AsyncChannel {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.0.poll_writing(cx, |channel| channel.write(bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        self.0.poll_writing(cx, Channel::flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        if let Channel::Tls(stream) = self.0.get_mut() {
            stream.close();
        }
        self.0.poll_writing(cx, |channel| channel.flush().and_then(|()| channel.socket().shutdown(Shutdown::Write)))
    }
}
