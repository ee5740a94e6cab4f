//! Lua 5.1 as Redis's scripts and functions know it.
//!
//! [`Scripts`] and [`Libraries`] hold sources, and any thread may share them. An [`Interpreter`] belongs to one thread
//! and compiles a source when it first meets it. It knows no keyspace: all that a script does goes through a [`Host`].

#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

mod convert;
mod flags;
mod functions;
mod host;
mod interpreter;
mod library;
mod sandbox;
mod scripts;
#[cfg(test)]
mod tests;
mod vm;

pub use flags::ScriptFlags;
pub use functions::{Function, Libraries, Library};
pub use host::{Destinations, Host, Stop};
pub use interpreter::{Ending, Interpreter, Invocation, Program};
pub use scripts::{Script, Scripts, Sha};

/// The text of an error reply, starting with its code. It may quote a client's bytes.
pub type ErrorText = Vec<u8>;

/// An error with the code `ERR` that quotes a client's bytes.
fn quoting(before: &str, quote: &[u8], after: &str) -> ErrorText {
    [b"ERR ", before.as_bytes(), until_nul(quote), after.as_bytes()].concat()
}

/// What C code sees of a string.
fn until_nul(text: &[u8]) -> &[u8] {
    text.split(|&byte| byte == 0).next().unwrap_or_default()
}
