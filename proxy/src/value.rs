//! Looking into whole replies, of either protocol version, without copying them.

use bytes::Bytes;
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::{Reply, ReplyScanner};

use crate::failure::{Failure, Result};

pub const OK: Bytes = Bytes::from_static(b"+OK\r\n");

/// The first line, without its end, and what follows it.
fn split_line(reply: &[u8]) -> (&[u8], &[u8]) {
    let (line, rest) = reply.split_at(reply.iter().position(|&byte| byte == b'\n').map_or(0, |end| end + 1));
    (line.strip_suffix(b"\r\n").unwrap_or(line), rest)
}

/// Turns an error reply into a failure with the same text.
pub fn checked(reply: Bytes) -> Result<Bytes> {
    match split_line(&reply).0 {
        [b'-', text @ ..] => Err(Failure::relayed(text)),
        _ => Ok(reply),
    }
}

pub fn is_null(reply: &[u8]) -> bool {
    matches!(reply, b"$-1\r\n" | b"*-1\r\n" | b"_\r\n")
}

/// The bytes of a string or a number; nothing for any other value.
pub fn text(reply: &[u8]) -> &[u8] {
    let (line, rest) = split_line(reply);
    let payload = rest.strip_suffix(b"\r\n").unwrap_or_default();
    match line {
        [b'+' | b':' | b',', text @ ..] => text,
        [b'$', ..] => payload,
        [b'=', ..] => payload.get(4..).unwrap_or_default(),
        _ => &[],
    }
}

pub fn integer(reply: &[u8]) -> i64 {
    parse_integer(text(reply)).unwrap_or(0)
}

/// The elements of an aggregate, each a whole reply. A map's keys and values alternate.
pub fn elements(reply: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    let (line, rest) = split_line(reply);
    let mut rest = if matches!(line, [b'*' | b'%' | b'~' | b'>', ..]) { rest } else { &[] };
    std::iter::from_fn(move || {
        let len = ReplyScanner::default().scan(rest).ok()??;
        rest.split_off(..len)
    })
}

/// Element `index` of an aggregate, or nothing.
pub fn element(reply: &[u8], index: usize) -> &[u8] {
    elements(reply).nth(index).unwrap_or_default()
}

pub fn pairs(reply: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut elements = elements(reply);
    std::iter::from_fn(move || elements.next().zip(elements.next()))
}

/// Writes an array of whole replies.
pub fn write_array(elements: &[&[u8]], out: &mut Reply) {
    out.array(elements.len());
    elements.iter().for_each(|element| out.raw(element));
}

/// Takes the first of several whole replies.
pub fn split_first(replies: &mut Bytes) -> Option<Bytes> {
    Some(replies.split_to(ReplyScanner::default().scan(replies).ok()??))
}
