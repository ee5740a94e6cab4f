//! Commands of which each group runs a piece.

use std::ops::Range;

use kiloslot_proto::commands::{Across, Command};
use kiloslot_proto::link::{CURSOR_HASH_BITS, number};
use kiloslot_proto::resp::{Request, write_bulk, write_header};
use kiloslot_proto::topology::GroupId;

use super::fetched::on_no_keys;
use crate::transactions::driver::attempt::{Abort, Attempt};
use crate::transactions::driver::pending::{Merge, Pending, is_error};
use crate::transactions::wire::{Part, Setting, Step};

/// Queues one `name` command for each group, with its keys and the `width - 1` arguments after each. `owners` has each
/// key's.
pub fn split(
    attempt: &mut Attempt,
    setting: Setting,
    name: &[u8],
    request: Request,
    width: usize,
    owners: &[GroupId],
) -> Range<usize> {
    let (first, mut keys) = (attempt.next_step(), Vec::from_iter(owners.iter().copied().zip((1..).step_by(width))));
    keys.sort_unstable();
    for piece in keys.chunk_by(|one, other| one.0 == other.0) {
        let arguments = piece.iter().map(|&(_, at)| request.encoded(at..at + width));
        let mut frame = Vec::with_capacity(32 + arguments.clone().map(<[u8]>::len).sum::<usize>());
        write_header(&mut frame, b'*', 1 + piece.len() * width);
        write_bulk(&mut frame, name);
        arguments.for_each(|encoded| frame.extend_from_slice(encoded));
        attempt.queue(piece[0].0, Step::Command { setting, frame: frame.into(), part: Part::Piece });
    }
    first..attempt.next_step()
}

/// MSETNX.
pub async fn set_if_none(
    attempt: &mut Attempt<'_>,
    setting: Setting,
    request: Request<'_>,
    owners: &[GroupId],
) -> Result<Pending, Abort> {
    let keys = request.args().skip(1).step_by(2);
    let places = Vec::from_iter(keys.map(|key| attempt.queue_piece(key, setting, &[b"EXISTS", key])));
    attempt.flush().await?;
    if places.iter().any(|&place| attempt.outcomes[place].reply == b":1\r\n") {
        return Ok(Pending::of(":0\r\n"));
    }
    split(attempt, setting, b"MSET", request, 2, owners);
    Ok(Pending::of(":1\r\n"))
}

/// MSETEX. Its condition is judged here, and each piece gets its options about the deadline.
pub async fn set_with_options(
    attempt: &mut Attempt<'_>,
    setting: Setting,
    command: &'static Command,
    request: Request<'_>,
) -> Result<Pending, Abort> {
    let keys = Vec::from_iter(command.keys(&request).map(|key| request.arg(key.position)));
    let on_nothing = on_no_keys(attempt, setting, command, request)?;
    if is_error(&on_nothing.reply) {
        return Ok(Pending::Ready(on_nothing));
    }
    let is_condition = |word: &&[u8]| word.eq_ignore_ascii_case(b"NX") || word.eq_ignore_ascii_case(b"XX");
    let (conditions, lifetime): (Vec<_>, Vec<_>) = request.args().skip(2 + 2 * keys.len()).partition(is_condition);
    if let Some(condition) = conditions.first() {
        let places = Vec::from_iter(keys.iter().map(|key| attempt.queue_piece(key, setting, &[b"EXISTS", key])));
        attempt.flush().await?;
        let wanted = if condition.eq_ignore_ascii_case(b"XX") { b":1\r\n" } else { b":0\r\n" };
        if places.iter().any(|&place| attempt.outcomes[place].reply != wanted) {
            return Ok(Pending::of(":0\r\n"));
        }
    }
    let first = attempt.next_step();
    for (index, key) in keys.iter().enumerate() {
        attempt.queue_piece(
            key,
            setting,
            &[&[b"MSETEX", &b"1"[..], key, request.arg(3 + 2 * index)], &lifetime[..]].concat(),
        );
    }
    Ok(Pending::Joined(first..attempt.next_step(), Merge::First))
}

pub fn over_all_groups(
    attempt: &mut Attempt<'_>,
    setting: Setting,
    command: &Command,
    request: Request,
) -> Result<Pending, Abort> {
    let mut groups = attempt.all_groups()?;
    let slot = match command.across {
        Across::AtCursor => Some(number::<u64>(request.arg(1)).map_or(0, |cursor| cursor >> CURSOR_HASH_BITS)),
        Across::AtSlot => Some(number(request.arg(1)).unwrap_or(0)),
        _ => None,
    };
    if let Some(slot) = slot {
        groups = vec![attempt.topology.owner(slot.min(1023) as u16).unwrap_or(attempt.own_group())];
    }
    let first = attempt.next_step();
    for (index, group) in groups.into_iter().enumerate() {
        attempt.queue_command(group, setting, request, if index == 0 { Part::Whole } else { Part::Piece });
    }
    let join = if let Across::Split(join) = command.across { join.into() } else { Merge::First };
    Ok(Pending::Joined(first..attempt.next_step(), join))
}
