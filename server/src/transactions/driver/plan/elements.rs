//! Commands that take a few elements from collections in several groups. Each costs those elements, whatever the size
//! of the collections.

use std::collections::{HashMap, HashSet};

use kiloslot_proto::commands::{Across, Categories, Command, Flags};
use kiloslot_proto::link::number;
use kiloslot_proto::resp::{OwnedRequest, Request};

use super::fetched::on_no_keys;
use crate::transactions::driver::attempt::{Abort, Attempt};
use crate::transactions::driver::pending::{Merge, Pending, bulk_of, head_of, is_error};
use crate::transactions::wire::{Part, Setting};

/// What an attempt has learnt of keys that it holds, so that a hundred pops of one queue ask once.
#[derive(Default)]
pub struct Known {
    /// By database, key, and whether it was asked of as a list. `None` for a key of another type.
    lengths: HashMap<(usize, Vec<u8>, bool), Option<i64>>,
    /// The databases and streams that have a consumer group, with its name.
    groups: HashSet<(usize, Vec<u8>, Vec<u8>)>,
}

impl Known {
    pub fn forget(&mut self) {
        self.lengths.clear();
        self.groups.clear();
    }
}

/// A pop or a stream read, with only the key of this index left.
pub fn narrowed(command: &Command, request: Request, index: usize) -> OwnedRequest {
    let positions = Vec::from_iter(command.keys(&request).map(|key| key.position));
    let (first, count) = (positions.first().copied().unwrap_or(request.len()), positions.len());
    let dropped = if command.across == Across::ReadStreams { 2 * count } else { count };
    let is_kept = |at: usize| !(first..first + dropped).contains(&at) || (at - first) % count == index;
    let is_key_count = |at: usize| command.key_count_position() == Some(at);
    let args = request.args().enumerate().filter(|&(at, _)| is_kept(at));
    OwnedRequest::from_args(Vec::from_iter(args.map(|(at, arg)| if is_key_count(at) { b"1" } else { arg })))
}

fn keys_of<'a>(command: &Command, request: Request<'a>) -> Vec<&'a [u8]> {
    command.keys(&request).map(|key| request.arg(key.position)).collect()
}

/// BLPOP, ZMPOP and their like are decided by the first key that exists, whatever its type.
pub async fn pop_first(
    attempt: &mut Attempt<'_>,
    known: &mut Known,
    setting: Setting,
    command: &'static Command,
    request: Request<'_>,
) -> Result<Pending, Abort> {
    let on_nothing = on_no_keys(attempt, setting, command, request)?;
    if is_error(&on_nothing.reply) {
        return Ok(Pending::Ready(on_nothing));
    }
    let is_list = command.categories.contains(Categories::LIST);
    let keys = Vec::from_iter(keys_of(command, request).into_iter().map(|key| (setting.db, key.to_vec(), is_list)));
    let unknown = keys.iter().filter(|key| !known.lengths.contains_key(*key));
    let question: &[u8] = if is_list { b"LLEN" } else { b"ZCARD" };
    let asked = Vec::from_iter(unknown.map(|key| (key, attempt.queue_piece(&key.1, setting, &[question, &key.1]))));
    if !asked.is_empty() {
        attempt.flush().await?;
    }
    for (key, place) in asked {
        known.lengths.insert(key.clone(), head_of(&attempt.outcomes[place].reply).map(|(length, _)| length));
    }
    let Some(index) = keys.iter().position(|key| known.lengths[key] != Some(0)) else {
        return Ok(Pending::Ready(on_nothing));
    };
    let key = &keys[index];
    known.lengths.remove(&(key.0, key.1.clone(), !is_list));
    match known.lengths.get_mut(key) {
        Some(Some(length)) if command.key_count_position().is_none() => *length -= 1,
        _ => _ = known.lengths.remove(key),
    }
    attempt.writes = true;
    let (owner, pop) = (attempt.owner(&key.1), narrowed(command, request, index));
    Ok(Pending::at(attempt.queue_command(owner, setting, pop.request(), Part::Piece)))
}

/// LMOVE and its like.
pub async fn move_element(
    attempt: &mut Attempt<'_>,
    setting: Setting,
    command: &'static Command,
    request: Request<'_>,
) -> Result<Pending, Abort> {
    let on_nothing = on_no_keys(attempt, setting, command, request)?;
    if is_error(&on_nothing.reply) {
        return Ok(Pending::Ready(on_nothing));
    }
    let (source, target, names_ends) =
        (request.arg(1), request.arg(2), command.across == Across::MoveElement { names_ends: true });
    let (from_left, to_left) = (names_ends && request.arg_is(3, "left"), !names_ends || request.arg_is(4, "left"));
    let end = attempt.queue_piece(source, setting, &[b"LINDEX", source, if from_left { b"0" } else { b"-1" }]);
    let target_check = attempt.queue_piece(target, setting, &[b"LLEN", target]);
    attempt.flush().await?;
    let [end, target_check] = [end, target_check].map(|place| attempt.take_outcome(place));
    let Some(element) = bulk_of(&end.reply) else {
        return Ok(Pending::Ready(if is_error(&end.reply) { end } else { on_nothing }));
    };
    if is_error(&target_check.reply) {
        return Ok(Pending::Ready(target_check));
    }
    attempt.queue_piece(target, setting, &[if to_left { b"LPUSH" } else { b"RPUSH" }, target, element]);
    attempt.queue_piece(source, setting, &[if from_left { b"LPOP" } else { b"RPOP" }, source]);
    Ok(Pending::Ready(end))
}

/// SMOVE.
pub async fn move_member(attempt: &mut Attempt<'_>, setting: Setting, request: Request<'_>) -> Result<Pending, Abort> {
    let (source, target, member) = (request.arg(1), request.arg(2), request.arg(3));
    let places = [
        attempt.queue_piece(source, setting, &[b"SCARD", source]),
        attempt.queue_piece(target, setting, &[b"SCARD", target]),
        attempt.queue_piece(source, setting, &[b"SISMEMBER", source, member]),
    ];
    attempt.flush().await?;
    let [source_size, target_size, is_member] = places.map(|place| attempt.take_outcome(place));
    if source_size.reply != b":0\r\n" && is_error(&target_size.reply) {
        return Ok(Pending::Ready(target_size));
    } else if is_member.reply == b":1\r\n" {
        attempt.queue_piece(source, setting, &[b"SREM", source, member]);
        attempt.queue_piece(target, setting, &[b"SADD", target, member]);
    }
    Ok(Pending::Ready(is_member))
}

/// XREAD and XREADGROUP, a stream at a time.
pub async fn read_streams(
    attempt: &mut Attempt<'_>,
    known: &mut Known,
    setting: Setting,
    command: &Command,
    request: Request<'_>,
) -> Result<Pending, Abort> {
    let keys = keys_of(command, request);
    let mut indexes = 0..keys.len();
    if command.is(Flags::WRITE) {
        attempt.writes = true;
        indexes = first_faulty_stream(attempt, known, setting, request, &keys).await?.map_or(indexes, |it| it..it + 1);
    }
    let first = attempt.next_step();
    for index in indexes {
        let (owner, read) = (attempt.owner(keys[index]), narrowed(command, request, index));
        attempt.queue_command(owner, setting, read.request(), Part::Piece);
    }
    Ok(Pending::Joined(first..attempt.next_step(), Merge::Streams(request.into())))
}

/// XREADGROUP delivers from no stream if it fails on any: by a missing group, or by its id.
async fn first_faulty_stream(
    attempt: &mut Attempt<'_>,
    known: &mut Known,
    setting: Setting,
    request: Request<'_>,
    keys: &[&[u8]],
) -> Result<Option<usize>, Abort> {
    let options = 1..request.len() - 2 * keys.len();
    let group = options.into_iter().find(|&at| request.arg_is(at, "group")).and_then(|at| request.get(at + 1));
    let group = group.unwrap_or_default();
    let fact = |key: &[u8]| (setting.db, key.to_vec(), group.to_vec());
    let unknown = keys.iter().copied().filter(|key| !known.groups.contains(&fact(key)));
    let check = |key| (key, attempt.queue_piece(key, setting, &[b"XPENDING", key, group, b"-", b"+", b"0"]));
    let asked = Vec::from_iter(unknown.map(check));
    if !asked.is_empty() {
        attempt.flush().await?;
    }
    let sound = asked.into_iter().filter(|&(_, place)| !is_error(&attempt.outcomes[place].reply));
    known.groups.extend(sound.map(|(key, _)| fact(key)));
    let is_id = |id: &[u8]| id == b">" || id.splitn(2, |&byte| byte == b'-').all(|part| number::<u64>(part).is_some());
    let ids = request.skip(request.len() - keys.len()).args();
    Ok(keys.iter().zip(ids).position(|(key, id)| !known.groups.contains(&fact(key)) || !is_id(id)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn narrowing_keeps_one_key_and_all_options() {
        for (line, index, expected) in [
            ("BLPOP a b c 5", 1, "BLPOP b 5"),
            ("LMPOP 3 a b c LEFT COUNT 2", 2, "LMPOP 1 c LEFT COUNT 2"),
            ("BZMPOP 0.5 2 a b MIN", 0, "BZMPOP 0.5 1 a MIN"),
            ("XREAD COUNT 2 STREAMS a b 1-1 $", 1, "XREAD COUNT 2 STREAMS b $"),
        ] {
            let [request, expected] =
                [line, expected].map(|line| OwnedRequest::from_args(Vec::from_iter(line.split(' '))));
            let command = kiloslot_proto::commands::resolve(&request.request()).unwrap();
            assert_eq!(narrowed(command, request.request(), index), expected);
        }
    }
}
