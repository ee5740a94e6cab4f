//! Finds the end and the arguments of a request, resuming where the last read stopped.

use bytes::Bytes;

use super::{OwnedRequest, Request, Span, parse_length, plain_header, split_words};

/// The longest inline command, and the longest header line.
const MAX_LINE_BYTES: usize = 64 * 1024;
/// Spans count in 32 bits.
const MAX_FRAME_BYTES: usize = u32::MAX as usize;

impl OwnedRequest {
    /// `None` unless the frame is one RESP array of strings, and no more.
    pub fn from_frame(frame: Bytes) -> Option<Self> {
        let mut spans = Vec::new();
        let scan = RequestScanner::default().scan(&frame, &Limits::new(frame.len()), &mut spans);
        (scan == Ok(Scan::Request { len: frame.len() })).then(|| Self::from_parts(frame, &spans))
    }
}

/// What a connection may announce.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    max_args: usize,
    max_bulk_bytes: usize,
    authenticated: bool,
}

impl Limits {
    /// Redis's defaults: values of up to 512 MB.
    pub const DEFAULT: Self = Self::new(512 * 1024 * 1024);
    /// For a client that still owes a password: enough for HELLO with all its options.
    pub const UNAUTHENTICATED: Self = Self { max_args: 10, max_bulk_bytes: 16 * 1024, authenticated: false };

    /// Takes the value of `proto-max-bulk-len`.
    pub const fn new(max_bulk_bytes: usize) -> Self {
        Self { max_args: i32::MAX as usize, max_bulk_bytes, authenticated: true }
    }
}

/// The stream cannot be followed any further. The client gets `ERR` and this text, and is then disconnected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("Protocol error: too big inline request")]
    InlineTooBig,
    #[error("Protocol error: unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("Protocol error: too big mbulk count string")]
    CountLineTooBig,
    #[error("Protocol error: invalid multibulk length")]
    InvalidCount,
    #[error("Protocol error: unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("Protocol error: too big bulk count string")]
    LengthLineTooBig,
    #[error("Protocol error: expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("Protocol error: invalid bulk length")]
    InvalidLength,
    #[error("Protocol error: unauthenticated bulk length")]
    UnauthenticatedLength,
    #[error("Protocol error: request of 4 GB or more")]
    FrameTooBig,
    #[error("Protocol error: this looks like HTTP, and this port speaks RESP")]
    Http,
}

/// What stands at the start of the input. Every `len` is the number of bytes to consume.
#[derive(Debug, PartialEq, Eq)]
pub enum Scan {
    /// A request with at least one argument. Its spans were appended.
    Request { len: usize },
    /// An inline command, or an array with the wrong line ends that Redis overlooks, now in proper form.
    Rewritten { len: usize, request: Box<OwnedRequest> },
    /// A blank line or an empty array, which gets no reply.
    Empty { len: usize },
    /// More bytes are needed.
    Partial,
}

/// The progress through one connection's partial request. It holds no heap memory: the spans of a request that came in
/// pieces are collected in a second pass once it is whole, so one vector of spans can serve all connections.
#[derive(Clone, Copy, Debug, Default)]
pub struct RequestScanner {
    /// Where the next header starts, which may be beyond the input. Zero until the array's header has been read.
    next: usize,
    args_left: usize,
    /// How far the search for the current line's end has come.
    searched: usize,
}

impl RequestScanner {
    /// Scans the request at the start of `input`. After [`Scan::Partial`], call again with the same bytes and more.
    /// `spans` grows only with [`Scan::Request`].
    #[inline(always)]
    pub fn scan(&mut self, input: &[u8], limits: &Limits, spans: &mut Vec<Span>) -> Result<Scan, ProtocolError> {
        if self.next == 0 {
            let first = spans.len();
            if let Some(len) = scan_plain(input, limits, spans) {
                self.searched = 0;
                return Ok(Scan::Request { len });
            }
            spans.truncate(first);
        }
        self.scan_slowly(input, limits, spans)
    }

    /// Whether it holds no progress.
    #[inline]
    pub fn is_at_start(&self) -> bool {
        self.next == 0 && self.searched == 0
    }

    /// A lower bound on the size of the partial request. It is the client's claim: do not allocate on its word alone.
    pub fn announced_len(&self) -> usize {
        self.next
    }

    #[cold]
    fn scan_slowly(&mut self, input: &[u8], limits: &Limits, spans: &mut Vec<Span>) -> Result<Scan, ProtocolError> {
        match input.first() {
            None => return Ok(Scan::Partial),
            Some(b'*') => {}
            Some(_) => return self.scan_inline(input),
        }
        let Some(len) = self.walk(input, limits, |_| {})? else { return Ok(Scan::Partial) };
        // The limits have been applied, and may have changed since the first part came.
        let (first, limits) = (spans.len(), Limits::new(usize::MAX));
        if scan_plain(input, &limits, spans).is_some() {
            return Ok(Scan::Request { len });
        }
        spans.truncate(first);
        self.walk(input, &limits, |span| spans.push(span))?;
        let request = Box::new(OwnedRequest::from(Request::new(input, &spans[first..])));
        spans.truncate(first);
        Ok(if request.request().is_empty() { Scan::Empty { len } } else { Scan::Rewritten { len, request } })
    }

    /// Goes on through an array. At its end, gives its size and starts afresh.
    fn walk(
        &mut self,
        input: &[u8],
        limits: &Limits,
        mut found: impl FnMut(Span),
    ) -> Result<Option<usize>, ProtocolError> {
        if self.next == 0 {
            let Some(line) = self.header_line(input, ProtocolError::CountLineTooBig)? else { return Ok(None) };
            let count = parse_length(&line[1..]).filter(|&count| count <= i32::MAX.into());
            self.args_left = count.ok_or(ProtocolError::InvalidCount)?.max(0) as usize;
            if self.args_left > limits.max_args {
                return Err(ProtocolError::UnauthenticatedCount);
            }
            self.next = line.len() + 2;
        }
        while self.args_left > 0 {
            let Some(line) = self.header_line(input, ProtocolError::LengthLineTooBig)? else { return Ok(None) };
            let len = bulk_length(line, limits)?;
            let start = self.next + line.len() + 2;
            self.next = start.saturating_add(len).saturating_add(2);
            if self.next > MAX_FRAME_BYTES {
                return Err(ProtocolError::FrameTooBig);
            }
            found(Span { start: start as u32, len: len as u32 });
            self.args_left -= 1;
        }
        Ok((self.next <= input.len()).then(|| std::mem::take(self).next))
    }

    /// The line at `self.next`. As in Redis it ends at CR, whatever byte follows.
    fn header_line<'a>(&mut self, input: &'a [u8], too_big: ProtocolError) -> Result<Option<&'a [u8]>, ProtocolError> {
        let end = self.find(b'\r', input, too_big)?;
        Ok(end.filter(|end| end + 1 < input.len()).map(|end| &input[self.next..end]))
    }

    fn find(&mut self, byte: u8, input: &[u8], too_big: ProtocolError) -> Result<Option<usize>, ProtocolError> {
        let from = self.searched.max(self.next);
        let Some(rest) = input.get(from..) else { return Ok(None) };
        let found = memchr::memchr(byte, rest).map(|offset| from + offset);
        self.searched = found.unwrap_or(input.len());
        if self.searched - self.next > MAX_LINE_BYTES { Err(too_big) } else { Ok(found) }
    }

    fn scan_inline(&mut self, input: &[u8]) -> Result<Scan, ProtocolError> {
        let Some(end) = self.find(b'\n', input, ProtocolError::InlineTooBig)? else { return Ok(Scan::Partial) };
        *self = Self::default();
        let line = &input[..end];
        let words = split_words(line.strip_suffix(b"\r").unwrap_or(line)).ok_or(ProtocolError::UnbalancedQuotes)?;
        let Some(name) = words.first() else { return Ok(Scan::Empty { len: end + 1 }) };
        // Any web page can make a browser send a body of commands to a loopback port.
        if name.eq_ignore_ascii_case(b"post") || name.eq_ignore_ascii_case(b"host:") {
            return Err(ProtocolError::Http);
        }
        Ok(Scan::Rewritten { len: end + 1, request: Box::new(OwnedRequest::from_args(words)) })
    }
}

fn bulk_length(line: &[u8], limits: &Limits) -> Result<usize, ProtocolError> {
    let [b'$', digits @ ..] = line else { return Err(ProtocolError::ExpectedBulk(*line.first().unwrap_or(&b' '))) };
    let len = parse_length(digits).and_then(|len| usize::try_from(len).ok()).ok_or(ProtocolError::InvalidLength)?;
    if len <= limits.max_bulk_bytes {
        Ok(len)
    } else if limits.authenticated || len > Limits::DEFAULT.max_bulk_bytes {
        Err(ProtocolError::InvalidLength)
    } else {
        Err(ProtocolError::UnauthenticatedLength)
    }
}

/// The size of a whole, well-formed request within the limits. Otherwise `None`, with stray spans left behind.
#[inline(always)]
fn scan_plain(input: &[u8], limits: &Limits, spans: &mut Vec<Span>) -> Option<usize> {
    let input = &input[..input.len().min(MAX_FRAME_BYTES)];
    let (count, mut next) = plain_header(input, 0, b'*')?;
    if count == 0 || count > limits.max_args {
        return None;
    }
    for _ in 0..count {
        let (len, start) = plain_header(input, next, b'$')?;
        next = start + len + 2;
        if len > limits.max_bulk_bytes || input.get(next - 2..next)? != b"\r\n" {
            return None;
        }
        spans.push(Span { start: start as u32, len: len as u32 });
    }
    Some(next)
}
