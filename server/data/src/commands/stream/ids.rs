//! The spellings of ids in stream commands.

use std::ops::RangeInclusive;

use kiloslot_store::stream::StreamId;

use crate::commands::prelude::*;

const INVALID: Error = Error::fixed("ERR Invalid stream ID specified as stream command argument");
const MAX_BYTES: usize = 127;

/// Redis reads the parts with C's `strtoull`, so a plus sign, leading zeros and leading space are allowed.
fn number(text: &[u8]) -> Result<u64> {
    std::str::from_utf8(text.trim_ascii_start()).ok().and_then(|digits| digits.parse().ok()).ok_or(INVALID)
}

/// The milliseconds, and the text of the sequence if there is one.
fn split(text: &[u8]) -> Result<(u64, Option<&[u8]>)> {
    if text.len() > MAX_BYTES {
        return Err(INVALID);
    }
    let mut parts = text.split(|&byte| byte == 0).take(1).flat_map(|text| text.splitn(2, |&byte| byte == b'-'));
    Ok((number(parts.next().unwrap_or_default())?, parts.next()))
}

fn with_default(text: &[u8], sequence: u64) -> Result<StreamId> {
    let (ms, given) = split(text)?;
    Ok(StreamId { ms, sequence: given.map_or(Ok(sequence), number)? })
}

/// `ms-sequence`, or `ms` for `ms-0`.
pub fn exact(text: &[u8]) -> Result<StreamId> {
    with_default(text, 0)
}

/// All the arguments that are left. None is used unless all are right.
pub fn all_exact(args: &mut Args) -> Result<Vec<StreamId>> {
    args.rest().map(exact).collect()
}

/// The next `count` arguments, which are not read as ids yet.
pub fn texts<'a>(args: &mut Args<'a>, count: i64, too_few: Error) -> Result<Vec<&'a [u8]>> {
    if count as usize > args.len() { Err(too_few) } else { (0..count).map(|_| args.bytes()).collect() }
}

/// Logs a command that ends in these ids, if there are any.
pub fn emit_with(db: &mut Db, head: &[&[u8]], ids: &[StreamId]) {
    if !ids.is_empty() {
        let texts = Vec::from_iter(ids.iter().filter(|_| db.wants_effects()).map(|id| id.text()));
        db.emit(&[head, &Vec::from_iter(texts.iter().map(AsRef::as_ref))].concat());
    }
}

/// Also `-` and `+`, for the lowest and the highest.
pub fn or_extreme(text: &[u8], default_sequence: u64) -> Result<StreamId> {
    match text {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => with_default(text, default_sequence),
    }
}

/// The first id of a range, where `(` excludes the one given.
pub fn start(text: &[u8]) -> Result<StreamId> {
    match text.strip_prefix(b"(") {
        Some(id) => exact(id)?.next().ok_or(Error::fixed("ERR invalid start ID for the interval")),
        None => or_extreme(text, 0),
    }
}

pub fn interval(first: &[u8], last: &[u8]) -> Result<RangeInclusive<StreamId>> {
    let first = start(first)?;
    let last = match last.strip_prefix(b"(") {
        Some(id) => with_default(id, u64::MAX)?.previous().ok_or(Error::fixed("ERR invalid end ID for the interval")),
        None => or_extreme(last, u64::MAX),
    };
    Ok(first..=last?)
}

/// What XADD is told of its entry's id.
#[derive(Clone, Copy, PartialEq)]
pub enum NewId {
    /// `*`
    Any,
    /// `ms-*`
    Within(u64),
    Exact(StreamId),
}

impl NewId {
    pub fn parse(text: &[u8]) -> Result<NewId> {
        match text {
            b"*" => Ok(NewId::Any),
            [.., b'-', b'*'] if let (ms, Some(b"*")) = split(text)? => Ok(NewId::Within(ms)),
            _ => exact(text).map(NewId::Exact),
        }
    }

    pub fn after(self, last: StreamId, now: UnixMs) -> Result<StreamId> {
        let next = last.next();
        let next =
            next.ok_or(Error::fixed("ERR The stream has exhausted the last possible ID, unable to add more items"))?;
        let id = match self {
            NewId::Any => next.max(StreamId { ms: now as u64, sequence: 0 }),
            NewId::Within(ms) if ms == next.ms => next,
            NewId::Within(ms) => StreamId { ms, sequence: 0 },
            NewId::Exact(id) => id,
        };
        if id <= last {
            return Err(Error::fixed(
                "ERR The ID specified in XADD is equal or smaller than the target stream top item",
            ));
        }
        Ok(id)
    }
}
