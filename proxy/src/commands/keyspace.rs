//! Commands about keys that no one group has.

use bytes::Bytes;
use kiloslot_proto::commands::Flags;
use kiloslot_proto::link::{self, CURSOR_HASH_BITS};
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::slot::{SLOT_COUNT, SlotSet};

use crate::failure::Result;
use crate::routes::Target;
use crate::tasks::{Backoff, CallOptions, Task};
use crate::value;

const DEFAULT_SCAN_COUNT: usize = 10;

pub async fn size(task: &Task) -> Result<Bytes> {
    let total = task.call_parts(&task.request).await?.iter().map(|reply| value::integer(reply)).sum();
    task.reply(|out| out.integer(total))
}

pub async fn keys(task: &Task) -> Result<Bytes> {
    let replies = task.call_parts(&task.request).await?;
    task.reply(|out| value::write_array(&Vec::from_iter(replies.iter().flat_map(|reply| value::elements(reply))), out))
}

/// SLOTSINFO.
pub async fn slots(task: Task) -> Result<Bytes> {
    let replies = task.call_parts(&task.request).await?;
    let mut slots: Vec<_> = replies.iter().flat_map(|reply| value::elements(reply)).collect();
    slots.sort_by_key(|slot| value::integer(value::element(slot, 0)));
    task.reply(|out| value::write_array(&slots, out))
}
/// Walks the slots in order, one run of adjacent slots with the same owner at a time.
pub async fn scan(task: &Task) -> Result<Bytes> {
    let args = task.args();
    let mut words: Vec<Vec<u8>> = args.args().map(Vec::from).collect();
    let count_at = (2..args.len() - 1).step_by(2).rfind(|&at| args.arg_is(at, "count"));
    let wanted = count_at.and_then(|at| link::number(args.arg(at + 1))).unwrap_or(DEFAULT_SCAN_COUNT);
    let slot_at =
        |cursor: u64| u16::try_from(cursor >> CURSOR_HASH_BITS).ok().filter(|&slot| usize::from(slot) < SLOT_COUNT);
    let mut cursor = if args.arg(1).is_empty() { Some(0) } else { link::number::<u64>(args.arg(1)) };
    if cursor.and_then(slot_at).is_none() {
        // No cursor of ours: a server knows what to say to it, and it names no slot.
        return task.call(Target::Any, &task.request, CallOptions::REPEATABLE).await;
    }
    let (mut replies, mut found, mut backoff) = (Vec::new(), 0, Backoff::default());
    while let Some((position, first)) = cursor.zip(cursor.and_then(slot_at)) {
        let owned = task.routes().of_slot(first).slots;
        let last = (first..).take_while(|&slot| owned.contains(slot)).last().unwrap_or(first);
        words[1] = position.to_string().into();
        let part = SlotSet::from_range(first..=last);
        let Some(reply) = task.attempt_part(&part, &OwnedRequest::from_args(&words)).await? else {
            backoff.wait(task).await?;
            continue;
        };
        let next = value::integer(value::element(&reply, 0)) as u64;
        let is_within_run = next != 0 && slot_at(next).is_some_and(|slot| slot <= last);
        cursor = Some(if is_within_run { next } else { u64::from(last + 1) << CURSOR_HASH_BITS });
        found += value::elements(value::element(&reply, 1)).count();
        replies.push(reply);
        if is_within_run || found >= wanted {
            break;
        }
    }
    task.reply(|out| {
        out.array(2);
        out.bulk_integer(cursor.filter(|&cursor| slot_at(cursor).is_some()).unwrap_or(0));
        out.array(found);
        replies.iter().flat_map(|reply| value::elements(value::element(reply, 1))).for_each(|key| out.raw(key));
    })
}

pub async fn scan_slot(task: Task) -> Result<Bytes> {
    let Some(slot) = parse_integer(task.args().arg(1)).filter(|slot| (0..SLOT_COUNT as i64).contains(slot)) else {
        return task.call(Target::Any, &task.request, CallOptions::REPEATABLE).await;
    };
    let (part, mut backoff) = (SlotSet::from_iter([slot as u16]), Backoff::default());
    loop {
        match task.attempt_part(&part, &task.request).await? {
            Some(reply) => return Ok(reply),
            None => backoff.wait(&task).await?,
        }
    }
}

/// Picks a group in proportion to its keys, so that each key is about as likely as any other.
pub async fn random_key(task: Task) -> Result<Bytes> {
    let sizes = task.call_parts(&OwnedRequest::from_args(["DBSIZE"])).await?;
    let keys = task.call_parts(&task.request).await?;
    // If slots moved between the two rounds the weights are off, which is harmless.
    let weights = sizes.iter().map(|size| value::integer(size).max(1)).chain(std::iter::repeat(1));
    let (mut chosen, mut total) = (None, 0);
    for (key, weight) in keys.into_iter().zip(weights).filter(|(key, _)| !value::is_null(key)) {
        total += weight;
        if fastrand::i64(0..total) < weight {
            chosen = Some(key);
        }
    }
    chosen.map_or_else(|| task.reply(|out| out.null()), Ok)
}

/// FLUSHALL, FLUSHDB and SWAPDB, which any primary runs as a transaction over all slots.
pub async fn change_all(task: Task) -> Result<Bytes> {
    task.home_of(SlotSet::ALL.iter()).await?;
    task.call(Target::Any, &task.request, CallOptions::ONCE).await
}

/// Has the owner of one of its keys run the command, across groups if need be.
pub async fn at_home(task: Task) -> Result<Bytes> {
    let options = CallOptions { repeatable: task.command.is(Flags::READONLY), deadlines: None };
    task.call(task.home().await?, &task.request, options).await
}
