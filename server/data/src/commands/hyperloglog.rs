//! HyperLogLog counters, which are strings.

use kiloslot_store::hyperloglog::{self, Corrupt, Counter, REGISTERS, Registers};

use super::prelude::*;

pub const HANDLERS: &[(&str, Handler)] =
    &[("pfadd", pfadd), ("pfcount", pfcount), ("pfmerge", pfmerge), ("pfdebug", pfdebug), ("pfselftest", pfselftest)];

const NOT_A_COUNTER: Error = Error::fixed("WRONGTYPE Key is not a valid HyperLogLog string value.");

impl From<Corrupt> for Error {
    fn from(Corrupt: Corrupt) -> Error {
        Error::fixed("INVALIDOBJ Corrupted HLL object detected")
    }
}

fn as_counter(entry: Option<&Entry>) -> Result<Option<Counter<&[u8]>>> {
    entry.map(|entry| Counter::new(as_string(entry)?).ok_or(NOT_A_COUNTER)).transpose()
}

/// Changes a counter, which is made if the key is absent. `change` is told whether it was.
#[inline]
fn edit<R>(db: &mut Db, key: Key, change: impl FnOnce(Counter<&mut Vec<u8>>, bool) -> Result<R, Corrupt>) -> Result<R> {
    let is_new = as_counter(db.lookup_quietly(key))?.is_none();
    if is_new {
        db.set_string(key, hyperloglog::EMPTY, None);
    }
    db.edit_string(key, Some(0..usize::MAX), |string| Ok(change(Counter::new(string).ok_or(NOT_A_COUNTER)?, is_new)?))?
}
fn pfadd(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, max_sparse_bytes) = (args.key()?, db.config().hll_sparse_max_bytes);
    let mut changes = 0;
    let result = edit(db, key, |mut counter, is_new| {
        if is_new {
            changes = 1;
            counter.forget_estimate();
        }
        args.rest()
            .try_for_each(|element| counter.add(element, max_sparse_bytes).map(|new| changes += usize::from(new)))
    });
    // Damage may come to light after some elements went in, and copies must take those too.
    if changes > 0 {
        db.changed(key, Events::STRING, "pfadd");
        db.count_as(changes);
    }
    out.count((changes > 0).into());
    result
}

/// The highest of each register, and whether any of the counters is dense.
fn merged(db: &Db, keys: &[Key]) -> Result<(Registers, bool)> {
    let (mut highest, mut any_dense) = ([0; REGISTERS], false);
    for &key in keys {
        if let Some(counter) = as_counter(db.lookup(key))? {
            counter.merge_into(&mut highest)?;
            any_dense |= counter.is_dense();
        }
    }
    Ok((highest, any_dense))
}

fn pfcount(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    if args.len() > 1 {
        out.integer(hyperloglog::estimate(&merged(db, &args.keys(args.len())?)?.0));
        return Ok(());
    }
    let key = args.key()?;
    let Some(counter) = as_counter(db.lookup(key))? else {
        out.count(0);
        return Ok(());
    };
    if let Some(estimate) = counter.cached_estimate() {
        out.integer(estimate);
        return Ok(());
    }
    let estimate = hyperloglog::estimate(&counter.registers()?);
    // The cache is part of the string, so filling it is a write, which a replica's client may not make.
    if !db.is_copy() {
        db.edit_string(key, Some(0..usize::MAX), |string| {
            Counter::new(string).map(|mut counter| counter.cache_estimate(estimate))
        })?;
        db.changed(key, Events::empty(), "");
    }
    out.integer(estimate);
    Ok(())
}

fn pfmerge(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (keys, max_sparse_bytes) = (args.keys(args.len())?, db.config().hll_sparse_max_bytes);
    let (highest, any_dense) = merged(db, &keys)?;
    edit(db, keys[0], |mut counter, _| {
        counter.forget_estimate();
        if any_dense {
            // The target's own registers are among those that were merged.
            return counter.make_dense().map(|()| counter.overwrite_dense(&highest));
        }
        let mut used = highest.into_iter().enumerate().filter(|&(_, value)| value > 0);
        used.try_for_each(|(index, value)| counter.raise(index, value, max_sparse_bytes).map(drop))
    })?;
    db.changed(keys[0], Events::STRING, "pfadd");
    out.ok();
    Ok(())
}

fn pfdebug(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (subcommand, key) = (args.bytes()?, args.key()?);
    let counter = as_counter(db.lookup_quietly(key))?.ok_or(Error::fixed("ERR The specified key does not exist"))?;
    let is_dense = counter.is_dense();
    let wants_dense = match &subcommand.to_ascii_lowercase()[..] {
        b"encoding" => {
            out.simple(if is_dense { "dense" } else { "sparse" });
            false
        }
        b"decode" if is_dense => return Err(Error::fixed("ERR HLL encoding is not sparse")),
        b"decode" => {
            let runs = counter.runs().map(|run| match (run.value, run.encoded_bytes) {
                (0, 1) => format!("z:{}", run.len),
                (0, _) => format!("Z:{}", run.len),
                (value, _) => format!("v:{value},{}", run.len),
            });
            out.bulk(runs.collect::<Vec<_>>().join(" "));
            false
        }
        b"getreg" => {
            out.array(REGISTERS);
            counter.registers()?.into_iter().for_each(|value| out.count(value.into()));
            true
        }
        b"todense" => {
            out.count((!is_dense).into());
            true
        }
        _ => return Err(Error::quoting("Unknown PFDEBUG subcommand '", subcommand, "'")),
    };
    if wants_dense && !is_dense {
        edit(db, key, |mut counter, _| counter.make_dense())?;
        db.changed(key, Events::empty(), "");
    }
    Ok(())
}

fn pfselftest(db: &mut Db, _: &mut Args, out: &mut Reply) -> Result<()> {
    hyperloglog::self_test(fastrand::u64(..), 100_000, db.config().hll_sparse_max_bytes)
        .map_err(|count| Error::new(format_args!("TESTFAILED the estimate is wrong at {count} elements")))?;
    out.ok();
    Ok(())
}
