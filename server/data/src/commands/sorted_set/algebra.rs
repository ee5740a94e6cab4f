//! Intersections, unions and differences of sorted sets. A plain set may take part, with a score of 1 for each member.

use std::collections::{HashMap, HashSet};

use kiloslot_store::{Set, SortedSet};

use super::{Scored, reply_scored};
use crate::commands::collection::cardinality_limit;
use crate::commands::prelude::*;

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Intersection,
    Union,
    Difference,
}

#[derive(Clone, Copy, PartialEq)]
enum Output {
    Reply,
    Store,
    Count,
}

#[derive(Clone, Copy, PartialEq)]
enum Aggregate {
    Sum,
    Min,
    Max,
    /// The sum, with each score taken as 1.
    Count,
}

impl Aggregate {
    fn apply(self, so_far: f64, score: f64) -> f64 {
        match self {
            Aggregate::Sum | Aggregate::Count => zero_if_nan(so_far + score),
            Aggregate::Min if score < so_far => score,
            Aggregate::Max if score > so_far => score,
            Aggregate::Min | Aggregate::Max => so_far,
        }
    }
}

/// Infinity times zero, and opposite infinities added, count as zero.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// At most one of the two is there.
#[derive(Clone, Copy)]
struct Operand<'d> {
    sorted: Option<&'d SortedSet>,
    plain: Option<&'d Set>,
    weight: f64,
    ignores_scores: bool,
}

impl<'d> Operand<'d> {
    fn read(db: &'d Db, key: Key) -> Result<Self> {
        match db.read(key) {
            Ok(sorted) => Ok(Operand { sorted, plain: None, weight: 1.0, ignores_scores: false }),
            Err(_) => Ok(Operand { sorted: None, plain: db.read_no_stats(key)?, weight: 1.0, ignores_scores: false }),
        }
    }

    fn len(&self) -> usize {
        self.sorted.map(SortedSet::len).or(self.plain.map(Set::len)).unwrap_or(0)
    }

    fn weighted(self) -> impl Iterator<Item = Scored<'d>> {
        let plain = self.plain.into_iter().flat_map(Set::iter).map(|member| (member, 1.0));
        let members = self.sorted.into_iter().flat_map(SortedSet::iter).chain(plain);
        members.map(move |(member, score)| (member, zero_if_nan(self.weigh(score))))
    }

    fn weigh(&self, score: f64) -> f64 {
        if self.ignores_scores { self.weight } else { score * self.weight }
    }

    fn score(&self, member: &[u8]) -> Option<f64> {
        match self.plain {
            Some(set) => set.contains(member).then_some(1.0),
            None => self.sorted?.score(member),
        }
    }
}

struct Query<'d> {
    operation: Operation,
    operands: Vec<Operand<'d>>,
    aggregate: Aggregate,
    /// Redis 7.0 could not run the request.
    has_named_count: bool,
    with_scores: bool,
    limit: usize,
}

impl<'d> Query<'d> {
    fn parse(db: &'d Db, args: &mut Args, operation: Operation, output: Output) -> Result<Self> {
        let Some(count) = usize::try_from(args.integer()?).ok().filter(|&count| count > 0) else {
            return Err(Error::new(format_args!(
                "at least 1 input key is needed for '{}' command",
                args.command().name
            )));
        };
        let operands = args.keys(count)?.into_iter().map(|key| Operand::read(db, key)).collect::<Result<_>>()?;
        let mut query = Query {
            operation,
            operands,
            aggregate: Aggregate::Sum,
            has_named_count: false,
            with_scores: false,
            limit: usize::MAX,
        };
        let combines_scores = operation != Operation::Difference && output != Output::Count;
        while !args.is_empty() {
            if combines_scores && args.option("WEIGHTS", count) {
                for operand in &mut query.operands {
                    operand.weight = args.double().map_err(|_| Error::fixed("ERR weight value is not a float"))?;
                }
            } else if combines_scores && args.option("AGGREGATE", 1) {
                use Aggregate::{Count, Max, Min, Sum};
                query.aggregate = args.choice(&[("SUM", Sum), ("MIN", Min), ("MAX", Max), ("COUNT", Count)])?;
                query.operands.iter_mut().for_each(|operand| operand.ignores_scores = query.aggregate == Count);
                query.has_named_count |= query.aggregate == Count;
            } else if output == Output::Reply && args.flag("WITHSCORES") {
                query.with_scores = true;
            } else if output == Output::Count && args.option("LIMIT", 1) {
                query.limit = cardinality_limit(args)?;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        // Sums of doubles depend on their order, and this is Redis's.
        if operation != Operation::Difference {
            query.operands.sort_by_key(Operand::len);
        }
        Ok(query)
    }

    fn intersection(&self) -> impl Iterator<Item = Scored<'d>> {
        self.operands[0].weighted().filter_map(|(member, score)| {
            let join = |so_far, other: &Operand| Some(self.aggregate.apply(so_far, other.weigh(other.score(&member)?)));
            Some((member, self.operands[1..].iter().try_fold(score, join)?))
        })
    }

    fn union(&self) -> Vec<Scored<'d>> {
        let mut scores = HashMap::with_capacity(self.operands.last().map_or(0, Operand::len));
        for (member, score) in self.operands.iter().flat_map(|operand| operand.weighted()) {
            scores.entry(member).and_modify(|so_far| *so_far = self.aggregate.apply(*so_far, score)).or_insert(score);
        }
        scores.into_iter().collect()
    }

    fn difference(&self) -> Vec<Scored<'d>> {
        let (first, others) = (self.operands[0], &self.operands[1..]);
        // Ask each of the others about each member, unless there are so many that gathering theirs is less work.
        if first.len().saturating_mul(others.len()) / 2 <= first.len() + others.iter().map(Operand::len).sum::<usize>()
        {
            return first
                .weighted()
                .filter(|(member, _)| others.iter().all(|set| set.score(member).is_none()))
                .collect();
        }
        let struck: HashSet<_> = others.iter().flat_map(|set| set.weighted()).map(|(member, _)| member).collect();
        first.weighted().filter(|(member, _)| !struck.contains(member)).collect()
    }

    /// In no order.
    fn members(&self) -> Vec<Scored<'d>> {
        match self.operation {
            Operation::Intersection => self.intersection().collect(),
            Operation::Union => self.union(),
            Operation::Difference => self.difference(),
        }
    }
}

pub fn reply(db: &mut Db, args: &mut Args, out: &mut Reply, operation: Operation) -> Result<()> {
    let query = Query::parse(db, args, operation, Output::Reply)?;
    let mut members = query.members();
    // Adding zero makes -0 equal to 0.
    members.sort_unstable_by(|a, b| (a.1 + 0.0).total_cmp(&(b.1 + 0.0)).then_with(|| a.0.cmp(&b.0)));
    reply_scored(out, members.into_iter(), query.with_scores);
    Ok(())
}

pub fn store(db: &mut Db, args: &mut Args, out: &mut Reply, operation: Operation) -> Result<()> {
    let target = args.key()?;
    let query = Query::parse(db, args, operation, Output::Store)?;
    let (members, has_named_count) = (query.members(), query.has_named_count);
    let result = SortedSet::from_pairs(&members, db.config().packing().sorted_set);
    out.count(result.len());
    db.store(target, result, Events::SORTED_SET, args.command().name);
    if has_named_count {
        db.emit_value(target);
    }
    Ok(())
}

pub fn zintercard(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let query = Query::parse(db, args, Operation::Intersection, Output::Count)?;
    out.count(query.intersection().take(query.limit).count());
    Ok(())
}
