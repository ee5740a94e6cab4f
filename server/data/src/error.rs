//! The error replies of commands.

use std::borrow::Cow;
use std::fmt::Display;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The text of an error reply, starting with its code. It may quote a client's bytes, so it need not be UTF-8.
#[derive(Clone, PartialEq, Eq)]
pub struct Error(Cow<'static, [u8]>);

impl Error {
    pub const WRONG_TYPE: Error = Error::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const SYNTAX: Error = Error::fixed("ERR syntax error");
    pub const NOT_INTEGER: Error = Error::fixed("ERR value is not an integer or out of range");
    pub const NOT_POSITIVE: Error = Error::fixed("ERR value is out of range, must be positive");
    pub const NOT_FLOAT: Error = Error::fixed("ERR value is not a valid float");
    pub const OVERFLOW: Error = Error::fixed("ERR increment or decrement would overflow");
    pub const NOT_FINITE: Error = Error::fixed("ERR increment would produce NaN or Infinity");
    pub const NO_SUCH_KEY: Error = Error::fixed("ERR no such key");
    pub const NO_SUCH_DATABASE: Error = Error::fixed("ERR DB index is out of range");
    pub const OUT_OF_MEMORY: Error = Error::fixed("OOM command not allowed when used memory > 'maxmemory'.");
    pub const LOADING: Error = Error::fixed("LOADING Redis is loading the dataset in memory");
    pub const PRIMARY_DOWN: Error =
        Error::fixed("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");
    pub const UNBLOCKED: Error = Error::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK");
    pub const DEMOTED: Error =
        Error::fixed("UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)");

    /// `text` starts with its code, as in `ERR syntax error`.
    pub const fn fixed(text: &'static str) -> Error {
        Error(Cow::Borrowed(text.as_bytes()))
    }

    /// `text` starts with its code.
    pub fn with_code(text: impl Into<Vec<u8>>) -> Error {
        Error(Cow::Owned(text.into()))
    }

    /// An error with the code `ERR`.
    pub fn new(message: impl Display) -> Error {
        Error::with_code(format!("ERR {message}"))
    }

    /// An error with the code `ERR` that quotes a client's bytes. As in Redis, the quote ends at a NUL.
    pub fn quoting(before: &str, quote: &[u8], after: &str) -> Error {
        let quote = quote.split(|&byte| byte == 0).next().unwrap_or_default();
        Error::with_code([b"ERR ", before.as_bytes(), quote, after.as_bytes()].concat())
    }

    pub fn text(&self) -> &[u8] {
        &self.0
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&String::from_utf8_lossy(&self.0))
    }
}

impl std::fmt::Debug for Error {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}
