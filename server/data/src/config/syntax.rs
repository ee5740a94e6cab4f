//! How the plain kinds of value are read and printed. The errors are Redis's.

use std::path::PathBuf;

use kiloslot_proto::directive::parse_memory;
use kiloslot_proto::number::parse_integer;

/// One way to spell values of type `T`.
pub trait Syntax<T> {
    /// Whether a line of a file may give the value as several words.
    const MANY_WORDS: bool = false;

    fn read(&self, text: &str, value: &mut T) -> Result<(), String>;
    fn print(&self, value: &T) -> String;
}

pub struct YesNo;

impl Syntax<bool> for YesNo {
    fn read(&self, text: &str, value: &mut bool) -> Result<(), String> {
        *value = text.eq_ignore_ascii_case("yes");
        if *value || text.eq_ignore_ascii_case("no") { Ok(()) } else { Err("argument must be 'yes' or 'no'".into()) }
    }

    fn print(&self, value: &bool) -> String {
        if *value { "yes" } else { "no" }.into()
    }
}

/// The largest values of C's `int` and `long`, which are the limits of most of Redis's settings.
pub const INT: i128 = i32::MAX as i128;
pub const LONG: i128 = i64::MAX as i128;

/// An integer between two bounds.
pub struct Integer(pub i128, pub i128);

fn bounded<T: TryFrom<i128>>(number: i128, least: i128, most: i128) -> Result<T, String> {
    let value = T::try_from(number).ok().filter(|_| (least..=most).contains(&number));
    value.ok_or_else(|| format!("argument must be between {least} and {most} inclusive"))
}

impl<T: TryFrom<i128> + ToString> Syntax<T> for Integer {
    fn read(&self, text: &str, value: &mut T) -> Result<(), String> {
        let number = parse_integer(text.as_bytes()).ok_or("argument couldn't be parsed into an integer")?;
        bounded(number.into(), self.0, self.1).map(|number| *value = number)
    }

    fn print(&self, value: &T) -> String {
        value.to_string()
    }
}

/// A number of bytes between two bounds, with an optional unit: `1k` is 1,000 and `1kb` is 1,024.
pub struct Memory(pub i128, pub i128);

impl<T: TryFrom<i128> + ToString> Syntax<T> for Memory {
    fn read(&self, text: &str, value: &mut T) -> Result<(), String> {
        let bytes = parse_memory(text).ok_or("argument must be a memory value")?;
        bounded(bytes.into(), self.0, self.1).map(|bytes| *value = bytes)
    }

    fn print(&self, value: &T) -> String {
        value.to_string()
    }
}

/// A file's permission bits.
pub struct Octal;

impl Syntax<u32> for Octal {
    fn read(&self, text: &str, value: &mut u32) -> Result<(), String> {
        let bits = u32::from_str_radix(text, 8).map_err(|_| "argument couldn't be parsed as an octal number")?;
        *value = bits;
        if bits <= 0o777 { Ok(()) } else { Err("argument must be between 0 and 777 inclusive".into()) }
    }

    fn print(&self, value: &u32) -> String {
        format!("{value:o}")
    }
}

/// Any text.
pub struct Text;

impl Syntax<String> for Text {
    fn read(&self, text: &str, value: &mut String) -> Result<(), String> {
        text.clone_into(value);
        Ok(())
    }

    fn print(&self, value: &String) -> String {
        value.clone()
    }
}

/// Any words.
pub struct Words;

impl Syntax<Vec<String>> for Words {
    const MANY_WORDS: bool = true;

    fn read(&self, text: &str, value: &mut Vec<String>) -> Result<(), String> {
        *value = text.split_whitespace().map(str::to_owned).collect();
        Ok(())
    }

    fn print(&self, value: &Vec<String>) -> String {
        value.join(" ")
    }
}

/// The empty text for `None`, or a value.
pub struct Optional<S>(pub S);

impl<T: Default, S: Syntax<T>> Syntax<Option<T>> for Optional<S> {
    fn read(&self, text: &str, value: &mut Option<T>) -> Result<(), String> {
        *value = None;
        if text.is_empty() { Ok(()) } else { self.0.read(text, value.insert(T::default())) }
    }

    fn print(&self, value: &Option<T>) -> String {
        value.as_ref().map(|value| self.0.print(value)).unwrap_or_default()
    }
}

/// A name within `dir`, for the directive given.
pub struct FileName(pub &'static str);

impl Syntax<String> for FileName {
    fn read(&self, text: &str, value: &mut String) -> Result<(), String> {
        if text.is_empty() {
            Err(format!("{} can't be empty", self.0))
        } else if text.contains(['/', '\\']) || matches!(text, "." | "..") {
            Err(format!("{} can't be a path, just a filename", self.0))
        } else {
            Text.read(text, value)
        }
    }

    fn print(&self, value: &String) -> String {
        value.clone()
    }
}

/// A folder that exists. A relative one starts from the previous value, since Redis changes into each.
pub struct Folder;

impl Syntax<PathBuf> for Folder {
    fn read(&self, text: &str, value: &mut PathBuf) -> Result<(), String> {
        *value = kiloslot_host::fs::canonicalize(value.join(text).join(".")).map_err(|error| error.to_string())?;
        Ok(())
    }

    fn print(&self, value: &PathBuf) -> String {
        value.display().to_string()
    }
}

fn choose<'a, T>(text: &str, options: impl Iterator<Item = (&'a str, T)> + Clone) -> Result<T, String> {
    let chosen = options.clone().find(|(name, _)| name.eq_ignore_ascii_case(text));
    chosen.map(|option| option.1).ok_or_else(|| {
        let names: Vec<_> = options.map(|option| option.0).collect();
        format!("argument(s) must be one of the following: {}", names.join(", "))
    })
}

/// One of the words in a text, for a directive that has no enum of its own.
pub struct OneOf(pub &'static str);

impl Syntax<String> for OneOf {
    fn read(&self, text: &str, value: &mut String) -> Result<(), String> {
        choose(text, self.0.split(' ').map(|name| (name, name))).map(|name| name.clone_into(value))
    }

    fn print(&self, value: &String) -> String {
        value.clone()
    }
}

/// An enum whose variants have names.
pub trait Named: Copy + PartialEq + 'static {
    const NAMES: &[(&str, Self)];

    fn name(self) -> &'static str {
        Self::NAMES.iter().find(|(_, variant)| *variant == self).map_or("", |(name, _)| name)
    }
}

/// A variant of a [`Named`] enum.
pub struct Choice;

impl<T: Named> Syntax<T> for Choice {
    fn read(&self, text: &str, value: &mut T) -> Result<(), String> {
        choose(text, T::NAMES.iter().copied()).map(|variant| *value = variant)
    }

    fn print(&self, value: &T) -> String {
        value.name().into()
    }
}
