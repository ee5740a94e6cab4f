//! The words of an inline command, or of a line of redis.conf.

/// Splits a line at white space, with Redis's quoting: escapes such as `\n` and `\x41` between double quotes, and
/// only `\'` between single ones. `None` if a quote is left open or is followed by anything but a space.
pub fn split_words(line: &[u8]) -> Option<Vec<Vec<u8>>> {
    // Redis reads the line as a C string.
    let mut rest = line.split(|&byte| byte == 0).next().unwrap_or_default();
    let mut words = Vec::new();
    while let Some(start) = rest.iter().position(|&byte| !is_space(byte)) {
        rest = &rest[start..];
        let bare_len = rest.iter().position(|byte| b" \n\r\t\"'".contains(byte)).unwrap_or(rest.len());
        let mut word = rest[..bare_len].to_vec();
        rest = &rest[bare_len..];
        if let [quote @ (b'"' | b'\''), quoted @ ..] = rest {
            rest = unquote(*quote, quoted, &mut word)?;
        }
        words.push(word);
    }
    Some(words)
}

/// Appends the text up to the closing quote to `word`, and returns what follows that quote.
fn unquote<'a>(quote: u8, mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, width) = match (quote, text) {
            (b'"', &[b'\\', b'x', high, low, ..]) if let (Some(high), Some(low)) = (hex(high), hex(low)) => {
                (high << 4 | low, 4)
            }
            (b'"', &[b'\\', escaped, ..]) => (unescape(escaped), 2),
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [closing, rest @ ..]) if *closing == quote => {
                return rest.first().is_none_or(|&next| is_space(next)).then_some(rest);
            }
            _ => (*text.first()?, 1),
        };
        word.push(byte);
        text = &text[width..];
    }
}

fn unescape(byte: u8) -> u8 {
    match byte {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    }
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}
