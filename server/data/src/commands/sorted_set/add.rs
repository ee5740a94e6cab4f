//! ZADD and ZINCRBY.

use kiloslot_proto::number::parse_double;
use kiloslot_store::SortedSet;

use crate::commands::prelude::*;

#[derive(Clone, Copy, Default)]
pub struct AddOptions {
    pub only_new: bool,
    pub only_existing: bool,
    pub only_greater: bool,
    pub only_less: bool,
    /// The reply counts changed members as well as new ones.
    pub count_changed: bool,
    pub increment: bool,
}

impl AddOptions {
    #[inline]
    fn parse(args: &mut Args, increment: bool) -> Result<Self> {
        let mut options = AddOptions { increment, ..Default::default() };
        // Most calls have a score here, and no score starts with a letter but `inf`.
        while args.peek().and_then(<[u8]>::first).is_some_and(u8::is_ascii_alphabetic) {
            let flags = [
                ("NX", &mut options.only_new),
                ("XX", &mut options.only_existing),
                ("GT", &mut options.only_greater),
                ("LT", &mut options.only_less),
                ("CH", &mut options.count_changed),
                ("INCR", &mut options.increment),
            ];
            let Some((_, flag)) = flags.into_iter().find(|(word, _)| args.flag(word)) else { break };
            *flag = true;
        }
        if args.is_empty() || !args.len().is_multiple_of(2) {
            Err(Error::SYNTAX)
        } else if options.only_new && options.only_existing {
            Err(Error::fixed("ERR XX and NX options at the same time are not compatible"))
        } else if u8::from(options.only_new) + u8::from(options.only_greater) + u8::from(options.only_less) > 1 {
            Err(Error::fixed("ERR GT, LT, and/or NX options at the same time are not compatible"))
        } else if options.increment && args.len() > 2 {
            Err(Error::fixed("ERR INCR option supports a single increment-element pair"))
        } else {
            Ok(options)
        }
    }

    /// A member's next score, if the options let it have one. It is NaN when opposite infinities are added.
    #[inline]
    fn decide(self, old: Option<f64>, given: f64) -> Option<f64> {
        let Some(old) = old else { return (!self.only_existing).then_some(given) };
        let new = if self.increment { old + given } else { given };
        (!(self.only_new || self.only_greater && new <= old || self.only_less && new >= old)).then_some(new)
    }

    /// Adds the members, reports the change and replies.
    #[inline]
    pub fn add<'a>(
        self,
        db: &mut Db,
        key: Key,
        members: impl Iterator<Item = (f64, &'a [u8])>,
        out: &mut Reply,
    ) -> Result<()> {
        let limit = db.config().packing().sorted_set;
        let set = db.write_or_new::<SortedSet>(key)?;
        let (mut added, mut changed, mut decision) = (0, 0, None);
        for (score, member) in members {
            let (old, new) = set.update(member, limit, |old| {
                decision = self.decide(old, score);
                decision.filter(|score| !score.is_nan())
            });
            added += usize::from(new.is_some() && old.is_none());
            changed += usize::from(new.is_some() && old != new);
        }
        match decision {
            _ if !self.increment => out.count(if self.count_changed { changed } else { added }),
            Some(score) if score.is_nan() => return Err(Error::fixed("ERR resulting score is not a number (NaN)")),
            Some(score) => out.double(score),
            None => out.null(),
        }
        if changed > 0 {
            db.changed(key, Events::SORTED_SET, if self.increment { "zincr" } else { "zadd" });
            db.count_as(changed);
        }
        Ok(())
    }
}

#[inline]
pub fn zadd(db: &mut Db, args: &mut Args, out: &mut Reply, increment: bool) -> Result<()> {
    let (key, options) = (args.key()?, AddOptions::parse(args, increment)?);
    let first = (args.double()?, args.bytes()?);
    // One bad score means that nothing is added.
    if !{ *args }.rest().step_by(2).all(|score| parse_double(score).is_some()) {
        return Err(Error::NOT_FLOAT);
    }
    let others = std::iter::from_fn(|| Some((parse_double(args.bytes().ok()?)?, args.bytes().ok()?)));
    options.add(db, key, std::iter::once(first).chain(others), out)
}
