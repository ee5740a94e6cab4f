//! Commands on the keyspace as a whole, and Codis's commands on slots.

use kiloslot_proto::glob;
use kiloslot_proto::link::CURSOR_HASH_BITS;
use kiloslot_proto::slot::{SLOT_COUNT, slot_of};
use kiloslot_store::{SCAN_BITS, Slot};

use super::prelude::*;
use super::scan::{ScanOptions, cursor, reply_page};
use crate::db::type_name;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("dbsize", dbsize),
    ("keys", keys),
    ("scan", scan),
    ("randomkey", randomkey),
    ("flushdb", |db, args, out| flush(db, args, out, db.index()..db.index() + 1)),
    ("flushall", flushall),
    ("swapdb", swapdb),
    ("slotsinfo", slotsinfo),
    ("slotsscan", slotsscan),
    ("slotshashkey", slotshashkey),
];

const _: () = assert!(SCAN_BITS == CURSOR_HASH_BITS);

fn dbsize(db: &mut Db, _: &mut Args, out: &mut Reply) -> Result<()> {
    out.count(db.slots().map(|(_, slot)| slot.len()).sum());
    Ok(())
}

fn live_entries<'a>(db: &'a Db) -> impl Iterator<Item = &'a Entry> {
    db.slots().flat_map(|(_, slot)| slot.entries().iter()).filter(|entry| db.is_live(entry))
}

fn keys(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (pattern, list) = (args.bytes()?, out.defer());
    let names = live_entries(db).map(Entry::key).filter(|name| pattern == b"*" || glob::matches(pattern, name));
    let count = names.inspect(|name| out.bulk(name)).count();
    out.close_array(list, count);
    Ok(())
}

/// One call of SCAN or SLOTSSCAN under way.
struct Page<'a> {
    db: &'a Db<'a>,
    options: ScanOptions<'a>,
    names: Vec<&'a [u8]>,
}

impl<'a> Page<'a> {
    /// Walks on in a slot, using up `options.count`. Gives the position at which it stopped, or `None` at the end.
    fn walk(&mut self, slot: &'a Slot, from: u64) -> Option<u64> {
        slot.entries().scan(from, self.options.count, |entry| {
            self.options.count = self.options.count.saturating_sub(1);
            let has_type = |wanted: &[u8]| wanted.eq_ignore_ascii_case(type_name(entry).as_bytes());
            if self.options.matches(entry.key())
                && self.db.check_live(entry)
                && self.options.type_name.is_none_or(has_type)
            {
                self.names.push(entry.key());
            }
        })
    }
}

/// A cursor is a slot and a position in it. A call stops at the end of a run of covered slots, and the next one skips
/// those that are not covered: a proxy sends that one elsewhere, and a direct client sees this server's keys.
fn scan(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let mut cursor = cursor(args)?;
    let mut page = Page { db, options: ScanOptions::parse(args, true, None)?, names: Vec::new() };
    let (covered, mut walked) = (db.covered(), false);
    while let Some(number) = u16::try_from(cursor >> SCAN_BITS).ok().filter(|&slot| usize::from(slot) < SLOT_COUNT) {
        let (slot, start) = (db.keyspace()[db.index()].slot(number), u64::from(number) << SCAN_BITS);
        if walked && (!covered.contains(number) || (page.options.count == 0 && !slot.is_empty())) {
            break;
        }
        walked = covered.contains(number);
        if walked && let Some(position) = page.walk(slot, cursor - start) {
            cursor = start + position;
            break;
        }
        cursor = start + (1 << SCAN_BITS);
    }
    reply_page(out, Some(cursor).filter(|cursor| cursor >> SCAN_BITS < SLOT_COUNT as u64), page.names);
    Ok(())
}

fn randomkey(db: &mut Db, _: &mut Args, out: &mut Reply) -> Result<()> {
    const TRIES: usize = 100;
    let (covered, database) = (db.covered(), &db.keyspace()[db.index()]);
    let mut picks = std::iter::from_fn(|| database.random()).take(TRIES);
    let picked = picks.find(|(slot, entry)| covered.contains(*slot) && db.check_live(entry)).map(|(_, entry)| entry);
    out.bulk_or_null(picked.or_else(|| live_entries(db).next()).map(Entry::key));
    Ok(())
}

/// The keys are gone at once and their memory is freed in the background, whichever option is given.
fn flush(db: &mut Db, args: &mut Args, out: &mut Reply, databases: std::ops::Range<usize>) -> Result<()> {
    let _ = args.flag("ASYNC") || args.flag("SYNC");
    args.finish()?;
    databases.for_each(|index| db.flush(index));
    out.ok();
    Ok(())
}

fn flushall(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    flush(db, args, out, 0..db.keyspace().databases().len())?;
    db.note_if_emptied();
    Ok(())
}

fn swapdb(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let first = args.small_integer().map_err(|_| Error::fixed("ERR invalid first DB index"))?;
    let second = args.small_integer().map_err(|_| Error::fixed("ERR invalid second DB index"))?;
    db.swap(db.database_number(first)?, db.database_number(second)?);
    out.ok();
    Ok(())
}

fn slot_number(args: &mut Args) -> Result<u16> {
    Ok(args.integer_or(0..=SLOT_COUNT as i64 - 1, Error::fixed("ERR invalid slot number: slots go from 0 to 1023"))?
        as u16)
}

/// `SLOTSINFO [start [count]]`: each slot that holds keys, with their number.
fn slotsinfo(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    if args.len() > 2 {
        return Err(args.wrong_count());
    }
    let start = if args.is_empty() { 0 } else { i64::from(slot_number(args)?) };
    let count = if args.is_empty() { i64::MAX } else { args.integer_or(0..=i64::MAX, Error::NOT_POSITIVE)? };
    let slots = Vec::from_iter(db.slots().filter(|&(number, _)| (0..count).contains(&(i64::from(number) - start))));
    out.array(slots.len());
    for (number, slot) in slots {
        out.array(2);
        out.count(number.into());
        out.count(slot.len());
    }
    Ok(())
}

/// `SLOTSSCAN slot cursor [COUNT count]`: SCAN within one slot.
fn slotsscan(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (number, from) = (slot_number(args)?, cursor(args)?);
    let mut page = Page { db, options: ScanOptions::parse(args, true, None)?, names: Vec::new() };
    let next = db.covered().contains(number).then(|| page.walk(db.keyspace()[db.index()].slot(number), from));
    reply_page(out, next.flatten(), page.names);
    Ok(())
}

fn slotshashkey(_: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.array(args.len());
    args.rest().for_each(|key| out.count(slot_of(key).into()));
    Ok(())
}
