//! Intersections, unions and differences of sets.

use kiloslot_store::{Element, Set};

use super::reply_members;
use crate::commands::collection::{cardinality_limit, key_count};
use crate::commands::prelude::*;

/// Takes the operands, of which an absent key is `None`, and `set-max-intset-entries`.
type Operation = fn(Vec<Option<&Set>>, usize) -> Set;

fn operands<'d>(db: &'d Db, keys: Vec<Key>) -> Result<Vec<Option<&'d Set>>> {
    keys.into_iter().map(|key| db.read(key)).collect()
}

/// Walks the smallest set, and asks the others from the smallest up, since a small one is the likeliest to say no.
fn common_members(sets: Vec<Option<&Set>>) -> impl Iterator<Item = Element<'_>> {
    let mut sets: Vec<_> = sets.into_iter().collect::<Option<_>>().unwrap_or_default();
    sets.sort_by_key(|set| set.len());
    let smallest = sets.first().copied().into_iter().flat_map(Set::iter);
    smallest.filter(move |member| sets[1..].iter().all(|set| set.contains(member)))
}

pub fn intersection(sets: Vec<Option<&Set>>, max_integers: usize) -> Set {
    Set::from_members(&common_members(sets).collect::<Vec<_>>(), max_integers)
}

pub fn union(sets: Vec<Option<&Set>>, max_integers: usize) -> Set {
    let mut union = Set::default();
    for member in sets.into_iter().flatten().flat_map(Set::iter) {
        union.insert(&member, max_integers);
    }
    union
}

pub fn difference(sets: Vec<Option<&Set>>, max_integers: usize) -> Set {
    let Some(first) = sets[0] else { return Set::default() };
    let others: Vec<_> = sets[1..].iter().flatten().collect();
    // Either ask every other set about each of the first's members, or strike the others' members from a copy.
    let asking = first.len().saturating_mul(others.len() + 1) / 2;
    if asking <= first.len() + others.iter().map(|set| set.len()).sum::<usize>() {
        let kept: Vec<_> = first.iter().filter(|member| !others.iter().any(|set| set.contains(member))).collect();
        return Set::from_members(&kept, max_integers);
    }
    let mut difference = union(vec![Some(first)], max_integers);
    others.iter().flat_map(|set| set.iter()).for_each(|member| _ = difference.remove(&member));
    difference
}

pub fn sinter(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (members, header) = (common_members(operands(db, args.keys(args.len())?)?), out.defer());
    let count = members.map(|member| out.bulk(member)).count();
    out.close_set(header, count);
    Ok(())
}

pub fn sintercard(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (count, mut limit) = (key_count(args)?, usize::MAX);
    let keys = args.keys(count).map_err(|_| Error::fixed("ERR Number of keys can't be greater than number of args"))?;
    while args.option("LIMIT", 1) {
        limit = cardinality_limit(args)?;
    }
    args.finish()?;
    out.count(common_members(operands(db, keys)?).take(limit).count());
    Ok(())
}

fn compute(db: &Db, args: &mut Args, operation: Operation) -> Result<Set> {
    Ok(operation(operands(db, args.keys(args.len())?)?, db.config().packing().set_integers))
}

pub fn reply(db: &mut Db, args: &mut Args, out: &mut Reply, operation: Operation) -> Result<()> {
    reply_members(Some(&compute(db, args, operation)?), out);
    Ok(())
}

pub fn store(db: &mut Db, args: &mut Args, out: &mut Reply, operation: Operation, event: &'static str) -> Result<()> {
    let (target, result) = (args.key()?, compute(db, args, operation)?);
    out.count(result.len());
    db.store(target, result, Events::SET, event);
    Ok(())
}
