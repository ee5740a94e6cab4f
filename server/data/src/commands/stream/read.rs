//! XREAD and XREADGROUP.

use std::time::Duration;

use kiloslot_proto::resp::OwnedRequest;
use kiloslot_store::Collection;
use kiloslot_store::stream::{Stream, StreamEntry, StreamId};

use super::claim::{Handover, one_more};
use super::{ids, no_group, reply_entries, reply_entry, reply_id_and_fields};
use crate::commands::prelude::*;

/// A client that waited and gave no COUNT gets at most this many entries, as in Redis.
const WOKEN_COUNT: usize = 1000;
/// A client that waits with CLAIM looks at the pending entries this often, and when the next becomes idle enough.
const RECHECK_MS: i64 = 1000;

#[derive(Default)]
struct Query<'a> {
    /// Zero for no limit.
    count: usize,
    /// Whether to wait, and for how long.
    patience: Option<Option<Duration>>,
    /// The group and the consumer.
    reader: Option<[&'a [u8]; 2]>,
    no_acknowledgement: bool,
    /// Pending entries that have been idle for so long are taken before new ones.
    claim_after_ms: Option<i64>,
}

/// Where a stream is read from.
#[derive(Clone, Copy)]
enum Position {
    After(StreamId),
    /// `+`: the newest entry. If there is none, it is like `$`, which stood for this id.
    Last(StreamId),
    /// `>`: after the last entry that the group has read.
    Undelivered,
}

impl<'a> Query<'a> {
    /// Stops after STREAMS.
    fn parse(db: &Db, args: &mut Args<'a>, is_group: bool) -> Result<Self> {
        let only_groups = |option| {
            if is_group {
                return Ok(());
            }
            Err(Error::new(format_args!(
                "The {option} option is only supported by XREADGROUP. You called XREAD instead."
            )))
        };
        let mut query = Query::default();
        while !args.option("STREAMS", 1) {
            if args.option("BLOCK", 1) {
                query.patience = Some(timeout(db, args)?);
            } else if args.option("COUNT", 1) {
                query.count = args.integer()?.max(0) as usize;
            } else if args.option("GROUP", 2) {
                only_groups("GROUP")?;
                query.reader = Some([args.bytes()?, args.bytes()?]);
            } else if args.option("CLAIM", 1) {
                only_groups("CLAIM")?;
                let ms =
                    args.integer().map_err(|_| Error::fixed("ERR min-idle-time is not an integer or out of range"))?;
                let ms = (ms >= 0).then_some(ms).ok_or(Error::fixed("ERR min-idle-time must be a positive integer"));
                query.claim_after_ms = Some(ms?);
            } else if args.flag("NOACK") {
                only_groups("NOACK")?;
                query.no_acknowledgement = true;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        if !args.len().is_multiple_of(2) && query.claim_after_ms.is_some() {
            return Err(Error::fixed(
                "ERR Unbalanced 'xreadgroup' list of streams: for each stream key an ID or '>' must be specified.",
            ));
        } else if !args.len().is_multiple_of(2) {
            return Err(Error::fixed(
                "ERR Unbalanced XREAD list of streams: for each stream key an ID or '$' must be specified.",
            ));
        } else if is_group && query.reader.is_none() {
            return Err(Error::fixed("ERR Missing GROUP option for XREADGROUP"));
        } else if query.count == 0 {
            query.count = if db.caller().woken_by.is_some() { WOKEN_COUNT } else { usize::MAX };
        }
        Ok(query)
    }

    fn position(&self, db: &Db, key: Key, text: &[u8]) -> Result<Position> {
        let stream = db.read::<Stream>(key);
        let Some([group, _]) = self.reader else {
            // A reader that waits goes on waiting while the key holds another type.
            let stream = if db.caller().woken_by.is_some() { stream.ok().flatten() } else { stream? };
            let last_id = stream.map_or(StreamId::MIN, |stream| stream.log.last_id);
            return match text {
                b"$" => Ok(Position::After(last_id)),
                b"+" => Ok(Position::Last(last_id)),
                b">" => Err(Error::fixed(
                    "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
                )),
                _ => ids::exact(text).map(Position::After),
            };
        };
        match (stream.map(|stream| stream.map(|stream| stream.groups.get(group))), db.caller().woken_by) {
            (Ok(Some(Some(_))), _) => {}
            (Ok(Some(None)), Some(_)) => {
                return Err(Error::fixed("NOGROUP the consumer group this client was blocked on no longer exists"));
            }
            (_, Some(_)) => return Err(Error::fixed("UNBLOCKED the stream key no longer exists")),
            (Err(error), None) => return Err(error),
            (Ok(_), None) => {
                let text = ["No such key '", "' or consumer group '", "' in XREADGROUP with GROUP option"];
                return Err(no_group(text, [key.name, group]));
            }
        }
        match text {
            b">" => Ok(Position::Undelivered),
            b"$" => Err(Error::fixed(
                "ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer \
                 by specifying a proper ID, or use the > ID to get new messages. \
                 The $ ID would just return an empty result set.",
            )),
            // Redis keeps `>` as the highest id, so that id means the same.
            _ => {
                ids::exact(text).map(|id| if id == StreamId::MAX { Position::Undelivered } else { Position::After(id) })
            }
        }
    }

    /// Writes a stream's part of the reply, if it has one.
    fn serve(&self, db: &mut Db, key: Key, position: Position, out: &mut Reply) -> Result<bool> {
        let start = out.mark();
        if !out.is_resp3() {
            out.array(2);
        }
        out.bulk(key.name);
        let served = match (self.reader, position) {
            (Some(reader), Position::After(id)) => Handover::run(db, key, reader, |it| self.history(it, id, out))?,
            (Some(reader), Position::Undelivered) => Handover::run(db, key, reader, |it| self.deliver(it, out))?,
            (None, Position::After(id)) if let Ok(Some(stream)) = db.read::<Stream>(key) => {
                let mut entries = stream.log.after(id).take(self.count).peekable();
                entries.peek().is_some().then(|| reply_entries(entries, out)).is_some()
            }
            (None, Position::Last(_)) if let Ok(Some(stream)) = db.read::<Stream>(key) => {
                (!stream.is_empty()).then(|| reply_entries(stream.log.range_back(StreamId::ALL).take(1), out)).is_some()
            }
            _ => false,
        };
        if !served {
            out.truncate(start);
        }
        Ok(served)
    }

    fn deliver(&self, handover: &mut Handover, out: &mut Reply) -> bool {
        let header = out.defer();
        let mut count = self.claim_after_ms.map_or(0, |idle_ms| self.claim(handover, idle_ms, out));
        for entry in handover.log.after(handover.group.last_id).take(self.count - count) {
            if count == 0 {
                handover.see_consumer();
            }
            handover.group.advance(entry.id, handover.log);
            if !self.no_acknowledgement {
                handover.assign(entry.id, handover.now, 1);
            }
            match self.claim_after_ms {
                Some(_) => reply_with_history(&entry, 0, 0, out),
                None => reply_entry(&entry, out),
            }
            count += 1;
        }
        out.close_array(header, count);
        count > 0
    }

    /// Delivers the entries that were released or have been idle for long enough, and counts them.
    fn claim(&self, handover: &mut Handover, idle_ms: i64, out: &mut Reply) -> usize {
        handover.see_consumer();
        // A clone is cheap, and stays as it is while the group changes.
        let (by_age, log, now) = (handover.group.by_age().clone(), handover.log, handover.now);
        let idle = by_age.iter().take_while(|((time, _), _)| *time == 0 || now.saturating_sub(*time) >= idle_ms);
        let mut claimed = 0;
        for (time, entry) in idle.filter_map(|&((time, _), id)| Some((time, log.get(id)?))).take(self.count) {
            let count = handover.group.pending().get(&entry.id).map_or(0, |delivery| delivery.count);
            handover.assign(entry.id, now, one_more(count));
            reply_with_history(&entry, now.saturating_sub(time), count, out);
            claimed += 1;
        }
        claimed
    }

    /// How long it is until a waiting consumer should look for something to claim in this stream.
    fn next_claim(&self, db: &mut Db, key: Key) -> Duration {
        let (now, idle_ms, name) = (db.now(), self.claim_after_ms.unwrap_or(0), self.reader.unwrap_or_default()[0]);
        let group = db.write::<Stream>(key).ok().flatten().and_then(|stream| stream.groups.get_mut(name));
        let not_idle_yet = (now.saturating_sub(idle_ms).saturating_add(1), 0)..=(UnixMs::MAX, u64::MAX);
        let next = group.and_then(|group| group.by_age().range(not_idle_yet).next().map(|((time, _), _)| *time));
        let ms = next.map_or(RECHECK_MS, |time| time.saturating_add(idle_ms).saturating_sub(now));
        Duration::from_millis(ms.clamp(1, RECHECK_MS) as u64)
    }

    /// Delivers again what the consumer holds. Even an empty history is an answer.
    fn history(&self, handover: &mut Handover, after: StreamId, out: &mut Reply) -> bool {
        handover.see_consumer();
        let (group, ids) = (&*handover.group, after.next().unwrap_or(StreamId::MAX)..=StreamId::MAX);
        let held = group.consumers().get(handover.consumer).map(|consumer| group.pending_of(consumer, ids));
        let held: Vec<_> = held.into_iter().flatten().take(self.count).map(|(id, old)| (id, old.count)).collect();
        out.array(held.len());
        for (id, count) in held {
            if let Some(entry) = handover.log.get(id) {
                handover.assign(id, handover.now, one_more(count));
                reply_entry(&entry, out);
            } else {
                out.array(2);
                out.bulk(id.text());
                out.null_array();
            }
        }
        true
    }
}

/// An entry with how long it had been idle, and how often it had been delivered.
fn reply_with_history(entry: &StreamEntry, idle_ms: i64, count: u64, out: &mut Reply) {
    out.array(4);
    reply_id_and_fields(entry, out);
    out.integer(idle_ms);
    out.integer(count as i64);
}

fn timeout(db: &Db, args: &mut Args) -> Result<Option<Duration>> {
    if db.caller().is_script {
        return Err(Error::quoting(
            "",
            args.request().arg(0),
            " command is not allowed with BLOCK option from scripts",
        ));
    }
    args.timeout_ms()
}

pub fn read(db: &mut Db, args: &mut Args, out: &mut Reply, is_group: bool) -> Result<()> {
    let query = Query::parse(db, args, is_group)?;
    let (keys, mut positions) = (args.keys(args.len() / 2)?, Vec::new());
    for (&key, text) in keys.iter().zip(args.rest()) {
        positions.push(db.may_serve(key).then(|| query.position(db, key, text)).transpose()?);
    }
    let (start, header, mut served) = (out.mark(), out.defer(), 0);
    for (&key, position) in keys.iter().zip(&positions) {
        // No error, since what a group has been delivered must reach it. The other streams wait for the next read.
        if db.check_reply_length(out.written_since(start).len()).is_err() {
            break;
        }
        served += usize::from(position.map_or(Ok(false), |position| query.serve(db, key, position, out))?);
    }
    match served {
        0 => out.null_array(),
        _ if out.is_resp3() => out.close_map(header, served),
        _ => out.close_array(header, served),
    }
    if let Some(timeout) = query.patience.filter(|_| served == 0) {
        let recheck = query.claim_after_ms.and_then(|_| keys.iter().map(|&key| query.next_claim(db, key)).min());
        // A consumer is also woken when its stream goes, to be told so.
        let wait = db.block(&keys, (!is_group).then_some(Stream::TYPE_NAME), timeout);
        (wait.retry, wait.recheck) = ((!is_group).then(|| pinned(args, &positions)), recheck);
    }
    Ok(())
}

/// The request with each `$` and `+` made into the id that it stands for now.
fn pinned(args: &Args, positions: &[Option<Position>]) -> OwnedRequest {
    let mut words: Vec<_> = args.request().args().map(<[u8]>::to_vec).collect();
    for (word, position) in words.iter_mut().rev().zip(positions.iter().rev()) {
        if let Some(Position::After(id) | Position::Last(id)) = position {
            *word = id.text().as_ref().to_vec();
        }
    }
    OwnedRequest::from_args(words)
}
