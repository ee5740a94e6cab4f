//! A request: its frame, and where the arguments lie in it.

use std::fmt;

use bytes::Bytes;

use super::write_header;

/// Where an argument lies, counted from the start of its frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: u32,
    pub len: u32,
}

impl Span {
    #[inline]
    pub fn range(self) -> std::ops::Range<usize> {
        self.start as usize..self.start as usize + self.len as usize
    }
}

/// A view of a request. Argument 0 is the command's name.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    frame: &'a [u8],
    spans: &'a [Span],
}

impl<'a> Request<'a> {
    #[inline]
    pub fn new(frame: &'a [u8], spans: &'a [Span]) -> Self {
        Self { frame, spans }
    }

    /// The RESP array that the arguments lie in. After [`skip`](Self::skip) it still holds the skipped ones.
    #[inline]
    pub fn frame(&self) -> &'a [u8] {
        self.frame
    }

    #[inline]
    pub fn spans(&self) -> &'a [Span] {
        self.spans
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    /// Panics unless `index < len()`: check the arity first, or use [`get`](Self::get).
    #[inline]
    pub fn arg(&self, index: usize) -> &'a [u8] {
        &self.frame[self.spans[index].range()]
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| &self.frame[span.range()])
    }

    /// Whether the argument exists and is `word`, in any letter case.
    #[inline]
    pub fn arg_is(&self, index: usize, word: &str) -> bool {
        self.get(index).is_some_and(|arg| arg.eq_ignore_ascii_case(word.as_bytes()))
    }

    #[inline]
    pub fn args(&self) -> impl DoubleEndedIterator<Item = &'a [u8]> + ExactSizeIterator + Clone + use<'a> {
        let frame = self.frame;
        self.spans.iter().map(move |span| &frame[span.range()])
    }

    /// A view without the first `count` arguments; empty if there are no more than that.
    #[inline]
    pub fn skip(&self, count: usize) -> Self {
        Self { frame: self.frame, spans: self.spans.get(count..).unwrap_or_default() }
    }

    /// The arguments in `range` as they stand in the frame, headers and line ends included.
    #[inline]
    pub fn encoded(&self, range: std::ops::Range<usize>) -> &'a [u8] {
        let spans = &self.spans[range];
        let (Some(first), Some(last)) = (spans.first(), spans.last()) else { return &[] };
        let header_len = first.len.checked_ilog10().unwrap_or(0) as usize + 4;
        &self.frame[first.start as usize - header_len..last.range().end + 2]
    }

    /// Appends exactly this view's arguments as a RESP array.
    #[inline]
    pub fn write_to(&self, out: &mut Vec<u8>) {
        write_header(out, b'*', self.len());
        out.extend_from_slice(self.encoded(0..self.len()));
    }
}

impl fmt::Debug for Request<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.args().map(|arg| arg.escape_ascii().to_string())).finish()
    }
}

/// A request that outlives the buffer it came in. Its frame holds exactly its arguments.
#[derive(Clone, PartialEq, Eq)]
pub struct OwnedRequest {
    frame: Bytes,
    spans: Box<[Span]>,
}

impl OwnedRequest {
    /// The arguments must come to less than 4 GB.
    pub fn from_args<A: AsRef<[u8]>>(args: impl IntoIterator<Item = A, IntoIter: ExactSizeIterator>) -> Self {
        let args = args.into_iter();
        let mut frame = Vec::with_capacity(64);
        write_header(&mut frame, b'*', args.len());
        let spans = args.map(|arg| {
            let arg = arg.as_ref();
            frame.reserve(arg.len() + 16);
            write_header(&mut frame, b'$', arg.len());
            let span = Span { start: frame.len() as u32, len: arg.len() as u32 };
            frame.extend_from_slice(arg);
            frame.extend_from_slice(b"\r\n");
            span
        });
        Self { spans: spans.collect(), frame: frame.into() }
    }

    /// Adopts a frame that a scanner has yielded with these spans, with no copy of it.
    pub fn from_parts(frame: Bytes, spans: &[Span]) -> Self {
        Self { frame, spans: spans.into() }
    }

    #[inline]
    pub fn request(&self) -> Request<'_> {
        Request::new(&self.frame, &self.spans)
    }

    pub fn frame(&self) -> &Bytes {
        &self.frame
    }
}

impl From<Request<'_>> for OwnedRequest {
    fn from(request: Request<'_>) -> Self {
        Self::from_args(request.args())
    }
}

impl fmt::Debug for OwnedRequest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.request().fmt(f)
    }
}
