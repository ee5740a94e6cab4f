//! One HTTP request on a connection of its own.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::DEADLINE;

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    /// The status line and the headers.
    pub head: String,
    pub body: String,
}

impl Response {
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("expected JSON, got {self:?}"))
    }
}

/// Sends a request such as `"GET /api/v1/status"`. Each of `headers` is a whole line; unless they say otherwise, the
/// host is `addr` and the body is JSON.
pub fn http(addr: SocketAddr, request: &str, headers: &[&str], body: &str) -> io::Result<Response> {
    let is_given = |line: &String| headers.iter().any(|given| given.split(':').next() == line.split(':').next());
    let defaults = [format!("Host: {addr}"), "Content-Type: application/json".into()];
    let lines = defaults.into_iter().filter(|line| !is_given(line)).chain(headers.iter().map(|&line| line.into()));
    let lines: String = lines.map(|line| line + "\r\n").collect();
    let mut stream = TcpStream::connect_timeout(&addr, DEADLINE)?;
    stream.set_read_timeout(Some(DEADLINE))?;
    // In version 1.0 a body is never chunked, and ends with the connection.
    stream
        .write_all(format!("{request} HTTP/1.0\r\n{lines}Content-Length: {}\r\n\r\n{body}", body.len()).as_bytes())?;
    let mut answer = Vec::new();
    stream.read_to_end(&mut answer)?;
    let answer = String::from_utf8_lossy(&answer);
    let (head, body) = answer.split_once("\r\n\r\n").ok_or(io::ErrorKind::UnexpectedEof)?;
    let status = head.split(' ').nth(1).and_then(|code| code.parse().ok()).ok_or(io::ErrorKind::InvalidData)?;
    Ok(Response { status, head: head.into(), body: body.into() })
}
