//! A connection that speaks RESP2, to a proxy or a server.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use kiloslot_host::net::{Keepalive, TcpStream};
use kiloslot_host::time::timeout;
use kiloslot_proto::resp::{ReplyScanner, write_command};
use kiloslot_tls::{AsyncChannel, Channel};
pub use redis_protocol::resp2::types::OwnedFrame as Frame;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const CALL_TIMEOUT: Duration = Duration::from_secs(5);
const KEEPALIVE: Keepalive = Keepalive { idle: Duration::from_secs(3), interval: Duration::ZERO, retries: 0 };

pub struct Connection {
    channel: AsyncChannel,
    input: Vec<u8>,
    scanner: ReplyScanner,
}

impl Connection {
    pub async fn open(addr: SocketAddr) -> io::Result<Self> {
        let socket = timeout(CONNECT_TIMEOUT, TcpStream::connect(&addr.to_string())).await??;
        socket.set_keepalive(KEEPALIVE)?;
        Ok(Self { channel: AsyncChannel::new(Channel::Plain(socket))?, input: Vec::new(), scanner: <_>::default() })
    }

    pub async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.channel.write_all(bytes).await
    }

    /// It may be cancelled.
    pub async fn read(&mut self) -> io::Result<Frame> {
        loop {
            if let Some(len) = self.scanner.scan(&self.input).expect("a reply is RESP") {
                let decoded = redis_protocol::resp2::decode::decode(&self.input[..len]);
                self.input.drain(..len);
                return Ok(decoded.ok().flatten().expect("a reply is RESP2").0);
            }
            let mut buffer = [0; 2048];
            match self.channel.read(&mut buffer).await? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                count => self.input.extend_from_slice(&buffer[..count]),
            }
        }
    }

    pub async fn call(&mut self, words: &[&str]) -> io::Result<Frame> {
        let mut bytes = Vec::new();
        encode(&mut bytes, words);
        self.write(&bytes).await?;
        timeout(CALL_TIMEOUT, self.read()).await?
    }
}

pub fn encode(bytes: &mut Vec<u8>, words: &[impl AsRef<str>]) {
    write_command(bytes, &Vec::from_iter(words.iter().map(|word| word.as_ref().as_bytes())));
}

/// A null is empty.
pub fn text_of(frame: &Frame) -> String {
    match frame {
        Frame::SimpleString(bytes) | Frame::BulkString(bytes) => String::from_utf8_lossy(bytes).into_owned(),
        Frame::Error(text) => text.clone(),
        Frame::Integer(number) => number.to_string(),
        Frame::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(text_of)).join(", ")),
        Frame::Null => String::new(),
    }
}

/// Anything but an array is one item.
pub fn items_of(frame: &Frame) -> &[Frame] {
    if let Frame::Array(items) = frame { items } else { std::slice::from_ref(frame) }
}
