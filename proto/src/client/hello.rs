//! HELLO.

use super::{Result, checked_name, quoting};
use crate::number::parse_integer;
use crate::resp::{Protocol, Reply, Request};

/// The newest Redis whose core commands are all here. 8.8 adds arrays.
pub const REDIS_VERSION: &str = "8.6.2";
/// The same, with a byte for each part.
pub const REDIS_VERSION_NUMBER: u32 = 0x08_06_02;

pub struct Hello<'a> {
    pub protocol: Protocol,
    /// A user and a password.
    pub login: Option<(&'a [u8], &'a [u8])>,
    pub name: Option<&'a [u8]>,
}

impl<'a> Hello<'a> {
    pub fn parse(request: &Request<'a>, current: Protocol) -> Result<Self> {
        let protocol = match request.get(1).map(parse_integer) {
            None => current,
            Some(Some(2)) => Protocol::Resp2,
            Some(Some(3)) => Protocol::Resp3,
            Some(Some(_)) => return Err("NOPROTO unsupported protocol version".into()),
            Some(None) => return Err("ERR Protocol version is not an integer or out of range".into()),
        };
        let (mut hello, mut at) = (Self { protocol, login: None, name: None }, 2);
        while at < request.len() {
            if request.arg_is(at, "auth") && at + 2 < request.len() {
                hello.login = Some((request.arg(at + 1), request.arg(at + 2)));
                at += 3;
            } else if request.arg_is(at, "setname") && at + 1 < request.len() {
                hello.name = Some(checked_name(request.arg(at + 1))?);
                at += 2;
            } else {
                return Err(quoting("Syntax error in HELLO option '", request.arg(at), "'"));
            }
        }
        Ok(hello)
    }

    /// Answers in the protocol that was asked for.
    pub fn reply(&self, out: &mut Reply, client_id: u64, mode: &str, role: &str) {
        out.set_protocol(self.protocol);
        out.map(7);
        ["server", "redis", "version", REDIS_VERSION, "proto"].iter().for_each(|word| out.bulk(word));
        out.integer(self.protocol as i64);
        out.bulk("id");
        out.integer(client_id as i64);
        ["mode", mode, "role", role, "modules"].iter().for_each(|word| out.bulk(word));
        out.array(0);
    }
}
