//! Taking elements off the ends of lists, with or without waiting for them.

use kiloslot_store::{Collection, End, List};

use super::push_event;
use crate::commands::collection::{FirstPop, mirrored, pop_count};
use crate::commands::prelude::*;

const ENDS: [(&str, End); 2] = [("LEFT", End::Front), ("RIGHT", End::Back)];

fn pop_event(end: End) -> &'static str {
    if end == End::Front { "lpop" } else { "rpop" }
}

/// Replies with one element, or with an array of up to `count`. Returns how many were popped.
fn take(db: &mut Db, key: Key, end: End, count: Option<usize>, out: &mut Reply) -> Result<usize> {
    let Some(list) = db.write::<List>(key)? else {
        if count.is_some() {
            out.null_array()
        } else {
            out.null()
        }
        return Ok(0);
    };
    let popped = count.unwrap_or(1).min(list.len());
    if count.is_none() {
        list.pop(end, |element| out.bulk(element));
    } else if end == End::Front {
        out.bulks(list.range(0..popped));
        list.remove_range(0..popped);
    } else {
        let range = mirrored(0..popped, list.len());
        out.bulks(list.range(range.clone()).rev());
        list.remove_range(range);
    }
    if popped > 0 {
        db.shrunk(key, Events::LIST, pop_event(end));
        db.count_as(popped);
    }
    Ok(popped)
}

pub fn pop(db: &mut Db, args: &mut Args, out: &mut Reply, end: End) -> Result<()> {
    let key = args.key()?;
    if args.len() > 1 {
        return Err(args.wrong_count());
    }
    take(db, key, end, pop_count(args)?, out).map(drop)
}

fn pop_first(db: &mut Db, pop: FirstPop<End>, out: &mut Reply) -> Result<()> {
    if let Some(key) = pop.find::<List>(db, out)? {
        out.array(2);
        out.bulk(key.name);
        let popped = take(db, key, pop.end, pop.count, out)?;
        pop.emit(db, if pop.end == End::Front { "LPOP" } else { "RPOP" }, key, popped);
    }
    Ok(())
}

pub fn blocking_pop(db: &mut Db, args: &mut Args, out: &mut Reply, end: End) -> Result<()> {
    pop_first(db, FirstPop::parse_single(args, end)?, out)
}

pub fn multiple_pop(db: &mut Db, args: &mut Args, out: &mut Reply, blocks: bool) -> Result<()> {
    pop_first(db, FirstPop::parse_multiple(args, blocks, |args| args.choice(&ENDS))?, out)
}

/// LMOVE, RPOPLPUSH and their blocking forms, which are the same with a timeout at the end.
pub fn transfer(db: &mut Db, args: &mut Args, out: &mut Reply, implied_ends: Option<(End, End)>) -> Result<()> {
    let (source, target) = (args.key()?, args.key()?);
    let (from, to) = match implied_ends {
        Some(ends) => ends,
        None => (args.choice(&ENDS)?, args.choice(&ENDS)?),
    };
    let patience = (!args.is_empty()).then(|| args.timeout()).transpose()?;
    if db.read_no_stats::<List>(source)?.is_none() {
        if let Some(timeout) = patience {
            db.block(&[source], Some(List::TYPE_NAME), timeout);
        }
        out.null();
        return Ok(());
    }
    db.read_no_stats::<List>(target)?;
    let element =
        db.write::<List>(source)?.and_then(|list| list.pop(from, <[u8]>::to_vec)).ok_or(Error::NO_SUCH_KEY)?;
    db.write_or_new::<List>(target)?.push(to, &element);
    db.changed(target, Events::LIST, push_event(to));
    db.shrunk(source, Events::LIST, pop_event(from));
    db.count_as(0);
    if patience.is_some() {
        let request = args.request();
        let mut plain: Vec<_> = request.args().take(request.len() - 1).collect();
        plain[0] = if implied_ends.is_some() { b"RPOPLPUSH" } else { b"LMOVE" };
        db.emit(&plain);
    }
    out.bulk(element);
    Ok(())
}
