//! `cjson.decode`.

use std::borrow::Cow;

use kiloslot_proto::number::scan_double;

use super::{Setting, expect_one_argument};
use crate::convert::MOST_DEPTH;
use crate::vm::{Frame, Outcome, Raise, Stack};

enum Token<'a> {
    /// One of `{}[]:,`.
    Mark(u8),
    String(Cow<'a, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

struct Decoder<'a, 'b> {
    stack: &'a mut Stack<'b>,
    text: &'a [u8],
    at: usize,
    /// Where the last token started, or where it went wrong.
    token_at: usize,
    most_depth: usize,
    /// Whether `NaN`, `Infinity`, `0x1f`, `+1` and `01` are numbers.
    is_lenient: bool,
    marks_arrays: bool,
}

pub fn decode(stack: &mut Frame) -> Outcome {
    expect_one_argument(stack)?;
    let ([text], stack) = stack.strings([1])?;
    if let [0, _, ..] | [_, 0, ..] = text {
        return Err(Raise::message("JSON parser does not support UTF-16 or UTF-32"));
    }
    let most_depth = Setting::DecodeDepth.get(stack).min(MOST_DEPTH);
    let is_lenient = Setting::DecodeInvalid.get(stack) == 1;
    let marks_arrays = Setting::MarkArrays.get(stack) == 1;
    let mut decoder =
        Decoder { stack, text: crate::until_nul(text), at: 0, token_at: 0, most_depth, is_lenient, marks_arrays };
    let first = decoder.token();
    decoder.value(first, 0)?;
    match decoder.token() {
        Token::End => Ok(1),
        other => Err(decoder.unexpected("the end", &other)),
    }
}

impl<'a> Decoder<'a, '_> {
    /// Pushes the value that starts with `token`.
    fn value(&mut self, token: Token, depth: usize) -> Result<(), Raise> {
        match token {
            Token::String(bytes) => self.stack.push_bytes(&bytes),
            Token::Number(number) => self.stack.push_number(number),
            Token::Boolean(value) => self.stack.push_boolean(value),
            Token::Null => self.stack.push_null(),
            Token::Mark(b'{' | b'[') if depth >= self.most_depth || !self.stack.reserve(4) => {
                let (depth, at) = (depth + 1, self.at);
                return Err(Raise::message(format!(
                    "Found too many nested data structures ({depth}) at character {at}"
                )));
            }
            Token::Mark(b'{') => self.table(b'}', depth + 1)?,
            Token::Mark(b'[') => self.table(b']', depth + 1)?,
            other => return Err(self.unexpected("value", &other)),
        }
        self.stack.check_room(0)
    }

    fn table(&mut self, closing: u8, depth: usize) -> Result<(), Raise> {
        let table = self.stack.push_table(0);
        if closing == b']' && self.marks_arrays {
            self.stack.push_record(super::ARRAY_MARK, |stack| stack.push_boolean(true));
            self.stack.set_metatable(table);
        }
        let mut token = self.token();
        if matches!(token, Token::Mark(mark) if mark == closing) {
            return Ok(());
        }
        for position in 1.. {
            if closing == b']' {
                self.value(token, depth)?;
                self.stack.set_item(table, position);
            } else {
                self.member(token, depth)?;
                self.stack.set(table)?;
            }
            token = match self.token() {
                Token::Mark(b',') => self.token(),
                Token::Mark(mark) if mark == closing => break,
                other if closing == b']' => return Err(self.unexpected("comma or array end", &other)),
                other => return Err(self.unexpected("comma or object end", &other)),
            };
        }
        Ok(())
    }

    /// Pushes a key and its value.
    fn member(&mut self, key: Token, depth: usize) -> Result<(), Raise> {
        let Token::String(key) = key else { return Err(self.unexpected("object key string", &key)) };
        self.stack.push_bytes(&key);
        let first = match self.token() {
            Token::Mark(b':') => self.token(),
            other => return Err(self.unexpected("colon", &other)),
        };
        self.value(first, depth)
    }

    fn token(&mut self) -> Token<'a> {
        self.at += self.text[self.at..].iter().take_while(|byte| b" \t\n\r".contains(byte)).count();
        self.token_at = self.at;
        let rest = &self.text[self.at..];
        let (token, length) = match rest {
            [] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => {
                return self.string().map(Token::String).unwrap_or_else(|fault| {
                    self.token_at = self.at;
                    Token::Invalid(fault)
                });
            }
            _ if rest.starts_with(b"true") => (Token::Boolean(true), 4),
            _ if rest.starts_with(b"false") => (Token::Boolean(false), 5),
            _ if rest.starts_with(b"null") => (Token::Null, 4),
            [b'-' | b'0'..=b'9', ..] if !self.is_lenient && is_improper_number(rest) => number(b""),
            [b'-' | b'0'..=b'9', ..] => number(rest),
            _ if self.is_lenient && is_improper_number(rest) => number(rest),
            _ => (Token::Invalid("invalid token"), 0),
        };
        self.at += length;
        token
    }

    fn string(&mut self) -> Result<Cow<'a, [u8]>, &'static str> {
        self.at += 1;
        let mut unescaped = Vec::new();
        loop {
            let rest = &self.text[self.at..];
            let (plain, rest) = rest.split_at(rest.iter().take_while(|byte| !b"\"\\".contains(byte)).count());
            self.at += plain.len();
            let (character, length) = match rest {
                [] => return Err("unexpected end of string"),
                [b'"', ..] => {
                    self.at += 1;
                    return Ok(if unescaped.is_empty() { plain.into() } else { [&unescaped, plain].concat().into() });
                }
                [_, b'u', ..] => unicode_escape(rest).ok_or("invalid unicode escape code")?,
                _ => {
                    let index = b"\"\\/btnfr".iter().position(|letter| rest.get(1) == Some(letter));
                    (char::from(b"\"\\/\x08\t\n\x0c\r"[index.ok_or("invalid escape code")?]), 2)
                }
            };
            unescaped.extend_from_slice(plain);
            unescaped.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
            self.at += length;
        }
    }

    fn unexpected(&self, expected: &str, token: &Token) -> Raise {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String(_) => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(fault) => fault,
        };
        Raise::message(format!("Expected {expected} but found {found} at character {}", self.token_at + 1))
    }
}

fn number(text: &[u8]) -> (Token<'static>, usize) {
    match scan_double(text) {
        (_, 0) => (Token::Invalid("invalid number"), 0),
        (value, length) => (Token::Number(value), length),
    }
}

/// Whether it starts like a number that C reads and JSON does not allow.
fn is_improper_number(text: &[u8]) -> bool {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    let is_word = |word: &[u8]| unsigned.get(..3).is_some_and(|start| start.eq_ignore_ascii_case(word));
    text.starts_with(b"+")
        || matches!(unsigned, [b'0', b'x' | b'X' | b'0'..=b'9', ..])
        || is_word(b"inf")
        || is_word(b"nan")
}

/// The character of `\uXXXX`, or of a surrogate pair of those, and the bytes that it takes.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    };
    let character = char::decode_utf16([Some(unit(0)?), unit(6)].into_iter().flatten()).next()?.ok()?;
    Some((character, character.len_utf16() * 6))
}
