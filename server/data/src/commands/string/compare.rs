//! Conditions on a string's value or digest, and the commands that delete under one.

use xxhash_rust::xxh3::xxh3_64;

use crate::commands::prelude::*;

pub const HANDLERS: &[(&str, Handler)] = &[("digest", digest), ("delex", delex), ("delifeq", delifeq)];

const DIGEST_DIGITS: usize = 16;

#[derive(Clone, Copy, PartialEq)]
struct Test {
    wants_equal: bool,
    by_digest: bool,
}

const TESTS: [(&str, Test); 4] = [
    ("IFEQ", Test { wants_equal: true, by_digest: false }),
    ("IFNE", Test { wants_equal: false, by_digest: false }),
    ("IFDEQ", Test { wants_equal: true, by_digest: true }),
    ("IFDNE", Test { wants_equal: false, by_digest: true }),
];

#[derive(Clone, Copy)]
pub(super) struct Comparison<'a> {
    test: Test,
    operand: &'a [u8],
}

impl<'a> Comparison<'a> {
    /// Takes the next option if it is one. It may repeat an `earlier` one, but not be of another kind.
    pub fn take(args: &mut Args<'a>, earlier: Option<Self>) -> Option<Self> {
        let mut allowed = TESTS.into_iter().filter(|(_, test)| earlier.is_none_or(|earlier| earlier.test == *test));
        let (_, test) = allowed.find(|(word, _)| args.option(word, 1))?;
        Some(Comparison { test, operand: args.bytes().ok()? })
    }

    /// A key that is absent differs from everything.
    pub fn holds(self, string: Option<&[u8]>) -> Result<bool> {
        let is_equal = match string {
            None => false,
            Some(string) if !self.test.by_digest => string == self.operand,
            Some(_) if self.operand.len() != DIGEST_DIGITS => {
                return Err(Error::new(format_args!("must be exactly {DIGEST_DIGITS} hexadecimal characters")));
            }
            Some(string) => digest_of(string).as_bytes().eq_ignore_ascii_case(self.operand),
        };
        Ok(is_equal == self.test.wants_equal)
    }
}

fn digest_of(string: &[u8]) -> String {
    format!("{:0DIGEST_DIGITS$x}", xxh3_64(string))
}

fn digest(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.bulk_or_null(db.read_string(args.key()?)?.map(digest_of));
    Ok(())
}

fn delete_if(db: &mut Db, key: Key, holds: bool, out: &mut Reply) {
    let deleted = holds && db.remove(key);
    if deleted {
        db.changed(key, Events::GENERIC, "del");
        db.emit(&[b"DEL", key.name]);
    }
    out.count(deleted.into());
}

fn delex(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    const NOT_A_STRING: Error = Error::fixed("ERR Key should be of string type if conditions are specified");
    const BAD_CONDITION: Error = Error::fixed("ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE");
    let key = args.key()?;
    let holds = match (args.len(), db.lookup_quietly(key)) {
        (0, _) | (2, None) => true,
        (2, Some(entry)) => {
            let string = as_string(entry).map_err(|_| NOT_A_STRING)?;
            Comparison::take(args, None).ok_or(BAD_CONDITION)?.holds(Some(string))?
        }
        _ => return Err(args.wrong_count()),
    };
    delete_if(db, key, holds, out);
    Ok(())
}

fn delifeq(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, value) = (args.key()?, args.bytes()?);
    let holds = db.lookup_quietly(key).map(as_string).transpose()? == Some(value);
    delete_if(db, key, holds, out);
    Ok(())
}
