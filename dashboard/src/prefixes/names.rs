//! Reading a key's name part by part.

use std::fmt;

const SEPARATORS: &[char] = &[':', '/', '|'];
/// They also stand inside words and ids, so they count only in a name that has none of the others.
const LESSER_SEPARATORS: &[char] = &['.', '_', '-', '#'];

pub struct Name<'a> {
    rest: &'a str,
    separators: &'static [char],
}

/// Such as `user:`, `*:` or `page*`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Part<'a> {
    stem: &'a str,
    /// Something that varies follows the stem.
    varies: bool,
    /// `None` at the end of the name.
    separator: Option<char>,
}

impl<'a> Name<'a> {
    pub fn new(name: &'a str) -> Self {
        let has_parts = name.contains(SEPARATORS) || is_id(name);
        Self { rest: name, separators: if has_parts { SEPARATORS } else { LESSER_SEPARATORS } }
    }

    pub fn next_part(&mut self) -> Part<'a> {
        let (word, rest) = self.rest.split_at(self.rest.find(self.separators).unwrap_or(self.rest.len()));
        let mut after = rest.chars();
        let separator = after.next();
        self.rest = after.as_str();
        let stem = match word.trim_end_matches(|c: char| c.is_ascii_digit()) {
            // The end of a name that was cut may be anything.
            _ if is_id(word) || word.ends_with('…') => "",
            // As in `v2:`, which is more likely a version than one of many.
            stem if stem.len() == 1 && word.len() == 2 && separator.is_some() => word,
            stem => stem,
        };
        Part { stem, varies: stem != word, separator }
    }
}

/// A number, a hash, a UUID, a date or an address, perhaps as a hash tag.
fn is_id(word: &str) -> bool {
    let word = word.trim_matches(['{', '}']);
    let is_numeric = |c: char| c.is_ascii_digit() || c == '-' || c == '.';
    let is_hash = word.len() >= 8 && word.chars().all(|c| is_numeric(c) || c.is_ascii_hexdigit());
    word.contains(|c: char| c.is_ascii_digit()) && (is_hash || word.chars().all(is_numeric))
}

impl Part<'_> {
    /// What stands for all parts in its place.
    pub fn any(self) -> Self {
        Self { stem: "", varies: true, ..self }
    }

    pub fn is_any(self) -> bool {
        self == self.any()
    }

    pub fn is_last(self) -> bool {
        self.separator.is_none()
    }
}

impl fmt::Display for Part<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.stem, if self.varies { "*" } else { "" })?;
        self.separator.map_or(Ok(()), |separator| write!(f, "{separator}"))
    }
}
