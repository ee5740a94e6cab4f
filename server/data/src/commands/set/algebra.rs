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
    let (smallest, others) = (sets.first().copied(), sets.get(1..).unwrap_or_default().to_vec());
    members_where(smallest, others, true)
}

/// The members of a set that are in all of the others, or in none. Integers are compared without being spelt out.
fn members_where<'a>(set: Option<&'a Set>, others: Vec<&'a Set>, is_in: bool) -> impl Iterator<Item = Element<'a>> {
    let mut integers = set.and_then(Set::integers);
    let mut strings = set.filter(|_| integers.is_none()).map(Set::iter);
    std::iter::from_fn(move || match &mut integers {
        Some(integers) => {
            integers.find(|&it| others.iter().all(|set| set.contains_integer(it) == is_in)).map(Element::from)
        }
        None => strings.as_mut()?.find(|member| others.iter().all(|set| set.contains(member) == is_in)),
    })
}

pub fn intersection(sets: Vec<Option<&Set>>, max_integers: usize) -> Set {
    Set::from_members(&common_members(sets).collect::<Vec<_>>(), max_integers)
}

pub fn union(sets: Vec<Option<&Set>>, max_integers: usize) -> Set {
    /// Gathering members and building once is faster, but takes memory for each repeat.
    const MAX_GATHERED: usize = 1 << 20;
    let sets = Vec::from_iter(sets.into_iter().flatten());
    if sets.iter().map(|set| set.len()).sum::<usize>() <= MAX_GATHERED {
        return match sets.iter().map(|set| set.integers()).collect::<Option<Vec<_>>>() {
            Some(integers) => Set::from_integers(integers.into_iter().flatten().collect(), max_integers),
            None => Set::from_members(&Vec::from_iter(sets.into_iter().flat_map(Set::iter)), max_integers),
        };
    }
    let mut union = Set::default();
    for member in sets.into_iter().flat_map(Set::iter) {
        union.insert(&member, max_integers);
    }
    union
}

pub fn difference(sets: Vec<Option<&Set>>, max_integers: usize) -> Set {
    let Some(first) = sets[0] else { return Set::default() };
    let others: Vec<_> = sets[1..].iter().flatten().copied().collect();
    // Either ask every other set about each of the first's members, or strike the others' members from a copy.
    let asking = first.len().saturating_mul(others.len() + 1) / 2;
    if asking <= first.len() + others.iter().map(|set| set.len()).sum::<usize>() {
        return Set::from_members(&Vec::from_iter(members_where(Some(first), others, false)), max_integers);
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
