//! What DUMP and FUNCTION DUMP give: `body | RDB version (2) | CRC-64 of both (8)`.

use kiloslot_store::{Entry, Held, UnixMs};

use super::checksum::Checksum;
use super::decode::Decoder;
use super::error::{Fault, Result};
use super::format::{opcode, version};
use super::input::Input;
use super::output::Output;
use super::{ReadOptions, encode};

const TRAILER_BYTES: usize = 10;

pub fn dump(held: Held, compress: bool) -> Vec<u8> {
    let mut out = Output::new(None, compress);
    encode::write(&mut out, None, held);
    seal(out, encode::version_for(held))
}

/// The entry for a payload of [`dump`]. The caller has checked [`is_sealed`], or trusts the way that it came.
pub fn restore(payload: &[u8], key: &[u8], deadline: Option<UnixMs>, options: ReadOptions) -> Result<Entry> {
    let mut body = body(payload)?;
    let mut input = Input::new(&mut body, options.max_string_bytes);
    let kind = input.byte()?;
    let entry = Decoder::new(options, version_of(payload)).entry(&mut input, kind, key, deadline)?;
    entry.ok_or(Fault::Corrupt("a collection is empty"))
}

pub fn dump_functions(sources: impl IntoIterator<Item = impl AsRef<[u8]>>, compress: bool) -> Vec<u8> {
    let mut out = Output::new(None, compress);
    for source in sources {
        out.byte(opcode::FUNCTION);
        out.string(source.as_ref());
    }
    seal(out, version::PLAIN)
}

/// The sources in a payload of [`dump_functions`].
pub fn restore_functions(payload: &[u8], options: ReadOptions) -> Result<Vec<Vec<u8>>> {
    let mut body = body(payload)?;
    let (end, mut sources) = (body.len() as u64, Vec::new());
    let mut input = Input::new(&mut body, options.max_string_bytes);
    while input.offset() < end {
        if input.byte()? != opcode::FUNCTION {
            return Err(Fault::Corrupt("given type is not a function"));
        }
        sources.push(input.string()?);
    }
    Ok(sources)
}

/// Whether the payload's checksum is right.
pub fn is_sealed(payload: &[u8]) -> bool {
    let Some((summed @ &[.., _, _], checksum)) = payload.split_last_chunk() else { return false };
    Checksum::of(summed) == u64::from_le_bytes(*checksum)
}

/// The version that a payload names, or 0 if it is too short.
pub fn version_of(payload: &[u8]) -> u16 {
    payload.last_chunk::<TRAILER_BYTES>().map_or(0, |&[low, high, ..]| u16::from_le_bytes([low, high]))
}

fn seal(out: Output, version: u16) -> Vec<u8> {
    let mut payload = out.into_bytes();
    payload.extend_from_slice(&version.to_le_bytes());
    payload.extend_from_slice(&Checksum::of(&payload).to_le_bytes());
    payload
}

fn body(payload: &[u8]) -> Result<&[u8]> {
    Ok(payload.split_last_chunk::<TRAILER_BYTES>().ok_or(Fault::Truncated)?.0)
}
