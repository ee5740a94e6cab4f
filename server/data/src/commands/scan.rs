//! The cursor and options that the SCAN family shares.

use kiloslot_proto::glob;

use super::prelude::*;

/// Reads a cursor as C's `strtoul` does, which is what Redis accepts.
pub fn cursor(args: &mut Args) -> Result<u64> {
    let text = args.bytes()?.split(|&byte| byte == 0).next().unwrap_or_default();
    let number = |digits: &[u8]| std::str::from_utf8(digits).ok()?.parse::<u64>().ok();
    let cursor = match text {
        [] => Some(0),
        [b'-', digits @ ..] if !digits.starts_with(b"+") => number(digits).map(u64::wrapping_neg),
        digits => number(digits),
    };
    cursor.ok_or(Error::fixed("ERR invalid cursor"))
}

pub struct ScanOptions<'a> {
    pub count: usize,
    pattern: Option<&'a [u8]>,
    pub type_name: Option<&'a [u8]>,
    pub names_only: bool,
}

impl<'a> ScanOptions<'a> {
    /// Takes all that is left. Only SCAN itself has the TYPE option. `names_only` is the word that leaves values out.
    pub fn parse(args: &mut Args<'a>, with_type: bool, names_only: Option<&str>) -> Result<Self> {
        let mut options = ScanOptions { count: 10, pattern: None, type_name: None, names_only: false };
        while !args.is_empty() {
            if args.option("COUNT", 1) {
                options.count =
                    usize::try_from(args.integer()?).ok().filter(|&count| count > 0).ok_or(Error::SYNTAX)?;
            } else if args.option("MATCH", 1) {
                options.pattern = Some(args.bytes()?).filter(|pattern| pattern != b"*");
            } else if with_type && args.option("TYPE", 1) {
                options.type_name = Some(args.bytes()?);
            } else if names_only.is_some_and(|word| args.flag(word)) {
                options.names_only = true;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        self.pattern.is_none_or(|pattern| glob::matches(pattern, name))
    }
}

/// Writes the next cursor, of which `None` is the end, and the items found.
pub fn reply_page<B: AsRef<[u8]>>(out: &mut Reply, next: Option<u64>, items: Vec<B>) {
    out.array(2);
    out.bulk_integer(next.unwrap_or(0));
    out.bulks(items);
}
