//! HELLO and CLIENT, which proxies and servers both answer: their arguments, and the form of their replies.

mod filter;
mod hello;
mod line;
pub mod memory;
pub mod monitor;

pub use self::filter::{Class, Filter, Scope};
pub use self::hello::{Hello, REDIS_VERSION, REDIS_VERSION_NUMBER};
pub use self::line::{Line, Usage};
use crate::link::Cancel;
use crate::number::parse_integer;
use crate::resp::Request;
use crate::topology::RunId;

/// The error is the text of the reply.
pub type Result<T> = std::result::Result<T, Vec<u8>>;

const SYNTAX: &str = "ERR syntax error";
const NOT_PLAIN: &str = " cannot contain spaces, newlines or special characters.";

/// A proxy's clients have ids with 16 bits of its run above so many bits of their own, which keeps them below 2^53.
const OWN_ID_BITS: u32 = 36;

/// The number after which a proxy counts its clients.
pub fn first_id(proxy: RunId) -> u64 {
    u64::from_le_bytes(proxy.0) >> 48 << OWN_ID_BITS
}

pub fn is_id_of(proxy: RunId, id: u64) -> bool {
    id >> OWN_ID_BITS == first_id(proxy) >> OWN_ID_BITS
}

/// As in Redis, the quote ends at a NUL.
fn quoting(before: &str, quote: &[u8], after: &str) -> Vec<u8> {
    let quote = quote.split(|&byte| byte == 0).next().unwrap_or_default();
    [b"ERR ", before.as_bytes(), quote, after.as_bytes()].concat()
}

/// The value that goes with `word`, in any case.
pub fn choice<T: Copy>(word: &[u8], choices: &[(&str, T)]) -> Option<T> {
    choices.iter().find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes())).map(|(_, value)| *value)
}

pub fn checked_name(name: &[u8]) -> Result<&[u8]> {
    name.iter().all(u8::is_ascii_graphic).then_some(name).ok_or_else(|| quoting("Client names", b"", NOT_PLAIN))
}

/// What CLIENT SETINFO sets.
pub enum Library<'a> {
    Name(&'a [u8]),
    Version(&'a [u8]),
}

pub fn parse_set_info<'a>(request: &Request<'a>) -> Result<Library<'a>> {
    let attribute = request.arg(2);
    let is_name = choice(attribute, &[("lib-name", true), ("lib-ver", false)]);
    let is_name = is_name.ok_or_else(|| quoting("Unrecognized option '", attribute, "'"))?;
    let value = checked_name(request.arg(3)).map_err(|_| quoting("", attribute, NOT_PLAIN))?;
    Ok(if is_name { Library::Name(value) } else { Library::Version(value) })
}

/// The ON or OFF of a subcommand such as NO-EVICT.
pub fn parse_switch(request: &Request) -> Result<bool> {
    Ok(choice(request.arg(2), &[("on", true), ("off", false)]).ok_or(SYNTAX)?)
}

/// Whether CLIENT CAPA says that the client follows redirections, the one capability there is. None is ever sent.
pub fn follows_redirects(request: &Request) -> bool {
    (2..request.len()).any(|at| request.arg_is(at, "redirect"))
}

/// CLIENT IMPORT-SOURCE. Valkey's import mode is never on.
pub fn check_import_source(request: &Request) -> Result<()> {
    if parse_switch(request)? { Err("ERR Server is not in import mode".into()) } else { Ok(()) }
}

/// The client's id, and how its wait ends.
pub fn parse_unblock(request: &Request) -> Result<(i64, Cancel)> {
    let how = last_option(request)?.map_or(Some(Cancel::Timeout), Cancel::parse);
    let how = how.ok_or("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")?;
    Ok((parse_integer(request.arg(2)).ok_or("ERR value is not an integer or out of range")?, how))
}

/// For how many milliseconds, and whether only writes are paused.
pub fn parse_pause(request: &Request) -> Result<(u64, bool)> {
    let writes_only =
        last_option(request)?.map_or(Some(false), |mode| choice(mode, &[("write", true), ("all", false)]));
    let writes_only = writes_only.ok_or("ERR CLIENT PAUSE mode must be WRITE or ALL")?;
    Ok((parse_timeout_ms(request.arg(2))?, writes_only))
}

pub fn parse_timeout_ms(argument: &[u8]) -> Result<u64> {
    let milliseconds = parse_integer(argument).ok_or("ERR timeout is not an integer or out of range")?;
    Ok(milliseconds.try_into().map_err(|_| "ERR timeout is negative")?)
}

/// The optional word after a subcommand's one argument.
fn last_option<'a>(request: &Request<'a>) -> Result<Option<&'a [u8]>> {
    match request.len() {
        ..=4 => Ok(request.get(3)),
        _ => {
            Err(quoting("unknown subcommand or wrong number of arguments for '", request.arg(1), "'. Try CLIENT HELP."))
        }
    }
}
