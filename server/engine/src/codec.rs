//! Our binary format for messages between servers and for notes in the log: a version byte, and then postcard's
//! encoding, in which the order of variants and fields is the format.

use kiloslot_proto::resp::{Limits, OwnedRequest, RequestScanner, Scan};
use serde::Serialize;
use serde::de::DeserializeOwned;
pub use serde_bytes::ByteBuf as Blob;

const VERSION: u8 = 1;

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(256);
    bytes.push(VERSION);
    postcard::to_io(message, bytes).expect("writing plain data to a vector cannot fail")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes.strip_prefix(&[VERSION])?).ok()
}

/// A request that travels as one argument of another.
pub fn parse_frame(frame: &[u8]) -> Option<OwnedRequest> {
    let mut spans = Vec::new();
    let scan = RequestScanner::default().scan(frame, &Limits::new(frame.len()), &mut spans);
    (scan == Ok(Scan::Request { len: frame.len() })).then(|| OwnedRequest::from_parts(frame.to_vec().into(), &spans))
}
