//! Commands about all keys.

use bytes::Bytes;
use kiloslot_proto::link::{self, CURSOR_HASH_BITS};
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::slot::{SLOT_COUNT, SlotSet};

use crate::errand::{Errand, Retries, Target, Terms, value};
use crate::failure::Result;

const DEFAULT_SCAN_COUNT: usize = 10;

pub async fn size(errand: Errand) -> Result<Bytes> {
    let total = errand.call_parts(&errand.request).await?.iter().map(|reply| value::integer(reply)).sum();
    errand.reply(|out| out.integer(total))
}

/// KEYS and SLOTSINFO.
pub async fn concatenated(errand: Errand) -> Result<Bytes> {
    let replies = errand.call_parts(&errand.request).await?;
    let mut elements: Vec<_> = replies.iter().flat_map(|reply| value::elements(reply)).collect();
    if errand.command.name == "slotsinfo" {
        elements.sort_by_key(|slot| value::integer(value::element(slot, 0)));
    }
    errand.reply(|out| {
        out.array(elements.len());
        elements.iter().for_each(|element| out.raw(element));
    })
}

/// Walks the slots in order, one run of adjacent slots with the same owner at a time.
pub async fn scan(errand: Errand) -> Result<Bytes> {
    let args = errand.args();
    let mut words: Vec<Vec<u8>> = args.args().map(Vec::from).collect();
    let count_at = (2..args.len() - 1).step_by(2).rfind(|&at| args.arg_is(at, "count"));
    let wanted = count_at.and_then(|at| link::number(args.arg(at + 1))).unwrap_or(DEFAULT_SCAN_COUNT);
    let slot_at =
        |cursor: u64| u16::try_from(cursor >> CURSOR_HASH_BITS).ok().filter(|&slot| usize::from(slot) < SLOT_COUNT);
    let mut cursor = if args.arg(1).is_empty() { Some(0) } else { link::number::<u64>(args.arg(1)) };
    if cursor.and_then(slot_at).is_none() {
        // No cursor of ours: a server knows what to say to it, and it names no slot.
        return errand.call(Target::Any, &errand.request, Terms::REPEATABLE).await;
    }
    let (mut replies, mut found, mut retries) = (Vec::new(), 0, Retries::default());
    while let Some((position, first)) = cursor.zip(cursor.and_then(slot_at)) {
        let owned = errand.worker().routes.of_slot(first).slots;
        let last = (first..).take_while(|&slot| owned.contains(slot)).last().unwrap_or(first);
        words[1] = position.to_string().into();
        let part = SlotSet::from_range(first..=last);
        let Some(reply) = errand.attempt_part(&part, &OwnedRequest::from_args(&words)).await? else {
            retries.pause(&errand).await?;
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
    errand.reply(|out| {
        out.array(2);
        out.bulk_integer(cursor.filter(|&cursor| slot_at(cursor).is_some()).unwrap_or(0));
        out.array(found);
        replies.iter().flat_map(|reply| value::elements(value::element(reply, 1))).for_each(|key| out.raw(key));
    })
}

pub async fn scan_slot(errand: Errand) -> Result<Bytes> {
    let Some(slot) = parse_integer(errand.args().arg(1)).filter(|slot| (0..SLOT_COUNT as i64).contains(slot)) else {
        return errand.call(Target::Any, &errand.request, Terms::REPEATABLE).await;
    };
    let (part, mut retries) = (SlotSet::from_iter([slot as u16]), Retries::default());
    loop {
        match errand.attempt_part(&part, &errand.request).await? {
            Some(reply) => return Ok(reply),
            None => retries.pause(&errand).await?,
        }
    }
}

/// Picks a group in proportion to its keys, so that each key is about as likely as any other.
pub async fn random_key(errand: Errand) -> Result<Bytes> {
    let sizes = errand.call_parts(&OwnedRequest::from_args(["DBSIZE"])).await?;
    let keys = errand.call_parts(&errand.request).await?;
    // If slots moved between the two rounds the weights are off, which is harmless.
    let weights = sizes.iter().map(|size| value::integer(size).max(1)).chain(std::iter::repeat(1));
    let (mut chosen, mut total) = (None, 0);
    for (key, weight) in keys.into_iter().zip(weights).filter(|(key, _)| !value::is_null(key)) {
        total += weight;
        if fastrand::i64(0..total) < weight {
            chosen = Some(key);
        }
    }
    chosen.map_or_else(|| errand.reply(|out| out.null()), Ok)
}

/// FLUSHALL, FLUSHDB and SWAPDB, which any primary runs as a transaction over all slots.
pub async fn change_all(errand: Errand) -> Result<Bytes> {
    errand.reach(SlotSet::ALL, true)?;
    errand.call(Target::Any, &errand.request, Terms::ONCE).await
}
