//! Any bytes as text that is safe to show, and back.
//!
//! Valid UTF-8 stays as it is. A backslash is doubled, and every other byte that would be invisible, or would steer
//! a terminal or the direction of text, is written `\xNN`.

use std::fmt::Write;

fn is_plain(c: char) -> bool {
    let is_invisible = matches!(c, '\u{ad}' | '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{206f}' | '\u{feff}');
    !c.is_control() && !is_invisible
}

pub fn escape(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    let in_hex = |text: &mut String, bytes: &[u8]| bytes.iter().for_each(|byte| _ = write!(text, "\\x{byte:02x}"));
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\\' => text.push_str("\\\\"),
                c if is_plain(c) => text.push(c),
                c => in_hex(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes()),
            }
        }
        in_hex(&mut text, chunk.invalid());
    }
    text
}

/// Like [`escape`], but only the first `limit` bytes, and `…` for the rest.
pub fn escape_start(bytes: &[u8], limit: usize) -> String {
    if bytes.len() > limit { escape(&bytes[..limit]) + "…" } else { escape(bytes) }
}

/// For text that is shown and never read back: like [`escape`], but a backslash stays single. What `escape` gave is
/// left as it is.
pub fn tame(text: &str) -> String {
    text.split('\\').map(|part| escape(part.as_bytes())).collect::<Vec<_>>().join("\\")
}

/// Undoes [`escape`]. A backslash that starts no escape stands for itself.
pub fn unescape(text: &str) -> Vec<u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16).map(|digit| digit as u8);
    let (mut rest, mut bytes) = (text.as_bytes(), Vec::with_capacity(text.len()));
    loop {
        let (byte, used) = match rest {
            [] => return bytes,
            [b'\\', b'\\', ..] => (b'\\', 2),
            [b'\\', b'x', high, low, ..] => digit(high).zip(digit(low)).map_or((b'\\', 1), |(h, l)| (h << 4 | l, 4)),
            [byte, ..] => (*byte, 1),
        };
        bytes.push(byte);
        rest = &rest[used..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_and_the_rest_is_spelled_out() {
        assert_eq!(escape("<b>café</b>".as_bytes()), "<b>café</b>");
        assert_eq!(escape(b"a\\b\n\xff\x1b[2J"), r"a\\b\x0a\xff\x1b[2J");
        assert_eq!(escape("\u{202e}".as_bytes()), r"\xe2\x80\xae");
        assert_eq!(tame("a\\x0a\n\u{9b}"), r"a\x0a\x0a\xc2\x9b");
        assert_eq!(escape_start(b"abcdef", 3), "abc…");
        assert_eq!(unescape(r"App\Models\xzz\"), br"App\Models\xzz\");
    }

    #[test]
    fn any_bytes_come_back() {
        let mut rng = fastrand::Rng::with_seed(6);
        for _ in 0..2000 {
            let bytes: Vec<u8> = (0..rng.usize(..12)).filter_map(|_| rng.choice(*b"\\x4f\0\xc3\xa9\xff")).collect();
            assert_eq!(unescape(&escape(&bytes)), bytes);
        }
    }
}
