//! Configuration files as editors save them: with a byte-order mark, in UTF-16, with any kind of line end.

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum UndecodableText {
    #[error("line {0} is not valid UTF-8; save the file as UTF-8")]
    Utf8(usize),
    #[error("the file looks like UTF-16 but is not valid as that; save it as UTF-8")]
    Utf16,
    #[error("the file holds NUL bytes, so it is not text in UTF-8 or UTF-16")]
    Binary,
}

/// The file's text, with `\n` for every line end.
///
/// A legacy code page cannot be told from the bytes, so it is tolerated only in lines that are `#` comments.
pub fn decode(bytes: &[u8]) -> Result<String, UndecodableText> {
    let utf16 = match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => Some(decode_utf16(bytes, u16::from_le_bytes)?),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => Some(decode_utf16(bytes, u16::from_be_bytes)?),
        _ => None,
    };
    let bytes = utf16.as_ref().map_or(bytes, String::as_bytes);
    if bytes.contains(&0) {
        return Err(UndecodableText::Binary);
    }
    let mut text = String::with_capacity(bytes.len());
    let ends_crlf = |at: usize| bytes[..=at].ends_with(b"\r\n");
    let bytes = Vec::from_iter((0..bytes.len()).filter(|&at| !ends_crlf(at)).map(|at| bytes[at]));
    for (index, line) in bytes.split(|byte| matches!(byte, b'\r' | b'\n')).enumerate() {
        // Files joined with `cat` have a mark at the start of each part.
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
        if std::str::from_utf8(line).is_err() && !line.trim_ascii_start().starts_with(b"#") {
            return Err(UndecodableText::Utf8(index + 1));
        }
        text.extend([if index == 0 { "" } else { "\n" }, &String::from_utf8_lossy(line)]);
    }
    Ok(text)
}

/// The likely reason why a line does not parse, if it was copied from a web page or a word processor.
pub fn odd_character(line: &str) -> Option<String> {
    let odd = line.chars().find(|letter| matches!(letter, '\u{a0}' | '\u{2000}'..='\u{201f}' | '\u{202f}'))?;
    Some(format!("U+{:04X} is no plain space, dash or quote", u32::from(odd)))
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, UndecodableText> {
    let (pairs, []) = bytes.as_chunks() else { return Err(UndecodableText::Utf16) };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().map_err(|_| UndecodableText::Utf16)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_save_a_file_gives_the_same_text() {
        let text = "port 1\nzone zürich\n";
        for variant in
            [text.to_owned(), text.replace('\n', "\r\n"), text.replace('\n', "\r"), format!("\u{feff}{text}")]
        {
            let little: Vec<u8> = variant.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = variant.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [variant.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).as_deref(), Ok(text), "{bytes:?}");
            }
        }
    }

    #[test]
    fn what_cannot_be_decoded_is_named() {
        assert_eq!(decode(b"# z\xfcrich\nport 1").as_deref(), Ok("# z\u{fffd}rich\nport 1"));
        assert_eq!(decode(b"port 1\nzone z\xfcrich"), Err(UndecodableText::Utf8(2)));
        assert_eq!(decode(b"\xff\xfep\0o"), Err(UndecodableText::Utf16));
        assert_eq!(decode(b"REDIS0010\0\0"), Err(UndecodableText::Binary));
    }
}
