//! A reply as a value. It is read by code that shares nothing with the product's scanners.

use std::fmt::{self, Write};
use std::io::{self, BufRead, Read};

/// A RESP2 or RESP3 reply. It prints in the notation that conversations use:
///
/// | reply | notation | reply | notation |
/// |---|---|---|---|
/// | status | `OK` | array | `["a", 1]` |
/// | error | `-ERR syntax error` | map | `{"a": 1}` |
/// | integer | `3` | set | `~["a"]` |
/// | bulk string | `"a\r\n\xff"` | push | `>["message", "c", "hi"]` |
/// | any null | `nil` | double | `,1.5` |
/// | boolean | `true` | big number | `(123` |
/// | verbatim string | `="txt:hi"` | a link's notice | `@refused moved` |
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Value {
    Status(Vec<u8>),
    Error(Vec<u8>),
    Integer(i64),
    Bulk(Vec<u8>),
    /// RESP2's null bulk string, or RESP3's null.
    Null,
    NullArray,
    Array(Vec<Value>),
    Map(Vec<(Value, Value)>),
    Set(Vec<Value>),
    Push(Vec<Value>),
    Double(String),
    Boolean(bool),
    BigNumber(String),
    Verbatim(Vec<u8>),
    Notice(String),
}

impl Value {
    /// Reads one reply. Attributes are skipped.
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        let broken = || io::Error::new(io::ErrorKind::InvalidData, format!("broken reply: {}", line.escape_ascii()));
        let [kind, body @ .., b'\r', b'\n'] = &line[..] else {
            return Err(if line.ends_with(b"\n") { broken() } else { io::ErrorKind::UnexpectedEof.into() });
        };
        let text = String::from_utf8_lossy(body);
        let length = || text.parse::<usize>().map_err(|_| broken());
        Ok(match (kind, body) {
            (b'+', _) => Self::Status(body.to_vec()),
            (b'-', _) => Self::Error(body.to_vec()),
            (b':', _) => Self::Integer(text.parse().map_err(|_| broken())?),
            (b'$', b"-1") | (b'_', b"") => Self::Null,
            (b'*', b"-1") => Self::NullArray,
            (b'#', b"t" | b"f") => Self::Boolean(body == b"t"),
            (b',', _) => Self::Double(text.into_owned()),
            (b'(', _) => Self::BigNumber(text.into_owned()),
            (b'@', _) => Self::Notice(text.into_owned()),
            (b'$', _) => Self::Bulk(read_blob(input, length()?)?),
            (b'!', _) => Self::Error(read_blob(input, length()?)?),
            (b'=', _) => Self::Verbatim(read_blob(input, length()?)?),
            (b'*', _) => Self::Array(read_many(input, length()?)?),
            (b'~', _) => Self::Set(read_many(input, length()?)?),
            (b'>', _) => Self::Push(read_many(input, length()?)?),
            (b'%', _) => Self::Map(pair_up(&read_many(input, length()? * 2)?)),
            (b'|', _) => read_many(input, length()? * 2).and_then(|_| Self::read(input))?,
            _ => return Err(broken()),
        })
    }

    /// Whether it prints as `pattern`, in which `...` stands for any text.
    pub fn matches(&self, pattern: &str) -> bool {
        let text = self.to_string();
        let Some((head, others)) = pattern.split_once("...") else { return text == pattern };
        let (middle, tail) = others.rsplit_once("...").unwrap_or(("", others));
        let between = text.strip_prefix(head).and_then(|rest| rest.strip_suffix(tail));
        middle.split("...").fold(between, |rest, part| Some(rest?.split_once(part)?.1)).is_some()
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null | Self::NullArray)
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Error(_))
    }

    /// An integer, or a string that spells one.
    #[track_caller]
    pub fn integer(&self) -> i64 {
        match self {
            Self::Integer(number) => *number,
            _ => self.text().parse().unwrap_or_else(|_| panic!("expected an integer, got {self}")),
        }
    }

    /// The content of any kind of string but an error.
    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Status(bytes) | Self::Bulk(bytes) => bytes,
            Self::Verbatim(bytes) => &bytes[4..],
            Self::Double(text) | Self::BigNumber(text) => text.as_bytes(),
            _ => panic!("expected a string, got {self}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into_owned()
    }

    /// The elements of an array, a set or a push.
    #[track_caller]
    pub fn items(&self) -> &[Value] {
        match self {
            Self::Array(items) | Self::Set(items) | Self::Push(items) => items,
            _ => panic!("expected an array, got {self}"),
        }
    }

    /// The pairs of a map, or of the flat array that RESP2 has for one.
    #[track_caller]
    pub fn pairs(&self) -> Vec<(Value, Value)> {
        match self {
            Self::Map(pairs) => pairs.clone(),
            _ => pair_up(self.items()),
        }
    }

    /// The value of a field among its [`pairs`](Self::pairs).
    #[track_caller]
    pub fn field(&self, name: &str) -> Value {
        match self.pairs().into_iter().find(|(field, _)| field.bytes() == name.as_bytes()) {
            Some((_, value)) => value,
            None => panic!("expected the field {name}, got {self}"),
        }
    }

    /// With its elements in order, for replies whose order is not defined.
    pub fn sorted(mut self) -> Self {
        match &mut self {
            Self::Array(items) | Self::Set(items) => items.sort(),
            Self::Map(pairs) => pairs.sort(),
            _ => {}
        }
        self
    }
}

fn pair_up(items: &[Value]) -> Vec<(Value, Value)> {
    items.as_chunks().0.iter().map(|[key, value]| (key.clone(), value.clone())).collect()
}

fn read_many(input: &mut impl BufRead, count: usize) -> io::Result<Vec<Value>> {
    (0..count).map(|_| Value::read(input)).collect()
}

fn read_blob(input: &mut impl BufRead, length: usize) -> io::Result<Vec<u8>> {
    let (mut blob, mut end) = (Vec::new(), [0; 2]);
    input.by_ref().take(length as u64).read_to_end(&mut blob)?;
    input.read_exact(&mut end)?;
    if end == *b"\r\n" {
        Ok(blob)
    } else {
        Err(io::Error::new(io::ErrorKind::InvalidData, "a string overruns its length"))
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Status(text) => f.write_str(&String::from_utf8_lossy(text)),
            Self::Error(text) => write!(f, "-{}", String::from_utf8_lossy(text)),
            Self::Integer(number) => write!(f, "{number}"),
            Self::Bulk(bytes) => quote(bytes, f),
            Self::Null | Self::NullArray => f.write_str("nil"),
            Self::Array(items) => write!(f, "{items:?}"),
            Self::Map(pairs) => f.debug_map().entries(pairs.iter().map(|(key, value)| (key, value))).finish(),
            Self::Set(items) => write!(f, "~{items:?}"),
            Self::Push(items) => write!(f, ">{items:?}"),
            Self::Double(text) => write!(f, ",{text}"),
            Self::Boolean(value) => write!(f, "{value}"),
            Self::BigNumber(text) => write!(f, "({text}"),
            Self::Verbatim(bytes) => f.write_char('=').and_then(|()| quote(bytes, f)),
            Self::Notice(text) => write!(f, "@{text}"),
        }
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self}")
    }
}

fn quote(bytes: &[u8], f: &mut fmt::Formatter<'_>) -> fmt::Result {
    f.write_char('"')?;
    for &byte in bytes {
        if byte == b'\'' { f.write_char('\'')? } else { write!(f, "{}", byte.escape_ascii())? }
    }
    f.write_char('"')
}
