//! Taking the lowest or highest members of sorted sets, with or without waiting for them.

use kiloslot_store::{End, SortedSet};

use super::Scored;
use crate::commands::collection::{FirstPop, mirrored, pop_count};
use crate::commands::prelude::*;

/// How a reply holds the members and their scores.
#[derive(Clone, Copy, PartialEq)]
enum Shape {
    /// Within an array that the caller has started.
    Bare,
    Flat,
    Pairs,
}

/// Returns how many were popped.
fn take(db: &mut Db, key: Key, end: End, count: usize, shape: Shape, out: &mut Reply) -> Result<usize> {
    let Some(set) = db.write::<SortedSet>(key)?.filter(|_| count > 0) else {
        out.array(0);
        return Ok(0);
    };
    let popped = count.min(set.len());
    match shape {
        Shape::Bare => {}
        Shape::Flat => out.array(popped * 2),
        Shape::Pairs => out.array(popped),
    }
    let reply = |(member, score): Scored| {
        if shape == Shape::Pairs {
            out.array(2);
        }
        out.bulk(member);
        out.double(score);
    };
    let ranks = if end == End::Front { 0..popped } else { mirrored(0..popped, set.len()) };
    match end {
        End::Front => set.range(ranks.clone()).for_each(reply),
        End::Back => set.range(ranks.clone()).rev().for_each(reply),
    }
    set.remove_range(ranks);
    db.shrunk(key, Events::SORTED_SET, if end == End::Front { "zpopmin" } else { "zpopmax" });
    db.count_as(popped);
    Ok(popped)
}

pub fn pop(db: &mut Db, args: &mut Args, out: &mut Reply, end: End) -> Result<()> {
    let (key, count) = (args.key()?, pop_count(args)?);
    let shape = if count.is_some() && out.is_resp3() { Shape::Pairs } else { Shape::Flat };
    take(db, key, end, count.unwrap_or(1), shape, out).map(drop)
}

fn pop_first(db: &mut Db, pop: FirstPop<End>, out: &mut Reply) -> Result<()> {
    if let Some(key) = pop.find::<SortedSet>(db, out)? {
        let (parts, shape) = if pop.count.is_some() { (2, Shape::Pairs) } else { (3, Shape::Bare) };
        out.array(parts);
        out.bulk(key.name);
        let popped = take(db, key, pop.end, pop.count.unwrap_or(1), shape, out)?;
        pop.emit(db, if pop.end == End::Front { "ZPOPMIN" } else { "ZPOPMAX" }, key, popped);
    }
    Ok(())
}

pub fn blocking_pop(db: &mut Db, args: &mut Args, out: &mut Reply, end: End) -> Result<()> {
    pop_first(db, FirstPop::parse_single(args, end)?, out)
}

pub fn multiple_pop(db: &mut Db, args: &mut Args, out: &mut Reply, blocks: bool) -> Result<()> {
    let parse_end = |args: &mut Args| args.choice(&[("MIN", End::Front), ("MAX", End::Back)]);
    pop_first(db, FirstPop::parse_multiple(args, blocks, parse_end)?, out)
}
