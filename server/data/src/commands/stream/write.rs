//! Adding entries to a stream, and removing them.

use kiloslot_store::stream::{Stream, StreamId, Threshold, Trim};

use super::idempotence::{self, Producer};
use super::ids::{self, NewId};
use super::references::{References, Removal};
use crate::commands::prelude::*;

/// Redis cannot load a bigger entry.
const MAX_ENTRY_BYTES: usize = 1 << 30;

#[derive(Default)]
struct TrimOptions {
    threshold: Option<Threshold>,
    approximate: bool,
    limit: Option<usize>,
    references: Option<References>,
}

impl TrimOptions {
    /// Takes the next option if it is about trimming, and says whether it was.
    fn parse_next(&mut self, args: &mut Args) -> Result<bool> {
        let at_least_zero = |args: &mut Args, name| {
            usize::try_from(args.integer()?).map_err(|_| Error::new(format_args!("The {name} argument must be >= 0.")))
        };
        let by_length = args.option("MAXLEN", 1);
        if by_length || args.option("MINID", 1) {
            if self.threshold.is_some() {
                return Err(Error::fixed(
                    "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
                ));
            }
            self.approximate = !args.option("=", 1) && args.option("~", 1);
            self.threshold = Some(match by_length {
                true => Threshold::MaxLen(at_least_zero(args, "MAXLEN")?),
                false => Threshold::MinId(ids::exact(args.bytes()?)?),
            });
        } else if args.option("LIMIT", 1) {
            self.limit = Some(at_least_zero(args, "LIMIT")?);
        } else {
            return Ok(References::take(args, &mut self.references));
        }
        Ok(true)
    }

    fn finish(&self, db: &Db, is_required: bool) -> Result<Option<Trim>> {
        let complaint = match (self.threshold, self.limit) {
            (None, Some(1..)) => "LIMIT cannot be used without specifying a trimming strategy",
            (None, _) if is_required => "XTRIM must be called with a trimming strategy",
            // Redis's own log keeps the LIMIT when it makes a trim exact.
            (_, Some(_)) if !self.approximate && !db.is_replaying() => {
                "LIMIT cannot be used without the special ~ option"
            }
            (threshold, limit) => {
                let limit = match (limit, db.config().stream_node_max_entries) {
                    (Some(0), _) => usize::MAX,
                    (Some(limit), _) => limit,
                    (None, 0) => 10_000,
                    (None, per_block) => per_block.min(10_000) * 100,
                };
                return Ok(
                    threshold.map(|threshold| Trim { threshold, approximate_limit: self.approximate.then_some(limit) })
                );
            }
        };
        Err(Error::new(format_args!("syntax error, {complaint}")))
    }

    /// How the trim treats references, if it must look at them.
    fn careful(&self, db: &Db) -> Result<Option<References>> {
        let references = self.references.filter(|&it| it != References::Keep && self.threshold.is_some());
        if references == Some(References::Respect) {
            db.needs_second_level("a trim with ACKED")?;
        }
        Ok(references)
    }
}

/// Trims a stream, logs that by itself, and returns how many entries went. The caller reports the change.
fn trim_and_emit(db: &mut Db, key: Key, trim: Trim, careful: Option<References>) -> Result<usize> {
    let Some(stream) = db.write::<Stream>(key)? else { return Ok(0) };
    let Some(references) = careful else {
        let (removed, len) = (stream.log.trim(trim), stream.len());
        if removed > 0 {
            db.emit(&[b"XTRIM", key.name, b"MAXLEN", itoa::Buffer::new().format(len).as_bytes()]);
        }
        return Ok(removed);
    };
    let removal = Removal::trim(stream, trim, references);
    let (removed, len, first) = (removal.removed.len(), stream.len(), stream.log.first_id());
    removal.emit_trim(db, key, len, first);
    Ok(removed)
}

pub fn xadd(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, mut options, mut may_create) = (args.key()?, TrimOptions::default(), true);
    let (mut new_id, mut producer) = (None, None);
    while new_id.is_none() && !args.is_empty() {
        if args.flag("NOMKSTREAM") {
            may_create = false;
        } else if !options.parse_next(args)? && !Producer::take(args, &mut producer)? {
            new_id = Some(NewId::parse(args.bytes()?)?);
        }
    }
    // Redis's own log has the id that it chose.
    if producer.is_some() && new_id.is_some_and(|id| id != NewId::Any) && !db.is_replaying() {
        return Err(Error::fixed("ERR syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs"));
    }
    let (trim, strings) = (options.finish(db, false)?, args.rest().collect::<Vec<_>>());
    let (Some(new_id), (fields @ [_, ..], [])) = (new_id, strings.as_chunks()) else { return Err(args.wrong_count()) };
    if new_id == NewId::Exact(StreamId::MIN) {
        return Err(Error::fixed("ERR The ID specified in XADD must be greater than 0-0"));
    } else if strings.iter().map(|string| string.len()).sum::<usize>() > MAX_ENTRY_BYTES {
        return Err(Error::fixed("ERR Elements are too large to be stored"));
    }
    let (now, packing, careful) = (db.now(), db.config().packing(), options.careful(db)?);
    let producer = producer.map(|producer| (producer.name, producer.id_for(fields)));
    if let Some((producer, id)) = producer.as_ref().filter(|_| new_id == NewId::Any) {
        db.needs_second_level(idempotence::WHAT)?;
        let duplicate = idempotence::find_duplicate(db, key, producer, id)?;
        // Redis logs a duplicate as it was sent.
        if duplicate.is_some() || db.is_replaying() {
            out.bulk_or_null(duplicate.map(StreamId::text));
            return Ok(());
        }
    }
    let Some(stream) = (if may_create { Some(db.write_or_new::<Stream>(key)?) } else { db.write(key)? }) else {
        out.null();
        return Ok(());
    };
    let entry = new_id.after(stream.log.last_id, now)?;
    stream.log.append(entry, fields, packing);
    // One effect says it all, unless the entry must be recorded first or the trim touches the groups.
    let (own_trim, later_trim) = if producer.is_none() && careful.is_none() { (trim, None) } else { (None, trim) };
    let (trimmed, len, id) = (own_trim.is_some_and(|trim| stream.log.trim(trim) > 0), stream.len(), entry.text());
    db.changed(key, Events::STREAM, "xadd");
    if trimmed {
        db.notify(key, Events::STREAM, "xtrim");
    }
    if db.wants_effects() {
        // A copy has another clock, and its blocks may end elsewhere.
        let mut len_text = itoa::Buffer::new();
        let trimming: &[&[u8]] = if trimmed { &[b"MAXLEN", len_text.format(len).as_bytes()] } else { &[] };
        db.emit(&[&[b"XADD", key.name], trimming, &[id.as_ref()], &strings].concat());
    }
    if let Some((producer, id)) = producer {
        idempotence::record(db, key, producer, &id, entry)?;
    }
    if later_trim.map_or(Ok(0), |trim| trim_and_emit(db, key, trim, careful))? > 0 {
        db.notify(key, Events::STREAM, "xtrim");
    }
    out.bulk(id);
    Ok(())
}

pub fn xtrim(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, mut options) = (args.key()?, TrimOptions::default());
    while options.parse_next(args)? {}
    args.finish()?;
    let trim = options.finish(db, true)?;
    let careful = options.careful(db)?;
    let removed = trim.map_or(Ok(0), |trim| trim_and_emit(db, key, trim, careful))?;
    if removed > 0 {
        db.changed(key, Events::STREAM, "xtrim");
        db.count_as(removed);
    }
    out.count(removed);
    Ok(())
}

pub fn xdel(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let key = args.key()?;
    let removed = match db.write::<Stream>(key)? {
        Some(stream) => ids::all_exact(args)?.into_iter().filter(|&id| stream.log.remove(id)).count(),
        None => 0,
    };
    if removed > 0 {
        db.changed(key, Events::STREAM, "xdel");
        db.count_as(removed);
    }
    out.count(removed);
    Ok(())
}

pub fn xsetid(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let too_small =
        |what, than| Err(Error::new(format_args!("The {what} specified in XSETID is smaller than the {than}")));
    let (key, id) = (args.key()?, ids::exact(args.bytes()?)?);
    // A move rebuilds a stream with this command, whatever state earlier commands or RESTORE left it in.
    let (mut entries_added, mut max_deleted_id, is_checked) = (None, StreamId::MIN, !db.is_replaying());
    while !args.is_empty() {
        if args.option("ENTRIESADDED", 1) {
            let count = u64::try_from(args.integer()?).map_err(|_| Error::fixed("ERR entries_added must be positive"));
            entries_added = Some(count?);
        } else if args.option("MAXDELETEDID", 1) {
            max_deleted_id = ids::exact(args.bytes()?)?;
            if id < max_deleted_id && is_checked {
                return too_small("ID", "provided max_deleted_entry_id");
            }
        } else {
            return Err(Error::SYNTAX);
        }
    }
    let log = &mut db.write::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?.log;
    if log.after(id).next().is_some() {
        return too_small("ID", "target stream top item");
    } else if entries_added.is_some_and(|count| count < log.len() as u64) && is_checked {
        return too_small("entries_added", "target stream length");
    }
    (log.last_id, log.entries_added) = (id, entries_added.unwrap_or(log.entries_added));
    if max_deleted_id != StreamId::MIN {
        log.max_deleted_id = max_deleted_id;
    }
    db.amended(key, Events::STREAM, "xsetid");
    out.ok();
    Ok(())
}
