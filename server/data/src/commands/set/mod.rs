//! Sets: their members, one set at a time.

mod algebra;

use kiloslot_store::{Element, Set};

use super::collection::{Members, pop_count, random_members, remove_members, scan_members};
use super::prelude::*;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("scard", scard),
    ("sismember", sismember),
    ("smismember", smismember),
    ("smembers", |db, args, out| db.read(args.key()?).map(|set| reply_members(set, out))),
    ("srandmember", random_members::<Set>),
    ("sscan", scan_members::<Set>),
    ("sadd", sadd),
    ("srem", |db, args, out| remove_members(db, args, out, (Events::SET, "srem"), Set::remove)),
    ("smove", smove),
    ("spop", spop),
    ("sinter", algebra::sinter),
    ("sintercard", algebra::sintercard),
    ("sunion", |db, args, out| algebra::reply(db, args, out, algebra::union)),
    ("sdiff", |db, args, out| algebra::reply(db, args, out, algebra::difference)),
    ("sinterstore", |db, args, out| algebra::store(db, args, out, algebra::intersection, "sinterstore")),
    ("sunionstore", |db, args, out| algebra::store(db, args, out, algebra::union, "sunionstore")),
    ("sdiffstore", |db, args, out| algebra::store(db, args, out, algebra::difference, "sdiffstore")),
];

/// SPOP's effect is logged in commands of at most this many members.
const MEMBERS_PER_EFFECT: usize = 1024;

impl Members for Set {
    type Value<'a> = ();

    const WITH_VALUES: Option<&'static str> = None;

    fn size(&self) -> usize {
        self.len()
    }

    fn entries(&self) -> impl Iterator<Item = (Element<'_>, ())> {
        self.iter().map(|member| (member, ()))
    }

    fn any(&self) -> Option<(Element<'_>, ())> {
        self.random().map(|member| (member, ()))
    }

    fn page<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Element<'a>, ())) -> u64 {
        self.scan(cursor, count, |member| visit(member, ()))
    }

    fn reply_value((): (), _: &mut Reply) {}
}

fn reply_members(set: Option<&Set>, out: &mut Reply) {
    out.set(set.map_or(0, Set::len));
    set.into_iter().flat_map(Set::iter).for_each(|member| out.bulk(member));
}

fn scard(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.count(db.read(args.key()?)?.map_or(0, Set::len));
    Ok(())
}

fn sismember(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let set = db.read::<Set>(args.key()?)?;
    args.rest().for_each(|member| out.count(set.is_some_and(|set| set.contains(member)).into()));
    Ok(())
}

fn smismember(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    out.array(args.len() - 1);
    sismember(db, args, out)
}

fn sadd(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, max_integers) = (args.key()?, db.config().packing().set_integers);
    let set = db.write_or_new::<Set>(key)?;
    let added = args.rest().filter(|member| set.insert(member, max_integers)).count();
    if added > 0 {
        db.changed(key, Events::SET, "sadd");
        db.count_as(added);
    }
    out.count(added);
    Ok(())
}

fn smove(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (source, target, member) = (args.key()?, args.key()?, args.bytes()?);
    let (from, to) = (db.read_no_stats::<Set>(source)?, db.read_no_stats::<Set>(target));
    let found = match from {
        Some(set) => to.map(|_| set.contains(member))?,
        None => false,
    };
    if found && source.name != target.name {
        db.write::<Set>(source)?.map(|set| set.remove(member));
        db.shrunk(source, Events::SET, "srem");
        let max_integers = db.config().packing().set_integers;
        if db.write_or_new::<Set>(target)?.insert(member, max_integers) {
            db.changed(target, Events::SET, "sadd");
        }
    }
    out.count(found.into());
    Ok(())
}

fn spop(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, count) = (args.key()?, pop_count(args)?);
    let Some(set) = db.write::<Set>(key)?.filter(|_| count != Some(0)) else {
        if count.is_some() {
            out.set(0)
        } else {
            out.null()
        }
        return Ok(());
    };
    let len = set.len();
    if count.is_some_and(|count| count >= len) {
        reply_members(Some(set), out);
        db.remove(key);
        db.changed(key, Events::SET, "spop");
        db.count_as(len);
        db.notify(key, Events::GENERIC, "del");
        db.emit(&[b"DEL", key.name]);
        return Ok(());
    }
    let picks = count.map_or_else(|| Vec::from_iter(set.any()), |count| set.sample(count));
    let popped: Vec<_> = picks.into_iter().map(|(member, ())| member.to_vec()).collect();
    if count.is_some() {
        out.set(popped.len());
    }
    for member in &popped {
        set.remove(member);
        out.bulk(member);
    }
    db.shrunk(key, Events::SET, "spop");
    db.count_as(popped.len());
    for members in popped.chunks(MEMBERS_PER_EFFECT) {
        db.emit(&[b"SREM", key.name].into_iter().chain(members.iter().map(Vec::as_slice)).collect::<Vec<_>>());
    }
    Ok(())
}
