//! Lua 5.1's tokens, as far as [`confinement`](super::confinement) tells them apart.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'a> {
    /// Keywords too.
    Name(&'a str),
    /// What stands between a string's quotes, with its escapes unread.
    Text(&'a [u8]),
    Number,
    /// `(`, `[` or `{`, and the position of the token that closes it.
    Open(u8, usize),
    Close(u8, usize),
    Symbol(&'a str),
}

/// The longest first.
const SYMBOLS: [&str; 20] =
    ["...", "..", "==", "~=", "<=", ">=", "=", "<", ">", "+", "-", "*", "/", "%", "^", "#", ";", ":", ",", "."];

/// `None` if the source is no Lua, or might be read otherwise by Lua.
pub fn tokens(source: &[u8]) -> Option<Vec<Token<'_>>> {
    let (mut rest, mut tokens, mut open) = (source, Vec::new(), Vec::new());
    if rest.starts_with(b"#!") {
        take_while(&mut rest, |byte| byte != b'\n');
    }
    loop {
        take_while(&mut rest, |byte| byte.is_ascii_whitespace());
        let token = match *rest {
            [] => return open.is_empty().then_some(tokens),
            [b'-', b'-', ..] => {
                rest = &rest[2..];
                match long_bracket_level(rest) {
                    Some(level) => take_long_text(&mut rest, level)?,
                    None => take_while(&mut rest, |byte| !matches!(byte, b'\n' | b'\r')),
                };
                continue;
            }
            _ if let Some(level) = long_bracket_level(rest) => Token::Text(take_long_text(&mut rest, level)?),
            [quote @ (b'"' | b'\''), ..] => Token::Text(take_quoted(&mut rest, quote)?),
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
                take_while(&mut rest, |byte| byte.is_ascii_digit() || byte == b'.');
                if let [b'e' | b'E', b'+' | b'-', after @ ..] = rest {
                    rest = after;
                }
                take_while(&mut rest, is_of_name);
                Token::Number
            }
            [first, ..] if is_of_name(first) => Token::Name(str::from_utf8(take_while(&mut rest, is_of_name)).ok()?),
            [bracket @ (b'(' | b'[' | b'{'), ..] => {
                rest = &rest[1..];
                open.push((bracket, tokens.len()));
                Token::Open(bracket, 0)
            }
            [closing @ (b')' | b']' | b'}'), ..] => {
                rest = &rest[1..];
                let (bracket, at) = open.pop().filter(|it| [b"()", b"[]", b"{}"].contains(&&[it.0, closing]))?;
                tokens[at] = Token::Open(bracket, tokens.len());
                Token::Close(bracket, at)
            }
            _ => {
                let symbol = SYMBOLS.into_iter().find(|symbol| rest.starts_with(symbol.as_bytes()))?;
                rest = &rest[symbol.len()..];
                Token::Symbol(symbol)
            }
        };
        tokens.push(token);
    }
}

fn is_of_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

fn take_while<'a>(rest: &mut &'a [u8], belongs: impl Fn(u8) -> bool) -> &'a [u8] {
    let taken;
    (taken, *rest) = rest.split_at(rest.iter().take_while(|&&byte| belongs(byte)).count());
    taken
}

/// The number of `=` in the `[==[` at the start.
fn long_bracket_level(rest: &[u8]) -> Option<usize> {
    let mut rest = rest.strip_prefix(b"[")?;
    let level = take_while(&mut rest, |byte| byte == b'=').len();
    rest.starts_with(b"[").then_some(level)
}

fn take_long_text<'a>(rest: &mut &'a [u8], level: usize) -> Option<&'a [u8]> {
    let (inside, closing) = (&rest[level + 2..], [b"]", &vec![b'='; level][..], b"]"].concat());
    let (text, after) = inside.split_at(inside.windows(closing.len()).position(|window| window == closing)?);
    *rest = &after[closing.len()..];
    // Builds of Lua 5.1 differ on whether these nest.
    (level > 0 || !text.windows(2).any(|pair| pair == b"[[")).then_some(text)
}

fn take_quoted<'a>(rest: &mut &'a [u8], quote: u8) -> Option<&'a [u8]> {
    let mut end = 1;
    while *rest.get(end)? != quote {
        end += if rest[end] == b'\\' { 2 } else { 1 };
    }
    let text = &rest[1..end];
    *rest = &rest[end + 1..];
    Some(text)
}
