//! A cursor over a command's arguments.

use std::ops::RangeInclusive;
use std::time::Duration;

use kiloslot_proto::commands::Command;
use kiloslot_proto::number::{LongDouble, parse_double, parse_integer};
use kiloslot_proto::resp::Request;
use kiloslot_store::Key;

use crate::error::{Error, Result};

/// Starts after the command's name, and after the subcommand's where there is one. The arity has been checked; taking
/// an argument that is not there is a syntax error. It is `Copy`, so a handler can look ahead.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    command: &'static Command,
    request: Request<'a>,
    next: usize,
    /// Argument 1 as a key, where it has been hashed already.
    first_key: Option<Key<'a>>,
}

/// A blocking command's timeout, of which 0 means none.
pub fn timeout_of(milliseconds: i64) -> Result<Option<Duration>> {
    let milliseconds = u64::try_from(milliseconds).map_err(|_| Error::fixed("ERR timeout is negative"))?;
    Ok((milliseconds > 0).then(|| Duration::from_millis(milliseconds)))
}

#[inline(never)]
fn hashes_of(name: &[u8]) -> (u16, u64) {
    let Key { slot, hash, .. } = Key::new(name);
    (slot, hash)
}

impl<'a> Args<'a> {
    #[inline]
    pub fn new(command: &'static Command, request: Request<'a>, first_key: Option<Key<'a>>) -> Self {
        Args { command, request, next: 1 + usize::from(command.is_subcommand()), first_key }
    }

    pub fn command(&self) -> &'static Command {
        self.command
    }

    /// The whole request, whatever has been taken.
    pub fn request(&self) -> Request<'a> {
        self.request
    }

    /// How many arguments are left.
    #[inline]
    pub fn len(&self) -> usize {
        self.request.len() - self.next
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn peek(&self) -> Option<&'a [u8]> {
        self.request.get(self.next)
    }

    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8]> {
        let arg = self.peek().ok_or(Error::SYNTAX)?;
        self.next += 1;
        Ok(arg)
    }

    #[inline(always)]
    pub fn key(&mut self) -> Result<Key<'a>> {
        let hashed = self.first_key.filter(|_| self.next == 1);
        let name = self.bytes()?;
        let (slot, hash) = hashed.map_or_else(|| hashes_of(name), |key| (key.slot, key.hash));
        Ok(Key { name, slot, hash })
    }

    /// The next `count` arguments as keys.
    pub fn keys(&mut self, count: usize) -> Result<Vec<Key<'a>>> {
        if count > self.len() {
            return Err(Error::SYNTAX);
        }
        (0..count).map(|_| self.key()).collect()
    }

    /// Takes all that is left.
    #[inline]
    pub fn rest(&mut self) -> impl DoubleEndedIterator<Item = &'a [u8]> + ExactSizeIterator + Clone + use<'a> {
        let rest = self.request.skip(self.next);
        self.next = self.request.len();
        rest.args()
    }

    /// Takes the next argument if it is `word`, in any letter case.
    #[inline]
    pub fn flag(&mut self, word: &str) -> bool {
        let found = self.request.arg_is(self.next, word);
        self.next += usize::from(found);
        found
    }

    /// Like [`Args::flag`], for a word that counts only when `values` more arguments follow it.
    #[inline]
    pub fn option(&mut self, word: &str, values: usize) -> bool {
        self.len() > values && self.flag(word)
    }

    /// Takes one of several words, in any letter case, and gives its meaning. Anything else is a syntax error.
    pub fn choice<T: Copy>(&mut self, choices: &[(&str, T)]) -> Result<T> {
        choices.iter().find(|(word, _)| self.flag(word)).map(|&(_, meaning)| meaning).ok_or(Error::SYNTAX)
    }

    #[inline]
    pub fn integer(&mut self) -> Result<i64> {
        parse_integer(self.bytes()?).ok_or(Error::NOT_INTEGER)
    }

    /// An integer within `range`, with Redis's usual errors.
    pub fn integer_in(&mut self, range: RangeInclusive<i64>) -> Result<i64> {
        let value = self.integer()?;
        if !range.contains(&value) {
            let (min, max) = range.into_inner();
            return Err(Error::new(format_args!("value is out of range, value must between {min} and {max}")));
        }
        Ok(value)
    }

    /// What Redis reads into a C `int`.
    pub fn small_integer(&mut self) -> Result<i64> {
        self.integer_in(i32::MIN.into()..=i32::MAX.into())
    }

    /// An integer within `range`, with one error for whatever else is there.
    pub fn integer_or(&mut self, range: RangeInclusive<i64>, error: Error) -> Result<i64> {
        parse_integer(self.bytes()?).filter(|value| range.contains(value)).ok_or(error)
    }

    #[inline]
    pub fn double(&mut self) -> Result<f64> {
        parse_double(self.bytes()?).ok_or(Error::NOT_FLOAT)
    }

    pub fn long_double(&mut self) -> Result<LongDouble> {
        LongDouble::parse(self.bytes()?).ok_or(Error::NOT_FLOAT)
    }

    /// A blocking command's timeout in seconds, of which 0 means none.
    pub fn timeout(&mut self) -> Result<Option<Duration>> {
        let text = self.bytes()?;
        let seconds = parse_double(text).or_else(|| LongDouble::parse(text).map(LongDouble::to_f64));
        let seconds = seconds.ok_or(Error::fixed("ERR timeout is not a float or out of range"))?;
        // What does not fit in 64 bits is negative to Redis.
        let milliseconds = (seconds * 1000.0).ceil();
        timeout_of(if milliseconds < i64::MAX as f64 { milliseconds as i64 } else { -1 })
    }

    /// Like [`Args::timeout`], in whole milliseconds.
    pub fn timeout_ms(&mut self) -> Result<Option<Duration>> {
        timeout_of(self.integer().map_err(|_| Error::fixed("ERR timeout is not an integer or out of range"))?)
    }

    /// A syntax error if any argument is left.
    #[inline]
    pub fn finish(&self) -> Result<()> {
        if self.is_empty() { Ok(()) } else { Err(Error::SYNTAX) }
    }

    /// For a count of arguments that the command's row cannot rule out.
    pub fn wrong_count(&self) -> Error {
        Error::new(format_args!("wrong number of arguments for '{}' command", self.command.name))
    }

    /// Redis's error for a subcommand that has arguments which it cannot place.
    pub fn unknown_usage(&self) -> Error {
        let advice = format!("'. Try {} HELP.", self.command.top_level().name.to_uppercase());
        Error::quoting("unknown subcommand or wrong number of arguments for '", self.request.arg(1), &advice)
    }
}
