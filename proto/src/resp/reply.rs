//! Writes replies, each in the form that the client's protocol version has for it.

use std::mem::MaybeUninit;

use bytes::Bytes;

use crate::buffer::{BY_REFERENCE_BYTES, OutputQueue, Splices};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// Appends a line such as `*3\r\n`.
#[inline(always)]
pub fn write_header(out: &mut Vec<u8>, kind: u8, number: usize) {
    let digit = |value: usize| b'0' + value as u8;
    match number {
        0..10 => out.extend_from_slice(&[kind, digit(number), b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[kind, digit(number / 10), digit(number % 10), b'\r', b'\n']),
        _ => write_long_header(out, kind, number),
    }
}

fn write_long_header(out: &mut Vec<u8>, kind: u8, number: usize) {
    match number {
        ..100_000_000 => write_short_line(out, kind, number as u64),
        _ => write_line(out, kind, itoa::Buffer::new().format(number).as_bytes()),
    }
}

/// Makes a line of one to eight digits in registers. Copying digits that were only just stored would stall.
fn write_short_line(out: &mut Vec<u8>, kind: u8, number: u64) {
    // Each step splits every lane in two, dividing by a multiplication. The first digit ends up in the lowest byte.
    let fours = (number / 10_000) | (number % 10_000) << 32;
    let hundreds = ((fours * 10_486) >> 20) & 0x0000_007f_0000_007f;
    let pairs = hundreds | (fours - hundreds * 100) << 16;
    let tens = ((pairs * 103) >> 10) & 0x000f_000f_000f_000f;
    let digits = tens | (pairs - tens * 10) << 8;
    let zeros = digits.trailing_zeros() as usize / 8;
    let text = u128::from(digits | u64::from_le_bytes([b'0'; 8])) | u128::from(u16::from_le_bytes(*b"\r\n")) << 64;
    let end = out.len() + 11 - zeros;
    out.extend_from_slice(&((text >> (8 * zeros)) << 8 | u128::from(kind)).to_le_bytes());
    out.truncate(end);
}

const SHORT_BYTES: usize = 32;
/// By the string's length, each padded to a word.
const SHORT_HEADERS: [[u8; 8]; SHORT_BYTES + 1] = {
    let (mut headers, mut len) = ([[0; 8]; SHORT_BYTES + 1], 0);
    while len <= SHORT_BYTES {
        let (tens, ones) = (b'0' + len as u8 / 10, b'0' + len as u8 % 10);
        headers[len] =
            if len < 10 { [b'$', ones, b'\r', b'\n', 0, 0, 0, 0] } else { [b'$', tens, ones, b'\r', b'\n', 0, 0, 0] };
        len += 1;
    }
    headers
};

/// Most strings are short, and for those a call of `memcpy` and three checks for room would be most of the cost.
#[inline(always)]
pub fn write_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    let len = bytes.len();
    let Some(room) = out.spare_capacity_mut().first_chunk_mut::<{ SHORT_BYTES + 7 }>().filter(|_| len <= SHORT_BYTES)
    else {
        return write_any_bulk(out, bytes);
    };
    let start = if len < 10 { 4 } else { 5 };
    room[..8].write_copy_of_slice(&SHORT_HEADERS[len]);
    copy_short(&mut room[start..][..len], bytes);
    room[start + len..][..2].write_copy_of_slice(b"\r\n");
    // SAFETY: the header, the bytes and the line's end have just been written there, with no gap between them.
    unsafe { out.set_len(out.len() + start + len + 2) };
}

/// Copies up to [`SHORT_BYTES`] as two pieces of a fixed size, which may overlap.
#[inline(always)]
fn copy_short(to: &mut [MaybeUninit<u8>], from: &[u8]) {
    let len = from.len();
    let mut both_ends = |piece: usize| {
        to[..piece].write_copy_of_slice(&from[..piece]);
        to[len - piece..].write_copy_of_slice(&from[len - piece..]);
    };
    match len {
        16.. => both_ends(16),
        8.. => both_ends(8),
        4.. => both_ends(4),
        2.. => both_ends(2),
        1 => both_ends(1),
        0 => {}
    }
}

fn write_any_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    out.reserve(bytes.len() + 16);
    write_header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

pub fn write_command(out: &mut Vec<u8>, args: &[&[u8]]) {
    write_header(out, b'*', args.len());
    args.iter().for_each(|arg| write_bulk(out, arg));
}

#[inline]
fn write_line(out: &mut Vec<u8>, kind: u8, text: &[u8]) {
    out.push(kind);
    out.extend_from_slice(text);
    out.extend_from_slice(b"\r\n");
}

/// A position in the output, to go back to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark {
    bytes: usize,
    splices: usize,
}

/// The place of an aggregate's header whose length is not known yet. Close inner ones before outer ones.
#[must_use = "the reply is broken until its length is set"]
pub struct Deferred(Mark);

/// The writer of replies. An aggregate is its header, followed by calls for its elements.
pub struct Reply<'a> {
    out: &'a mut Vec<u8>,
    splices: Option<&'a mut Splices>,
    protocol: Protocol,
}

impl<'a> Reply<'a> {
    #[inline]
    pub fn new(out: &'a mut Vec<u8>, protocol: Protocol) -> Self {
        Self { out, splices: None, protocol }
    }

    /// A writer whose [`shared_bulk`](Self::shared_bulk) passes big values by reference.
    #[inline]
    pub fn queued(queue: &'a mut OutputQueue, protocol: Protocol) -> Self {
        let (out, splices) = queue.parts();
        Self { out, splices: Some(splices), protocol }
    }

    #[inline]
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    #[inline]
    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    /// Bytes that are RESP already.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.out.extend_from_slice(bytes);
    }

    /// Like [`raw`](Self::raw), with no copy of a big value if the writer is [`queued`](Self::queued).
    pub fn shared_raw(&mut self, bytes: Bytes) {
        match &mut self.splices {
            Some(splices) if bytes.len() >= BY_REFERENCE_BYTES => splices.push(self.out.len(), bytes),
            _ => self.raw(&bytes),
        }
    }

    #[inline]
    pub fn ok(&mut self) {
        self.raw(b"+OK\r\n");
    }

    /// Line ends in the text become spaces, so that it cannot forge a second reply.
    pub fn simple(&mut self, text: impl AsRef<[u8]>) {
        self.safe_line(b'+', text.as_ref());
    }

    /// The text starts with its code, as in `ERR syntax error`. Line ends in it become spaces.
    pub fn error(&mut self, text: impl AsRef<[u8]>) {
        self.safe_line(b'-', text.as_ref());
    }

    #[inline]
    pub fn integer(&mut self, value: i64) {
        match usize::try_from(value) {
            Ok(count) => self.count(count),
            Err(_) => write_line(self.out, b':', itoa::Buffer::new().format(value).as_bytes()),
        }
    }

    /// An integer reply from a length or a count.
    #[inline]
    pub fn count(&mut self, count: usize) {
        write_header(self.out, b':', count);
    }

    pub fn count_or_null(&mut self, count: Option<usize>) {
        match count {
            Some(count) => self.count(count),
            None => self.null(),
        }
    }

    #[inline(always)]
    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) {
        write_bulk(self.out, bytes.as_ref());
    }

    /// Like [`bulk`](Self::bulk), with no copy of a big value if the writer is [`queued`](Self::queued).
    pub fn shared_bulk(&mut self, bytes: Bytes) {
        write_header(self.out, b'$', bytes.len());
        self.shared_raw(bytes);
        self.raw(b"\r\n");
    }

    #[inline]
    pub fn bulk_or_null(&mut self, bytes: Option<impl AsRef<[u8]>>) {
        match bytes {
            Some(bytes) => self.bulk(bytes),
            None => self.null(),
        }
    }

    /// A number's digits as a bulk string, as in a SCAN cursor.
    pub fn bulk_integer(&mut self, value: impl itoa::Integer) {
        self.bulk(itoa::Buffer::new().format(value));
    }

    #[inline]
    pub fn null(&mut self) {
        if self.is_resp3() { self.raw(b"_\r\n") } else { self.raw(b"$-1\r\n") }
    }

    pub fn null_array(&mut self) {
        if self.is_resp3() { self.raw(b"_\r\n") } else { self.raw(b"*-1\r\n") }
    }

    pub fn boolean(&mut self, value: bool) {
        if self.is_resp3() { self.raw(if value { b"#t\r\n" } else { b"#f\r\n" }) } else { self.count(value.into()) }
    }

    #[inline]
    pub fn double(&mut self, value: f64) {
        self.double_text(crate::number::format_double(value));
    }

    /// A double that has been printed already.
    pub fn double_text(&mut self, text: impl AsRef<[u8]>) {
        if self.is_resp3() { self.safe_line(b',', text.as_ref()) } else { self.bulk(text) }
    }

    pub fn big_number(&mut self, digits: impl AsRef<[u8]>) {
        if self.is_resp3() { self.safe_line(b'(', digits.as_ref()) } else { self.bulk(digits) }
    }

    /// Plain text for people, such as INFO's.
    pub fn verbatim(&mut self, text: impl AsRef<[u8]>) {
        self.verbatim_as(*b"txt", text.as_ref());
    }

    pub fn verbatim_as(&mut self, format: [u8; 3], text: &[u8]) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        write_header(self.out, b'=', text.len() + 4);
        self.raw(&format);
        write_line(self.out, b':', text);
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        write_header(self.out, b'*', len);
    }

    /// Followed by a key and a value for each pair.
    #[inline]
    pub fn map(&mut self, pairs: usize) {
        if self.is_resp3() { write_header(self.out, b'%', pairs) } else { self.array(pairs * 2) }
    }

    #[inline]
    pub fn set(&mut self, len: usize) {
        if self.is_resp3() { write_header(self.out, b'~', len) } else { self.array(len) }
    }

    #[inline]
    pub fn push(&mut self, len: usize) {
        if self.is_resp3() { write_header(self.out, b'>', len) } else { self.array(len) }
    }

    /// A whole array of bulk strings.
    pub fn bulks<B: AsRef<[u8]>>(&mut self, items: impl IntoIterator<Item = B, IntoIter: ExactSizeIterator>) {
        let items = items.into_iter();
        self.array(items.len());
        items.for_each(|item| self.bulk(item));
    }

    /// Starts an aggregate. Closing it moves its elements' bytes once.
    pub fn defer(&mut self) -> Deferred {
        Deferred(self.mark())
    }

    pub fn close_array(&mut self, deferred: Deferred, len: usize) {
        self.close(deferred, len, Self::array);
    }

    pub fn close_map(&mut self, deferred: Deferred, pairs: usize) {
        self.close(deferred, pairs, Self::map);
    }

    pub fn close_set(&mut self, deferred: Deferred, len: usize) {
        self.close(deferred, len, Self::set);
    }

    /// Valid until the output is next sent.
    #[inline]
    pub fn mark(&self) -> Mark {
        Mark { bytes: self.out.len(), splices: self.splices.as_ref().map_or(0, |splices| splices.count()) }
    }

    /// A count that grows by the size of all that is written, by reference or not.
    #[inline]
    pub fn position(&self) -> usize {
        self.out.len() + self.splices.as_ref().map_or(0, |splices| splices.total_bytes())
    }

    /// Takes back all that was written after `mark`.
    pub fn truncate(&mut self, mark: Mark) {
        self.out.truncate(mark.bytes);
        if let Some(splices) = &mut self.splices {
            splices.truncate(mark.splices);
        }
    }

    /// What was written after `mark`, without the values that went by reference.
    #[inline]
    pub fn written_since(&self, mark: Mark) -> &[u8] {
        &self.out[mark.bytes..]
    }

    fn close(&mut self, Deferred(mark): Deferred, len: usize, header: fn(&mut Self, usize)) {
        self.insert(mark, |out| header(out, len));
    }

    /// Puts something small before all that was written after `mark`.
    pub fn insert(&mut self, mark: Mark, write: impl FnOnce(&mut Self)) {
        let end = self.out.len();
        write(self);
        let len = self.out.len() - end;
        self.out[mark.bytes..].rotate_right(len);
        if let Some(splices) = &mut self.splices {
            splices.shift(mark.splices, len);
        }
    }

    fn safe_line(&mut self, kind: u8, text: &[u8]) {
        self.out.push(kind);
        self.out.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
        self.raw(b"\r\n");
    }
}
