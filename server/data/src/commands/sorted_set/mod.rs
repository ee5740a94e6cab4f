//! Sorted sets: their members, one at a time.

mod add;
mod algebra;
mod pop;
mod range;

pub use add::AddOptions;
use algebra::Operation;
use kiloslot_proto::number::format_double;
use kiloslot_store::{Element, End, SortedSet};
use range::By;

use super::collection::{Members, random_members, remove_members, scan_members, start_entries};
use super::prelude::*;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("zcard", zcard),
    ("zscore", zscore),
    ("zmscore", zmscore),
    ("zrank", |db, args, out| rank(db, args, out, End::Front)),
    ("zrevrank", |db, args, out| rank(db, args, out, End::Back)),
    ("zrandmember", random_members::<SortedSet>),
    ("zscan", scan_members::<SortedSet>),
    ("zadd", |db, args, out| add::zadd(db, args, out, false)),
    ("zincrby", |db, args, out| add::zadd(db, args, out, true)),
    ("zrem", zrem),
    ("zrange", |db, args, out| range::reply(db, args, out, None)),
    ("zrevrange", |db, args, out| range::reply(db, args, out, Some((By::Rank, End::Back)))),
    ("zrangebyscore", |db, args, out| range::reply(db, args, out, Some((By::Score, End::Front)))),
    ("zrevrangebyscore", |db, args, out| range::reply(db, args, out, Some((By::Score, End::Back)))),
    ("zrangebylex", |db, args, out| range::reply(db, args, out, Some((By::Member, End::Front)))),
    ("zrevrangebylex", |db, args, out| range::reply(db, args, out, Some((By::Member, End::Back)))),
    ("zrangestore", range::store),
    ("zcount", |db, args, out| range::count(db, args, out, By::Score)),
    ("zlexcount", |db, args, out| range::count(db, args, out, By::Member)),
    ("zremrangebyrank", |db, args, out| range::remove(db, args, out, By::Rank)),
    ("zremrangebyscore", |db, args, out| range::remove(db, args, out, By::Score)),
    ("zremrangebylex", |db, args, out| range::remove(db, args, out, By::Member)),
    ("zpopmin", |db, args, out| pop::pop(db, args, out, End::Front)),
    ("zpopmax", |db, args, out| pop::pop(db, args, out, End::Back)),
    ("bzpopmin", |db, args, out| pop::blocking_pop(db, args, out, End::Front)),
    ("bzpopmax", |db, args, out| pop::blocking_pop(db, args, out, End::Back)),
    ("zmpop", |db, args, out| pop::multiple_pop(db, args, out, false)),
    ("bzmpop", |db, args, out| pop::multiple_pop(db, args, out, true)),
    ("zinter", |db, args, out| algebra::reply(db, args, out, Operation::Intersection)),
    ("zunion", |db, args, out| algebra::reply(db, args, out, Operation::Union)),
    ("zdiff", |db, args, out| algebra::reply(db, args, out, Operation::Difference)),
    ("zinterstore", |db, args, out| algebra::store(db, args, out, Operation::Intersection)),
    ("zunionstore", |db, args, out| algebra::store(db, args, out, Operation::Union)),
    ("zdiffstore", |db, args, out| algebra::store(db, args, out, Operation::Difference)),
    ("zintercard", algebra::zintercard),
];

type Scored<'a> = (Element<'a>, f64);

impl Members for SortedSet {
    type Value<'a> = f64;

    const WITH_VALUES: Option<&'static str> = Some("WITHSCORES");
    const WITHOUT_VALUES: Option<&'static str> = Some("NOSCORES");

    fn size(&self) -> usize {
        self.len()
    }

    fn entries(&self) -> impl Iterator<Item = Scored<'_>> {
        self.iter()
    }

    fn any(&self) -> Option<Scored<'_>> {
        self.random()
    }

    fn page<'a>(&'a self, cursor: u64, count: usize, visit: impl FnMut(Element<'a>, f64)) -> u64 {
        self.scan(cursor, count, visit)
    }

    fn reply_value(score: f64, out: &mut Reply) {
        out.double(score);
    }

    fn reply_scanned_value(&self, score: f64, out: &mut Reply) {
        // Redis shows a compact set's scores as it stores them, which for a whole one is without an exponent.
        if score.fract() == 0.0 && score.abs() <= (i64::MAX / 2) as f64 && self.encoding() == "listpack" {
            return out.bulk_integer(score as i64);
        }
        out.bulk(format_double(score));
    }
}

fn reply_scored<'a>(out: &mut Reply, members: impl ExactSizeIterator<Item = Scored<'a>>, with_scores: bool) {
    let nested = start_entries(out, members.len(), with_scores);
    for (member, score) in members {
        if nested {
            out.array(2);
        }
        out.bulk(member);
        if with_scores {
            out.double(score);
        }
    }
}

fn zcard(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.count(db.read(args.key()?)?.map_or(0, SortedSet::len));
    Ok(())
}

fn zscore(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let set = db.read::<SortedSet>(args.key()?)?;
    for member in args.rest() {
        match set.and_then(|set| set.score(member)) {
            Some(score) => out.double(score),
            None => out.null(),
        }
    }
    Ok(())
}

fn zmscore(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.array(args.len() - 1);
    zscore(db, args, out)
}

fn rank(db: &mut Db, args: &mut Args, out: &mut Reply, from: End) -> Result<()> {
    let (key, member) = (args.key()?, args.bytes()?);
    if args.len() > 1 {
        return Err(args.wrong_count());
    }
    let with_score = args.flag("WITHSCORE");
    args.finish()?;
    let set = db.read::<SortedSet>(key)?;
    let rank =
        |set: &SortedSet| set.rank(member).map(|rank| if from == End::Front { rank } else { set.len() - 1 - rank });
    match set.and_then(rank) {
        rank if !with_score => out.count_or_null(rank),
        Some(rank) if let Some(score) = set.and_then(|set| set.score(member)) => {
            out.array(2);
            out.count(rank);
            out.double(score);
        }
        _ => out.null_array(),
    }
    Ok(())
}

fn zrem(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let remove = |set: &mut SortedSet, member: &[u8]| set.remove(member).is_some();
    remove_members(db, args, out, (Events::SORTED_SET, "zrem"), remove)
}
