//! Ranges of a sorted set. One by score or by member is first turned into ranks, so an offset costs nothing.

use std::ops::{Bound, Range};

use kiloslot_proto::number::{parse_double_leniently, parse_integer};
use kiloslot_store::{End, LexBound, SortedSet};

use super::reply_scored;
use crate::commands::collection::{index_range, mirrored};
use crate::commands::prelude::*;

#[derive(Clone, Copy, PartialEq)]
pub enum By {
    Rank,
    Score,
    Member,
}

#[derive(Clone, Copy)]
enum Span<'a> {
    Ranks(i64, i64),
    Scores(Bound<f64>, Bound<f64>),
    Members(LexBound<'a>, LexBound<'a>),
}

fn score_bound(text: &[u8]) -> Result<Bound<f64>> {
    let bound = match text.strip_prefix(b"(") {
        Some(number) => parse_double_leniently(number).map(Bound::Excluded),
        None => parse_double_leniently(text).map(Bound::Included),
    };
    bound.ok_or(Error::fixed("ERR min or max is not a float"))
}

fn member_bound(text: &[u8]) -> Result<LexBound<'_>> {
    match text {
        [b'-'] | [b'-', 0, ..] => Ok(LexBound::Lowest),
        [b'+'] | [b'+', 0, ..] => Ok(LexBound::Highest),
        [b'[', member @ ..] => Ok(LexBound::Included(member)),
        [b'(', member @ ..] => Ok(LexBound::Excluded(member)),
        _ => Err(Error::fixed("ERR min or max not valid string range item")),
    }
}

impl<'a> Span<'a> {
    fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self> {
        let rank = |text| parse_integer(text).ok_or(Error::NOT_INTEGER);
        Ok(match by {
            By::Rank => Span::Ranks(rank(min)?, rank(max)?),
            By::Score => Span::Scores(score_bound(min)?, score_bound(max)?),
            By::Member => Span::Members(member_bound(min)?, member_bound(max)?),
        })
    }

    fn ranks(self, set: &SortedSet, from: End) -> Range<usize> {
        match self {
            Span::Ranks(start, stop) => index_range(start, stop, set.len()),
            Span::Scores(min, max) => set.ranks_by_score(min, max),
            Span::Members(min, max) => set.walk_by_member(min, max, from),
        }
    }
}

/// What ZRANGE and its older spellings ask for.
struct Query<'a> {
    key: Key<'a>,
    span: Span<'a>,
    from: End,
    offset: i64,
    /// Negative for no limit.
    limit: i64,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// An older spelling has `implied` what ZRANGE takes as options.
    fn parse(args: &mut Args<'a>, implied: Option<(By, End)>, stores: bool) -> Result<Self> {
        let (key, first, second) = (args.key()?, args.bytes()?, args.bytes()?);
        let (mut by, mut from) = implied.unzip();
        let (mut offset, mut limit, mut with_scores) = (0, -1, false);
        while !args.is_empty() {
            if !stores && args.flag("WITHSCORES") {
                with_scores = true;
            } else if args.option("LIMIT", 2) {
                (offset, limit) = (args.integer()?, args.integer()?);
            } else if from.is_none() && args.flag("REV") {
                from = Some(End::Back);
            } else if by.is_none() {
                by = Some(args.choice(&[("BYSCORE", By::Score), ("BYLEX", By::Member)])?);
            } else {
                return Err(Error::SYNTAX);
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(End::Front));
        if limit != -1 && by == By::Rank {
            return Err(Error::fixed(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        } else if with_scores && by == By::Member {
            return Err(Error::fixed("ERR syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        let (min, max) = if from == End::Back && by != By::Rank { (second, first) } else { (first, second) };
        Ok(Query { key, span: Span::parse(by, min, max)?, from, offset, limit, with_scores })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let turned = |ranks| if self.from == End::Back { mirrored(ranks, set.len()) } else { ranks };
        if let Span::Ranks(..) = self.span {
            return turned(self.span.ranks(set, self.from));
        }
        let all = turned(self.span.ranks(set, self.from));
        // A negative offset skips everything.
        let at_most = |count: i64, len: usize| usize::try_from(count).map_or(len, |count| count.min(len));
        let start = all.start + at_most(self.offset, all.len());
        turned(start..start + at_most(self.limit, all.end - start))
    }
}

pub fn reply(db: &mut Db, args: &mut Args, out: &mut Reply, implied: Option<(By, End)>) -> Result<()> {
    let query = Query::parse(args, implied, false)?;
    match (db.read::<SortedSet>(query.key)?.map(|set| set.range(query.ranks(set))), query.from) {
        (Some(members), End::Front) => reply_scored(out, members, query.with_scores),
        (Some(members), End::Back) => reply_scored(out, members.rev(), query.with_scores),
        (None, _) => out.array(0),
    }
    Ok(())
}

pub fn store(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (target, query) = (args.key()?, Query::parse(args, None, true)?);
    let members: Vec<_> = db.read::<SortedSet>(query.key)?.iter().flat_map(|set| set.range(query.ranks(set))).collect();
    let result = SortedSet::from_pairs(&members, db.config().packing().sorted_set);
    out.count(result.len());
    db.store(target, result, Events::SORTED_SET, "zrangestore");
    Ok(())
}

pub fn count(db: &mut Db, args: &mut Args, out: &mut Reply, by: By) -> Result<()> {
    let (key, span) = (args.key()?, Span::parse(by, args.bytes()?, args.bytes()?)?);
    out.count(db.read(key)?.map_or(0, |set| span.ranks(set, End::Front).len()));
    Ok(())
}

pub fn remove(db: &mut Db, args: &mut Args, out: &mut Reply, by: By) -> Result<()> {
    let (key, span) = (args.key()?, Span::parse(by, args.bytes()?, args.bytes()?)?);
    let mut removed = 0;
    if let Some(set) = db.write::<SortedSet>(key)? {
        let ranks = span.ranks(set, End::Front);
        removed = ranks.len();
        set.remove_range(ranks);
    }
    if removed > 0 {
        db.shrunk(key, Events::SORTED_SET, args.command().name);
        db.count_as(removed);
    }
    out.count(removed);
    Ok(())
}
