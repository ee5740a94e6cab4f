//! The quickest look at a request: its name, its first argument and its end.

use super::plain_header;

/// A whole, well-formed request of at least two arguments.
#[derive(Debug, PartialEq, Eq)]
pub struct Keyed<'a, T> {
    /// What the caller made of its name.
    pub command: T,
    pub key: &'a [u8],
    pub len: usize,
}

/// Scans the request at the start of `input`, if `identify` accepts its name and its number of arguments. For all else,
/// partial and broken requests included, it gives `None`, and a [`RequestScanner`](super::RequestScanner) must look.
/// The length of `input` is the only limit.
#[inline(always)]
pub fn scan_keyed<T>(input: &[u8], identify: impl FnOnce(&[u8], usize) -> Option<T>) -> Option<Keyed<'_, T>> {
    let (count, next) = plain_header(input, 0, b'*')?;
    let others = count.checked_sub(2)?;
    let (name, next) = bulk(input, next)?;
    let command = identify(name, count)?;
    let (key, mut next) = bulk(input, next)?;
    for _ in 0..others {
        (_, next) = bulk(input, next)?;
    }
    Some(Keyed { command, key, len: next })
}

/// The string at `at`, and where the next one starts.
#[inline(always)]
fn bulk(input: &[u8], at: usize) -> Option<(&[u8], usize)> {
    let (len, start) = plain_header(input, at, b'$')?;
    Some((input.get(start..start + len + 2)?.strip_suffix(b"\r\n")?, start + len + 2))
}
