//! The commands that are about the server and its connections, not about data.

pub mod access;
pub mod client;
pub mod command_log;
pub mod config;
pub mod connection;
pub mod debug;
pub mod info;
pub mod latency;
pub mod memory;
pub mod process;
pub mod tracking;

pub use command_log::CommandLog;
use kiloslot_proto::resp::Request;
pub use process::Shutdown;

use crate::config::{Directive, Traits};

/// A request's arguments as MONITOR and the slow log may show them.
pub fn without_secrets<'a>(request: Request<'a>) -> impl Iterator<Item = &'a [u8]> {
    let is = move |index: usize, word: &str| request.arg_is(index, word);
    let follows = move |index: usize, distance: usize, word: &str| index > distance && is(index - distance, word);
    let is_secret = move |index: usize| match () {
        () if is(0, "auth") => index > 0,
        () if is(0, "hello") => follows(index, 1, "auth") || follows(index, 2, "auth"),
        () if is(0, "migrate") => follows(index, 1, "auth") || follows(index, 1, "auth2") || follows(index, 2, "auth2"),
        () if is(0, "config") && is(1, "set") && index > 2 => {
            Directive::find(request.arg(index - 1)).is_some_and(|it| it.is(Traits::SECRET) || it.name == "masteruser")
        }
        () if is(0, "acl") => index > 1 && ["setuser", "getuser", "deluser"].iter().any(|name| is(1, name)),
        () => false,
    };
    request.args().enumerate().map(move |(index, arg)| if is_secret(index) { b"(redacted)" } else { arg })
}
