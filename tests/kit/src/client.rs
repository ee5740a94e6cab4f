//! A blocking client that holds conversations.

use std::collections::BTreeMap;
use std::io::{self, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use kiloslot_proto::resp::{split_words, write_bulk, write_header};

use crate::wait::poll;
use crate::{DEADLINE, Value};

/// Splits a line as redis-cli does: `SET k "a b\x00"`, or `EVAL 'return "x"' 0`.
#[track_caller]
pub fn words(line: &str) -> Vec<Vec<u8>> {
    split_words(line.as_bytes()).expect("the line's quotes must be balanced")
}

/// One connection. Commands are given as lines (see [`words`]), and replies are expected as patterns (see [`Value`]).
pub struct Client {
    input: BufReader<TcpStream>,
}

impl Client {
    #[track_caller]
    pub fn connect(addr: SocketAddr) -> Self {
        Self::try_connect(addr).expect("cannot connect")
    }

    pub fn try_connect(addr: SocketAddr) -> io::Result<Self> {
        Self::on(TcpStream::connect_timeout(&addr, DEADLINE)?)
    }

    /// Connects from 127.0.0.2, which to protected mode is another machine.
    pub fn connect_as_stranger(addr: SocketAddr) -> Self {
        let connect = || {
            let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None)?;
            socket.bind(&SocketAddr::from(([127, 0, 0, 2], 0)).into())?;
            socket.connect(&addr.into())?;
            Self::on(socket.into())
        };
        connect().expect("cannot connect")
    }

    fn on(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        Ok(Self { input: BufReader::with_capacity(64 * 1024, stream) }.with_timeout(DEADLINE))
    }

    /// Sets how long one read or write may take.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        self.stream().set_read_timeout(Some(timeout)).expect("the timeout is not zero");
        self.stream().set_write_timeout(Some(timeout)).expect("the timeout is not zero");
        self
    }

    /// Switches to RESP3.
    #[track_caller]
    pub fn resp3(mut self) -> Self {
        assert_eq!(self.call("HELLO 3").field("proto"), Value::Integer(3));
        self
    }

    pub fn stream(&self) -> &TcpStream {
        self.input.get_ref()
    }

    /// Sends each command, and checks its reply against the pattern beside it.
    #[track_caller]
    pub fn expect(&mut self, conversation: &[(&str, &str)]) -> &mut Self {
        for (command, pattern) in conversation {
            let reply = self.call(command);
            assert!(reply.matches(pattern), "{command}\n     got: {reply}\nexpected: {pattern}");
        }
        self
    }

    /// Checks the next reply or message.
    #[track_caller]
    pub fn expect_next(&mut self, pattern: &str) -> &mut Self {
        let reply = self.read();
        assert!(reply.matches(pattern), "\n     got: {reply}\nexpected: {pattern}");
        self
    }

    /// Repeats a command until its reply matches.
    #[track_caller]
    pub fn expect_eventually(&mut self, command: &str, pattern: &str) -> &mut Self {
        let mut reply = Value::Null;
        let matched = poll(|| {
            reply = self.call(command);
            reply.matches(pattern).then_some(())
        });
        assert!(matched.is_some(), "{command}\nstill got: {reply}\n expected: {pattern}");
        self
    }

    /// Checks that the other side closes the connection without another reply.
    #[track_caller]
    pub fn expect_closed(&mut self) {
        use io::ErrorKind::{ConnectionReset, UnexpectedEof};
        let next = self.try_read();
        let is_closed = matches!(&next, Err(error) if matches!(error.kind(), UnexpectedEof | ConnectionReset));
        assert!(is_closed, "expected the connection to close, got {next:?}");
    }

    #[track_caller]
    pub fn call(&mut self, line: &str) -> Value {
        match self.try_call(line) {
            Ok(reply) => reply,
            Err(error) => panic!("no reply to {line}: {error}"),
        }
    }

    #[track_caller]
    pub fn call_args(&mut self, args: &[impl AsRef<[u8]>]) -> Value {
        self.send_args(args).read()
    }

    pub fn try_call(&mut self, line: &str) -> io::Result<Value> {
        self.try_call_args(&words(line))
    }

    pub fn try_call_args(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<Value> {
        self.stream().write_all(&encode(args))?;
        self.try_read()
    }

    /// Writes all the lines, and then reads as many replies.
    #[track_caller]
    pub fn pipeline(&mut self, lines: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<Value> {
        self.pipeline_args(&lines.into_iter().map(|line| words(line.as_ref())).collect::<Vec<_>>())
    }

    #[track_caller]
    pub fn pipeline_args(&mut self, commands: &[Vec<impl AsRef<[u8]>>]) -> Vec<Value> {
        self.send_raw(commands.iter().map(|args| encode(args)).collect::<Vec<_>>().concat());
        commands.iter().map(|_| self.read()).collect()
    }

    /// Sends a command and does not wait for its reply.
    #[track_caller]
    pub fn send(&mut self, line: &str) -> &mut Self {
        self.send_args(&words(line))
    }

    #[track_caller]
    fn send_args(&mut self, args: &[impl AsRef<[u8]>]) -> &mut Self {
        self.send_raw(encode(args))
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.stream().write_all(bytes.as_ref()).expect("cannot send");
        self
    }

    #[track_caller]
    pub fn read(&mut self) -> Value {
        self.try_read().expect("no reply")
    }

    pub fn try_read(&mut self) -> io::Result<Value> {
        Value::read(&mut self.input)
    }

    /// The fields of a section of INFO.
    #[track_caller]
    pub fn info(&mut self, section: &str) -> BTreeMap<String, String> {
        let text = self.call_args(&["INFO", section]).text();
        text.lines().filter_map(|line| line.split_once(':')).map(|(name, value)| (name.into(), value.into())).collect()
    }

    /// A field of INFO that is a whole number.
    #[track_caller]
    pub fn info_number(&mut self, field: &str) -> i64 {
        match self.info("everything").get(field).map(|value| value.parse()) {
            Some(Ok(number)) => number,
            other => panic!("INFO has no number called {field}: {other:?}"),
        }
    }
}

fn encode(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut frame = Vec::new();
    write_header(&mut frame, b'*', args.len());
    args.iter().for_each(|arg| write_bulk(&mut frame, arg.as_ref()));
    frame
}
