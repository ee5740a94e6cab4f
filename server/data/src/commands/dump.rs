//! DUMP and RESTORE.

use super::prelude::*;
use crate::db::type_name;
use crate::rdb::{self, Fault, Hint, ReadOptions};

pub const HANDLERS: &[(&str, Handler)] = &[("dump", dump), ("restore", restore), ("restore-asking", restore)];

/// A stream's entries may be this many times as big as their payload, which is beyond what compression alone gives.
const MAX_EXPANSION: usize = 128;

fn dump(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    match db.lookup(args.key()?) {
        Some(entry) => out.shared_bulk(rdb::dump(entry.held(), db.config().rdbcompression).into()),
        None => out.null(),
    }
    Ok(())
}

#[derive(Default)]
struct Options {
    replace: bool,
    absolute: bool,
    hint: Option<Hint>,
}

impl Options {
    fn parse(args: &mut Args) -> Result<Options> {
        let mut options = Options::default();
        while !args.is_empty() {
            if args.flag("replace") {
                options.replace = true;
            } else if args.flag("absttl") {
                options.absolute = true;
            } else if !matches!(options.hint, Some(Hint::Frequency(_))) && args.option("idletime", 1) {
                const INVALID: Error = Error::fixed("ERR Invalid IDLETIME value, must be >= 0");
                options.hint = Some(Hint::IdleSeconds(args.integer()?.try_into().map_err(|_| INVALID)?));
            } else if !matches!(options.hint, Some(Hint::IdleSeconds(_))) && args.option("freq", 1) {
                const INVALID: Error = Error::fixed("ERR Invalid FREQ value, must be >= 0 and <= 255");
                options.hint = Some(Hint::Frequency(args.integer()?.try_into().map_err(|_| INVALID)?));
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }
}

fn restore(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let key = args.key()?;
    // Redis looks at the options and the key before it looks at the time.
    let (ttl, payload, given_options) = (args.integer(), args.bytes()?, args.request().skip(4));
    let options = Options::parse(args)?;
    if !options.replace && db.lookup_quietly(key).is_some() {
        return Err(Error::fixed("BUSYKEY Target key name already exists."));
    }
    let deadline = match ttl? {
        ..0 => return Err(Error::fixed("ERR Invalid TTL value, must be >= 0")),
        0 => None,
        ttl => Some(if options.absolute { ttl } else { ttl.wrapping_add(db.now()) }),
    };
    let entry = decode(db, key, payload, deadline)?;
    let version = rdb::version_for(entry.held());
    if version > rdb::version::PLAIN {
        db.needs_second_level("a value with deadlines of fields, idempotent ids or released entries")?;
    }
    // Whoever reads the log may know only the versions that the data needs.
    let lowered = (rdb::version_of(payload) > version && db.wants_effects()).then(|| rdb::dump(entry.held(), false));
    let has_other_type = db.lookup_quietly(key).map(|old| type_name(old) != type_name(&entry));
    let replaced = db.remove(key);
    if deadline.is_none_or(|deadline| !db.is_past(deadline)) {
        entry.set_usage(Hint::usage_word(options.hint, db.usage(), db.now()));
        db.insert(key, entry);
        db.changed(key, Events::GENERIC, "restore");
        has_other_type.inspect(|&has_other_type| db.notify_overwritten(key, has_other_type));
        if lowered.is_some() || (deadline.is_some() && !options.absolute && db.wants_effects()) {
            let deadline = deadline.unwrap_or(0).to_string();
            let head = [b"RESTORE", key.name, deadline.as_bytes(), lowered.as_deref().unwrap_or(payload)];
            db.emit(&head.into_iter().chain(given_options.args()).chain([&b"ABSTTL"[..]]).collect::<Vec<_>>());
        }
    } else if replaced {
        db.changed(key, Events::GENERIC, "del");
        db.emit(&[b"DEL", key.name]);
    }
    out.ok();
    Ok(())
}

fn decode(db: &Db, key: Key, payload: &[u8], deadline: Option<UnixMs>) -> Result<Entry> {
    if !rdb::is_sealed(payload) {
        return Err(Error::fixed("ERR DUMP payload version or checksum are wrong"));
    }
    // A listpack that holds the longest string is a little longer than it.
    let max_string_bytes = db.max_string_bytes().saturating_add(64).min(u32::MAX as usize);
    let max_stream_bytes = max_string_bytes.max(payload.len().saturating_mul(MAX_EXPANSION));
    let max_stream_bytes = if db.is_replaying() { usize::MAX } else { max_stream_bytes };
    let options = ReadOptions { max_string_bytes, max_stream_bytes, ..ReadOptions::new(db.config().packing()) };
    rdb::restore(payload, key.name, deadline, options).map_err(|fault| match fault {
        Fault::Unsupported(_) => Error::new(format_args!("Bad data format: {fault}")),
        _ => Error::new("Bad data format"),
    })
}
