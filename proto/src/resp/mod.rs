//! RESP2 and RESP3 for the hot path: scanners that find frames without building values, and a writer.

mod inline;
mod keyed;
mod reply;
mod reply_scanner;
mod request;
mod request_scanner;

pub use inline::split_words;
pub use keyed::{Keyed, scan_keyed};
pub use reply::{Deferred, Mark, Protocol, Reply, write_bulk, write_command, write_header};
pub use reply_scanner::{BrokenReply, ReplyScanner, scan_scalar};
pub use request::{OwnedRequest, Request, Span};
pub use request_scanner::{Limits, ProtocolError, RequestScanner, Scan};

/// The length or count in a header line: decimal, with no `+`, space or leading zero.
fn parse_length(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => std::str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}

/// Reads the usual header at `at`: `kind`, one to nine digits and CRLF. Gives the number and where the next line starts.
/// `None` covers partial, unusual and broken headers alike, which callers tell apart on a slower path.
#[inline(always)]
fn plain_header(input: &[u8], at: usize, kind: u8) -> Option<(usize, usize)> {
    let digit = |byte: u8| usize::from(byte - b'0');
    match *input.get(at..)? {
        [first, ones @ b'0'..=b'9', b'\r', b'\n', ..] if first == kind => Some((digit(ones), at + 4)),
        [first, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] if first == kind => {
            Some((digit(tens) * 10 + digit(ones), at + 5))
        }
        [first, b'1'..=b'9', ..] if first == kind => {
            let rest = &input[at + 1..];
            let digits = rest.iter().take(9).take_while(|byte| byte.is_ascii_digit()).count();
            let number = rest[..digits].iter().fold(0, |number, &byte| number * 10 + digit(byte));
            rest[digits..].starts_with(b"\r\n").then_some((number, at + digits + 3))
        }
        _ => None,
    }
}
