//! Error replies of the proxy's own making.

use std::fmt::Display;

use bytes::Bytes;
use kiloslot_proto::commands::Command;
use kiloslot_proto::resp::{Protocol, Reply};

/// The text of an error reply, starting with its code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Failure {
    text: Vec<u8>,
    /// It only passes on the error of a server, which has counted it.
    is_relayed: bool,
}

pub type Result<T, E = Failure> = std::result::Result<T, E>;

pub const SYNTAX: &str = "ERR syntax error";
pub const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";

impl Failure {
    /// The request never ran: the client may send it again.
    pub fn unavailable(why: impl Display) -> Self {
        format!("ERR unavailable: {why}; the command did not run").into()
    }

    /// A server may have run the request. A second INCR would count twice, so the client is told.
    pub fn outcome_unknown(why: impl Display) -> Self {
        format!("ERR outcome unknown: {why}; the command may or may not have run").into()
    }

    pub fn not_through_proxy(command: &Command, why: &str) -> Self {
        format!("ERR {} is not available through a proxy: {why}", command.spoken_name()).into()
    }

    /// An error that quotes bytes from the client.
    pub fn quoting(before: &str, argument: &[u8], after: &str) -> Self {
        [before.as_bytes(), argument, after.as_bytes()].concat().into()
    }

    pub fn relayed(text: &[u8]) -> Self {
        Self { text: text.into(), is_relayed: true }
    }

    pub fn is_relayed(&self) -> bool {
        self.is_relayed
    }

    pub fn text(&self) -> &[u8] {
        &self.text
    }

    pub fn to_reply(&self) -> Bytes {
        let mut out = Vec::with_capacity(self.text.len() + 3);
        Reply::new(&mut out, Protocol::Resp2).error(&self.text);
        out.into()
    }
}

impl<T: Into<Vec<u8>>> From<T> for Failure {
    fn from(text: T) -> Self {
        Self { text: text.into(), is_relayed: false }
    }
}
