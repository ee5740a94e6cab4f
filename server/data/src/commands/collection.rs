//! What the families of lists, hashes, sets and sorted sets share: ranges, counts, random picks and scans.

use std::borrow::Cow;
use std::collections::HashSet;
use std::ops::Range;
use std::time::Duration;

use kiloslot_store::{Collection, Element};

use super::prelude::*;
use super::scan::{self, ScanOptions};

/// The indexes from `start` to `stop`, both included, of which negative ones count from the end.
pub fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let resolve = |index: i64| if index < 0 { index + len as i64 } else { index };
    let start = resolve(start).clamp(0, len as i64);
    start as usize..resolve(stop).saturating_add(1).clamp(start, len as i64) as usize
}

/// The same places, counted from the other end.
pub fn mirrored(range: Range<usize>, len: usize) -> Range<usize> {
    len - range.end..len - range.start
}

/// A count of zero or more.
pub fn count_or(args: &mut Args, error: Error) -> Result<usize> {
    Ok(args.integer_or(0..=i64::MAX, error)? as usize)
}

/// The optional last argument of a pop.
pub fn pop_count(args: &mut Args) -> Result<Option<usize>> {
    match args.len() {
        0 => Ok(None),
        1 => count_or(args, Error::NOT_POSITIVE).map(Some),
        _ => Err(Error::SYNTAX),
    }
}

pub fn key_count(args: &mut Args) -> Result<usize> {
    Ok(args.integer_or(1..=i64::MAX, Error::fixed("ERR numkeys should be greater than 0"))? as usize)
}

/// The LIMIT of SINTERCARD and ZINTERCARD, of which 0 means none.
pub fn cardinality_limit(args: &mut Args) -> Result<usize> {
    count_or(args, Error::fixed("ERR LIMIT can't be negative")).map(|limit| if limit == 0 { usize::MAX } else { limit })
}

/// A pop from the first of several keys that holds anything. `E` names an end of the collection.
pub struct FirstPop<'a, E> {
    keys: Vec<Key<'a>>,
    pub end: E,
    /// Given by the MPOP forms, whose replies nest the elements in an array.
    pub count: Option<usize>,
    /// Whether to wait, and for how long.
    patience: Option<Option<Duration>>,
}

impl<'a, E> FirstPop<'a, E> {
    /// `key... timeout`
    pub fn parse_single(args: &mut Args<'a>, end: E) -> Result<Self> {
        Ok(FirstPop { keys: args.keys(args.len() - 1)?, end, count: None, patience: Some(args.timeout()?) })
    }

    /// `[timeout] numkeys key... end [COUNT count]`
    pub fn parse_multiple(args: &mut Args<'a>, blocks: bool, parse_end: fn(&mut Args) -> Result<E>) -> Result<Self> {
        // A bad timeout is reported only when all else is right.
        let patience = blocks.then(|| args.timeout());
        let keys = key_count(args).and_then(|count| args.keys(count))?;
        let (end, mut count) = (parse_end(args)?, 1);
        if args.option("COUNT", 1) {
            count = args.integer_or(1..=i64::MAX, Error::fixed("ERR count should be greater than 0"))? as usize;
        }
        args.finish()?;
        Ok(FirstPop { keys, end, count: Some(count), patience: patience.transpose()? })
    }

    /// The key to pop from, whose name starts the reply. With none, the reply is complete and the command may wait.
    pub fn find<T: Collection>(&self, db: &mut Db, out: &mut Reply) -> Result<Option<Key<'a>>> {
        for &key in &self.keys {
            if db.may_serve(key) && db.read_no_stats::<T>(key)?.is_some() {
                return Ok(Some(key));
            }
        }
        if let Some(timeout) = self.patience {
            db.block(&self.keys, Some(T::TYPE_NAME), timeout);
        }
        out.null_array();
        Ok(None)
    }

    /// Logs the plain pop, such as LPOP, that does what this one did.
    pub fn emit(&self, db: &mut Db, command: &str, key: Key, popped: usize) {
        match self.count {
            Some(_) => db.emit(&[command.as_bytes(), key.name, itoa::Buffer::new().format(popped).as_bytes()]),
            None => db.emit(&[command.as_bytes(), key.name]),
        }
    }
}

/// Starts an array of `len` entries. Entries of two parts are flat in RESP2, and each has an array of its own in RESP3.
/// Returns whether each needs that array.
pub fn start_entries(out: &mut Reply, len: usize, two_parts: bool) -> bool {
    out.array(if two_parts && !out.is_resp3() { len * 2 } else { len });
    two_parts && out.is_resp3()
}

/// A collection whose entries, a name and perhaps a value, can be picked at random and scanned.
pub trait Members: Collection {
    type Value<'a>: Copy;

    /// The option that asks for values.
    const WITH_VALUES: Option<&'static str>;
    /// The option that has a scan leave them out.
    const WITHOUT_VALUES: Option<&'static str> = None;

    /// What the key holds, without the entries that have expired.
    fn live<'d>(db: &'d mut Db, key: Key) -> Result<Option<Cow<'d, Self>>> {
        Ok(db.read(key)?.map(Cow::Borrowed))
    }

    fn has_expired(&self, _: &Db, _name: &[u8]) -> bool {
        false
    }

    fn size(&self) -> usize;
    fn entries(&self) -> impl Iterator<Item = (Element<'_>, Self::Value<'_>)>;
    fn any(&self) -> Option<(Element<'_>, Self::Value<'_>)>;
    fn page<'a>(&'a self, cursor: u64, count: usize, visit: impl FnMut(Element<'a>, Self::Value<'a>)) -> u64;
    fn reply_value(value: Self::Value<'_>, out: &mut Reply);

    /// In a scan, where everything is a string.
    fn reply_scanned_value(&self, value: Self::Value<'_>, out: &mut Reply) {
        Self::reply_value(value, out);
    }

    /// `count` different entries, or all if there are no more.
    fn sample(&self, count: usize) -> Vec<(Element<'_>, Self::Value<'_>)> {
        if count > self.size() / 4 {
            // One pass, in which each entry is taken with the chance of those still wanted among those still to come.
            let (mut wanted, mut left) = (count, self.size());
            let mut take = || {
                let taken = fastrand::usize(..left) < wanted;
                (wanted, left) = (wanted - usize::from(taken), left - 1);
                taken
            };
            return self.entries().filter(|_| take()).collect();
        }
        let mut seen = HashSet::with_capacity(count);
        std::iter::from_fn(|| self.any()).filter(|&(name, _)| seen.insert(name)).take(count).collect()
    }
}

/// SRANDMEMBER, HRANDFIELD and ZRANDMEMBER.
pub fn random_members<T: Members>(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let key = args.key()?;
    if args.is_empty() {
        out.bulk_or_null(T::live(db, key)?.as_deref().and_then(T::any).map(|(name, _)| name));
        return Ok(());
    } else if T::WITH_VALUES.is_none() && args.len() > 1 {
        return Err(Error::SYNTAX);
    }
    let count = args.integer_in(-i64::MAX..=i64::MAX)?;
    let with_values = T::WITH_VALUES.is_some_and(|word| args.flag(word));
    args.finish()?;
    if with_values && count.abs() > i64::MAX / 2 {
        return Err(Error::fixed("ERR value is out of range"));
    }
    let (most_bytes, members) = (db.config().proto_max_bulk_len, T::live(db, key)?);
    let Some(members) = members.filter(|members| members.size() > 0) else {
        out.array(0);
        return Ok(());
    };
    let (start, wanted) = (out.mark(), count.unsigned_abs() as usize);
    let nested = start_entries(out, if count < 0 { wanted } else { wanted.min(members.size()) }, with_values);
    let reply = |(name, value): (Element, _), out: &mut Reply| {
        if nested {
            out.array(2);
        }
        out.bulk(name);
        if with_values {
            T::reply_value(value, out);
        }
    };
    if count >= 0 {
        members.sample(wanted).into_iter().for_each(|entry| reply(entry, out));
        return Ok(());
    }
    // Picks may repeat, so only this limit keeps a short request from filling the memory.
    for (picked, entry) in std::iter::from_fn(|| members.any()).take(wanted).enumerate() {
        let least_bytes = (wanted - picked).saturating_mul(b"$0\r\n\r\n".len());
        if out.written_since(start).len().saturating_add(least_bytes) > most_bytes {
            return Err(Error::fixed("ERR value is out of range, the reply would exceed proto-max-bulk-len"));
        }
        reply(entry, out);
    }
    Ok(())
}

/// SSCAN, HSCAN and ZSCAN.
pub fn scan_members<T: Members>(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, cursor) = (args.key()?, scan::cursor(args)?);
    out.array(2);
    let Some(members) = db.read::<T>(key)? else {
        out.bulk("0");
        out.array(0);
        return Ok(());
    };
    let (options, mut found) = (ScanOptions::parse(args, false, T::WITHOUT_VALUES)?, Vec::new());
    out.bulk_integer(members.page(cursor, options.count, |name, value| {
        if options.matches(&name) && !members.has_expired(db, &name) {
            found.push((name, value));
        }
    }));
    let with_values = T::WITH_VALUES.is_some() && !options.names_only;
    out.array(found.len() * if with_values { 2 } else { 1 });
    for (name, value) in found {
        out.bulk(name);
        if with_values {
            members.reply_scanned_value(value, out);
        }
    }
    Ok(())
}

/// SREM and ZREM.
pub fn remove_members<T: Collection>(
    db: &mut Db,
    args: &mut Args,
    out: &mut Reply,
    (class, event): (Events, &'static str),
    remove: impl Fn(&mut T, &[u8]) -> bool,
) -> Result<()> {
    let key = args.key()?;
    let removed = db.write::<T>(key)?.map_or(0, |members| args.rest().filter(|name| remove(members, name)).count());
    if removed > 0 {
        db.shrunk(key, class, event);
        db.count_as(removed);
    }
    out.count(removed);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn index_ranges_are_clipped_to_the_collection() {
        let cases = [((0, -1), 0..5), ((-2, 9), 3..5), ((-9, 0), 0..1), ((i64::MIN, i64::MAX), 0..5)];
        for ((start, stop), range) in cases {
            assert_eq!(index_range(start, stop, 5), range);
        }
        for (start, stop) in [(3, 2), (5, 9), (0, -6), (i64::MAX, i64::MIN)] {
            assert!(index_range(start, stop, 5).is_empty());
        }
    }
}
