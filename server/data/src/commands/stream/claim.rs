//! Handing entries to consumers: XCLAIM and XAUTOCLAIM, and what they share with XREADGROUP.

use kiloslot_store::stream::{ConsumerGroup, Stream, StreamId, StreamLog, StreamParts};

use super::{ids, no_key_or_group, reply_each, reply_entry};
use crate::commands::prelude::*;

/// XAUTOCLAIM looks at no more than this many pending entries for each that it may claim.
const ATTEMPTS_PER_CLAIM: usize = 10;

/// One consumer's dealings with its group in one command. They depend on the clock, so their outcome is what is logged.
pub struct Handover<'d> {
    pub log: &'d StreamLog,
    pub group: &'d mut ConsumerGroup,
    pub consumer: &'d [u8],
    pub now: UnixMs,
    outcome: Outcome,
}

#[derive(Default)]
struct Outcome {
    is_new_consumer: bool,
    /// Each with its time and count of deliveries.
    assigned: Vec<(StreamId, (UnixMs, u64))>,
    /// Pending entries that were found to be gone from the stream.
    dropped: Vec<StreamId>,
}

impl Handover<'_> {
    /// Runs `work`, then reports and logs what it did to the group.
    pub fn run<R>(
        db: &mut Db,
        key: Key,
        [name, consumer]: [&[u8]; 2],
        work: impl FnOnce(&mut Handover) -> R,
    ) -> Result<R> {
        let (now, missing) = (db.now(), || no_key_or_group(key, name));
        let StreamParts { log, groups, .. } = &mut **db.write::<Stream>(key)?.ok_or_else(missing)?;
        let group = groups.get_mut(name).ok_or_else(missing)?;
        let old_last_id = group.last_id;
        let mut handover = Handover { log, group, consumer, now, outcome: Outcome::default() };
        let result = work(&mut handover);
        let Handover { outcome, group: &mut ConsumerGroup { last_id, entries_read, .. }, .. } = handover;

        if outcome.is_new_consumer {
            db.amended(key, Events::STREAM, "xgroup-createconsumer");
            db.emit(&[b"XGROUP", b"CREATECONSUMER", key.name, name, consumer]);
        }
        let mut emit = |before: &[&[u8]], ids: &mut dyn Iterator<Item = StreamId>, after: &[&[u8]]| {
            db.amended(key, Events::empty(), "");
            let ids: Vec<_> = ids.filter(|_| db.wants_effects()).map(StreamId::text).collect();
            db.emit(&[before, &ids.iter().map(AsRef::as_ref).collect::<Vec<_>>(), after].concat());
        };
        let [mut first_number, mut second_number] = [itoa::Buffer::new(); 2];
        for alike in outcome.assigned.chunk_by(|a, b| a.1 == b.1) {
            let (time, count) = alike[0].1;
            let (time, count) = (first_number.format(time).as_bytes(), second_number.format(count as i64).as_bytes());
            let options: &[&[u8]] = &[b"TIME", time, b"RETRYCOUNT", count, b"FORCE", b"JUSTID"];
            emit(&[b"XCLAIM", key.name, name, consumer, b"0"], &mut alike.iter().map(|&(id, _)| id), options);
        }
        if !outcome.dropped.is_empty() {
            emit(&[b"XACK", key.name, name], &mut outcome.dropped.into_iter(), &[]);
        }
        if last_id != old_last_id {
            let entries_read = first_number.format(entries_read.map_or(-1, |count| (count as i64).max(-1))).as_bytes();
            emit(&[b"XGROUP", b"SETID", key.name, name], &mut [last_id].into_iter(), &[b"ENTRIESREAD", entries_read]);
        }
        Ok(result)
    }

    /// Notes that the consumer is active, and makes it if it is new.
    pub fn see_consumer(&mut self) {
        self.outcome.is_new_consumer |= self.group.see(self.consumer, self.now);
    }

    pub fn assign(&mut self, id: StreamId, time: UnixMs, count: u64) {
        if self.outcome.assigned.is_empty() {
            self.see_consumer();
        }
        self.group.assign(id, self.consumer, time, count);
        self.outcome.assigned.push((id, (time, count)));
    }

    /// An entry that is gone from the stream stops being pending.
    fn claim(&mut self, id: StreamId, claim: &Claim) {
        if self.log.get(id).is_none() {
            self.outcome.dropped.extend(self.group.acknowledge(id).then_some(id));
            return;
        }
        let old_count = match self.group.pending().get(&id) {
            Some(old) if claim.min_idle_ms <= 0 || old.consumer.is_none() => old.count,
            Some(old) if self.now.saturating_sub(old.time) >= claim.min_idle_ms => old.count,
            None if claim.force => 1,
            _ => return,
        };
        let time = claim.time.filter(|time| (0..self.now).contains(time)).unwrap_or(self.now);
        self.assign(id, time, claim.count.unwrap_or(if claim.just_id { old_count } else { one_more(old_count) }));
    }

    fn reply_claimed(&self, claim: &Claim, out: &mut Reply) {
        reply_each(self.outcome.assigned.iter(), out, |&(id, _), out| match claim.just_id {
            false if let Some(entry) = self.log.get(id) => reply_entry(&entry, out),
            _ => out.bulk(id.text()),
        });
    }
}

/// A count of deliveries stays at its highest value, by which XNACK marks an entry as one that can never succeed.
pub fn one_more(count: u64) -> u64 {
    if count == i64::MAX as u64 { count } else { count.wrapping_add(1) }
}

#[derive(Default)]
struct Claim {
    min_idle_ms: i64,
    /// What the delivery's time and count become, in place of now and one more.
    time: Option<UnixMs>,
    count: Option<u64>,
    force: bool,
    just_id: bool,
}

fn integer(args: &mut Args, what: &str) -> Result<i64> {
    let command = args.command().name;
    args.integer().map_err(|_| Error::new(format_args!("Invalid {what} argument for {}", command.to_uppercase())))
}

pub fn xclaim(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, name, consumer) = (args.key()?, args.bytes()?, args.bytes()?);
    let stream = db.read::<Stream>(key)?.filter(|stream| stream.groups.get(name).is_some());
    let log = &stream.ok_or_else(|| no_key_or_group(key, name))?.log;
    let mut claim = Claim { min_idle_ms: integer(args, "min-idle-time")?, ..Default::default() };
    let (mut wanted, mut last_id) = (Vec::new(), StreamId::MIN);
    while let Some(Ok(id)) = args.peek().map(ids::exact) {
        wanted.push(args.bytes().map(|_| id)?);
    }
    while !args.is_empty() {
        if args.flag("FORCE") {
            claim.force = true;
        } else if args.flag("JUSTID") {
            claim.just_id = true;
        } else if args.option("IDLE", 1) {
            claim.time = db.now().checked_sub(integer(args, "IDLE option")?);
        } else if args.option("TIME", 1) {
            claim.time = Some(integer(args, "TIME option")?);
        } else if args.option("RETRYCOUNT", 1) {
            claim.count = integer(args, "RETRYCOUNT option")?.try_into().ok();
        } else if args.option("LASTID", 1) {
            last_id = ids::exact(args.bytes()?)?;
        } else {
            return Err(Error::quoting("Unrecognized XCLAIM option '", args.bytes()?, "'"));
        }
    }
    if !claim.just_id && !wanted.is_sorted_by(|a, b| a < b) {
        // An id may repeat, and its entry is then sent again.
        let mut fields = wanted.iter().filter_map(|&id| log.get(id)).flat_map(|entry| entry.fields());
        fields.try_fold(0, |bytes, (name, value)| {
            let bytes = bytes + name.len() + value.len() + 2 * b"$0\r\n\r\n".len();
            db.check_reply_length(bytes).map(|()| bytes)
        })?;
    }
    Handover::run(db, key, [name, consumer], |handover| {
        handover.group.last_id = handover.group.last_id.max(last_id);
        wanted.into_iter().for_each(|id| handover.claim(id, &claim));
        handover.reply_claimed(&claim, out);
    })
}

pub fn xautoclaim(db: &mut Db, args: &mut Args, out: &mut Reply) -> Result<()> {
    let (key, name, consumer) = (args.key()?, args.bytes()?, args.bytes()?);
    let mut claim = Claim { min_idle_ms: integer(args, "min-idle-time")?, ..Default::default() };
    let (start, mut count) = (ids::start(args.bytes()?)?, 100);
    while !args.is_empty() {
        if args.option("COUNT", 1) {
            count = args.integer_or(1..=i64::MAX / 16, Error::fixed("ERR COUNT must be > 0"))? as usize;
        } else {
            claim.just_id = args.choice(&[("JUSTID", true)])?;
        }
    }
    Handover::run(db, key, [name, consumer], |handover| {
        // A clone is cheap, and stays as it is while the group changes.
        let pending = handover.group.pending().clone();
        let mut candidates = pending.range(start..=StreamId::MAX).map(|&(id, _)| id);
        for id in candidates.by_ref().take(count * ATTEMPTS_PER_CLAIM) {
            handover.claim(id, &claim);
            if handover.outcome.assigned.len() + handover.outcome.dropped.len() == count {
                break;
            }
        }
        out.array(3);
        out.bulk(candidates.next().unwrap_or(StreamId::MIN).text());
        handover.reply_claimed(&claim, out);
        out.bulks(handover.outcome.dropped.iter().map(|id| id.text()));
    })
}
