//! Finds the end of a reply without building its value.

use super::{parse_length, plain_header};

/// The peer sent something that is not RESP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a RESP reply at byte {offset}")]
pub struct BrokenReply {
    pub offset: usize,
}

/// The progress through a partial RESP2 or RESP3 reply. Nesting needs no stack: to find the end it is enough to count
/// the values that are still owed. Streamed strings and aggregates, which Redis never sends, count as broken.
#[derive(Clone, Copy, Debug)]
pub struct ReplyScanner {
    /// Where the next value starts, which may be beyond the input.
    next: usize,
    values_left: u64,
}

impl Default for ReplyScanner {
    fn default() -> Self {
        Self { next: 0, values_left: 1 }
    }
}

impl ReplyScanner {
    /// The size of the reply at the start of `input`. After `None`, call again with the same bytes and more.
    #[inline]
    pub fn scan(&mut self, input: &[u8]) -> Result<Option<usize>, BrokenReply> {
        let Self { mut next, mut values_left } = *self;
        while values_left > 0 {
            if let Some((len, start)) = plain_header(input, next, b'$') {
                next = start + len + 2;
            } else if let Some((size, children)) = measure(input, next)? {
                next = next.saturating_add(size);
                values_left = values_left.saturating_add(children);
            } else {
                break;
            }
            values_left -= 1;
        }
        let whole = values_left == 0 && next <= input.len();
        *self = if whole { Self::default() } else { Self { next, values_left } };
        Ok(whole.then_some(next))
    }

    /// A lower bound on the size of the partial reply.
    pub fn announced_len(&self) -> usize {
        self.next
    }

    /// Tells the scanner that the first `count` bytes of the partial reply, at most
    /// [`announced_len`](Self::announced_len), will be left out of the next input.
    pub fn forget(&mut self, count: usize) {
        self.next -= count;
    }
}

/// The size of the reply at the start of `input`, if it is whole and one of the commonest: a string, a null, a count
/// or OK.
#[inline(always)]
pub fn scan_scalar(input: &[u8]) -> Option<usize> {
    if let Some((len, start)) = plain_header(input, 0, b'$') {
        return Some(start + len + 2).filter(|&end| end <= input.len());
    }
    match input {
        [b'+', b'O', b'K', b'\r', b'\n', ..] | [b'$', b'-', b'1', b'\r', b'\n', ..] => Some(5),
        [b'_', b'\r', b'\n', ..] => Some(3),
        _ => plain_header(input, 0, b':').map(|(_, end)| end),
    }
}

/// The size of the value at `at`, not counting its children, and the number of those.
#[inline]
fn measure(input: &[u8], at: usize) -> Result<Option<(usize, u64)>, BrokenReply> {
    let broken = BrokenReply { offset: at };
    let rest = input.get(at..).unwrap_or_default();
    // Most lines are shorter than the set-up of a vector search.
    let end = rest.iter().take(8).position(|&byte| byte == b'\n').or_else(|| memchr::memchr(b'\n', rest));
    let Some(end) = end else { return Ok(None) };
    let [kind, text @ .., b'\r'] = &rest[..end] else { return Err(broken) };
    let length = || parse_length(text).and_then(|length| u64::try_from(length).ok()).ok_or(broken);
    let (payload, children) = match kind {
        b'+' | b'-' | b':' | b'_' | b',' | b'#' | b'(' => (0, 0),
        b'$' | b'*' if text == b"-1" => (0, 0),
        b'$' | b'=' | b'!' => (length()? + 2, 0),
        b'*' | b'~' | b'>' => (0, length()?),
        b'%' => (0, length()? * 2),
        // Attributes come before the value that they describe.
        b'|' => (0, length()? * 2 + 1),
        _ => return Err(broken),
    };
    Ok(Some((end + 1 + usize::try_from(payload).map_err(|_| broken)?, children)))
}
