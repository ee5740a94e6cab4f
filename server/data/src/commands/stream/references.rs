//! Removing entries with regard to the consumer groups that refer to them: XDELEX, XACKDEL, and trims that say how.

use kiloslot_store::stream::{Name, Stream, StreamId, StreamParts, Trim};

use super::ids;
use crate::commands::prelude::*;

const NOT_FOUND: i64 = -1;
const DELETED: i64 = 1;
const STILL_REFERENCED: i64 = 2;

#[derive(Clone, Copy, PartialEq)]
pub enum References {
    /// The entry goes, and stays pending wherever it is.
    Keep,
    /// It is no longer pending in any group.
    Delete,
    /// It stays until every group has read and acknowledged it.
    Respect,
}

impl References {
    /// Takes the next argument if it is the first such option.
    pub fn take(args: &mut Args, given: &mut Option<References>) -> bool {
        let words = [("KEEPREF", Self::Keep), ("DELREF", Self::Delete), ("ACKED", Self::Respect)];
        given.is_none() && args.choice(&words).map(|it| *given = Some(it)).is_ok()
    }
}

/// What has been done to a stream, to be logged as XACK and a deletion.
#[derive(Default)]
pub struct Removal {
    pub removed: Vec<StreamId>,
    acknowledged: Vec<(Name, StreamId)>,
}

impl Removal {
    fn acknowledge(&mut self, stream: &mut StreamParts, group: &Name, id: StreamId) -> bool {
        let was_pending = stream.groups.get_mut(group).is_some_and(|group| group.acknowledge(id));
        self.acknowledged.extend(was_pending.then(|| (group.clone(), id)));
        was_pending
    }

    fn acknowledge_everywhere(&mut self, stream: &mut StreamParts, id: StreamId) {
        let holders = stream.groups.iter().filter(|(_, group)| group.pending().get(&id).is_some());
        Vec::from_iter(holders.map(|(name, _)| name.clone()))
            .iter()
            .for_each(|name| _ = self.acknowledge(stream, name, id));
    }

    fn delete(&mut self, stream: &mut StreamParts, id: StreamId, references: References) -> i64 {
        match references {
            References::Respect if stream.is_referenced(id) => return STILL_REFERENCED,
            References::Delete => self.acknowledge_everywhere(stream, id),
            _ => {}
        }
        let was_there = stream.log.remove(id);
        self.removed.extend(was_there.then_some(id));
        if was_there { DELETED } else { NOT_FOUND }
    }

    /// A trim that looks at each entry.
    pub fn trim(stream: &mut StreamParts, trim: Trim, references: References) -> Removal {
        let removed = stream.log.surplus(trim, |id| references != References::Respect || !stream.is_referenced(id));
        stream.log.trim_entries(&removed);
        let mut removal = Removal::default();
        removed.iter().for_each(|&id| removal.acknowledge_everywhere(stream, id));
        Removal { removed, ..removal }
    }

    fn emit_acknowledgements(&mut self, db: &mut Db, key: Key) {
        self.acknowledged.sort();
        for alike in self.acknowledged.chunk_by(|a, b| a.0 == b.0) {
            ids::emit_with(db, &[b"XACK", key.name, &alike[0].0], &Vec::from_iter(alike.iter().map(|(_, id)| *id)));
        }
    }

    /// Logs a [trim](Removal::trim) that left `len` entries, from `first` on.
    pub fn emit_trim(mut self, db: &mut Db, key: Key, len: usize, first: StreamId) {
        self.emit_acknowledgements(db, key);
        match self.removed.last() {
            None => {}
            Some(&last) if len == 0 || last < first => {
                db.emit(&[b"XTRIM", key.name, b"MAXLEN", itoa::Buffer::new().format(len).as_bytes()]);
            }
            // It has left gaps, and no older command makes those without counting them as deletions.
            Some(last) => match last.next() {
                Some(next) => db.emit(&[b"XTRIM", key.name, b"MINID", next.text().as_ref(), b"ACKED"]),
                None => db.emit(&[b"XTRIM", key.name, b"MAXLEN", b"0", b"ACKED"]),
            },
        }
    }

    fn report_deletions(mut self, db: &mut Db, key: Key) {
        if !self.removed.is_empty() {
            db.changed(key, Events::STREAM, "xdel");
            db.count_as(self.removed.len());
        } else if !self.acknowledged.is_empty() {
            db.amended(key, Events::empty(), "");
        }
        self.emit_acknowledgements(db, key);
        ids::emit_with(db, &[b"XDEL", key.name], &self.removed);
    }
}

/// `[KEEPREF|DELREF|ACKED] IDS numids id...`, in either order.
fn parse<'a>(args: &mut Args<'a>) -> Result<(References, Vec<&'a [u8]>)> {
    let (mut references, mut texts) = (None, None);
    while !args.is_empty() {
        if args.option("IDS", 1) {
            let count = args.integer_or(1..=i64::MAX, Error::fixed("ERR Number of IDs must be a positive integer"))?;
            let too_few = Error::fixed("ERR The `numids` parameter must match the number of arguments");
            texts = Some(ids::texts(args, count, too_few)?);
        } else if !References::take(args, &mut references) {
            return Err(Error::SYNTAX);
        }
    }
    Ok((references.unwrap_or(References::Keep), texts.ok_or(Error::fixed("ERR IDS option is required"))?))
}

/// With a group, only what is pending in it is acknowledged and then deleted.
fn delete(db: &mut Db, key: Key, group: Option<Name>, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (stream, (references, texts)) = (db.write::<Stream>(key)?, parse(args)?);
    out.array(texts.len());
    let Some(stream) = stream.filter(|stream| group.as_ref().is_none_or(|name| stream.groups.get(name).is_some()))
    else {
        texts.iter().for_each(|_| out.integer(NOT_FOUND));
        return Ok(());
    };
    let mut removal = Removal::default();
    for id in texts.into_iter().map(ids::exact).collect::<Result<Vec<_>>>()? {
        out.integer(match &group {
            None => removal.delete(stream, id, references),
            Some(name) if removal.acknowledge(stream, name, id) => removal.delete(stream, id, references).max(DELETED),
            Some(_) => NOT_FOUND,
        });
    }
    removal.report_deletions(db, key);
    Ok(())
}

pub fn xdelex(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    delete(db, args.key()?, None, args, out)
}

pub fn xackdel(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    delete(db, args.key()?, Some(args.bytes()?.into()), args, out)
}
