//! Commands that take a few elements from collections in several groups. Each costs those elements, whatever the size
//! of the collections.

use kiloslot_proto::commands::{Across, Command, Flags};
use kiloslot_proto::link::number;
use kiloslot_proto::resp::{OwnedRequest, Request};

use super::attempt::{Abort, Attempt};
use super::plan::{Merge, Pending, bulk_of, is_error};
use crate::transactions::wire::{Outcome, Part, Setting};

/// A pop or a stream read, with only the key of this index left.
pub(super) fn narrowed(command: &Command, request: Request, index: usize) -> OwnedRequest {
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

impl Attempt<'_> {
    /// BLPOP, ZMPOP and their like are decided by the first key that exists, whatever its type.
    pub(super) async fn pop_first(
        &mut self,
        setting: Setting,
        command: &'static Command,
        request: Request<'_>,
    ) -> Result<Pending, Abort> {
        let on_nothing = self.on_no_keys(setting, command, request)?;
        if is_error(&on_nothing.reply) {
            return Ok(Pending::Ready(on_nothing));
        }
        let keys = keys_of(command, request);
        let index = self.first_existing(setting, &keys).await?.unwrap_or(0);
        self.queue_command(self.owner(keys[index]), setting, narrowed(command, request, index).request(), Part::Piece);
        Ok(Pending::Joined(self.next_step() - 1..self.next_step(), Merge::First))
    }

    /// LMOVE and its like.
    pub(super) async fn move_element(
        &mut self,
        setting: Setting,
        command: &'static Command,
        request: Request<'_>,
    ) -> Result<Pending, Abort> {
        let on_nothing = self.on_no_keys(setting, command, request)?;
        if is_error(&on_nothing.reply) {
            return Ok(Pending::Ready(on_nothing));
        }
        let (source, target, names_ends) =
            (request.arg(1), request.arg(2), command.across == Across::MoveElement { names_ends: true });
        let (from_left, to_left) = (names_ends && request.arg_is(3, "left"), !names_ends || request.arg_is(4, "left"));
        let end = self.queue_piece(source, setting, &[b"LINDEX", source, if from_left { b"0" } else { b"-1" }]);
        let target_check = self.queue_piece(target, setting, &[b"LLEN", target]);
        self.flush().await?;
        let [end, target_check] = [end, target_check].map(|place| std::mem::take(&mut self.outcomes[place]));
        let Some(element) = bulk_of(&end.reply) else {
            return Ok(Pending::Ready(if is_error(&end.reply) { end } else { on_nothing }));
        };
        if is_error(&target_check.reply) {
            return Ok(Pending::Ready(target_check));
        }
        self.queue_piece(target, setting, &[if to_left { b"LPUSH" } else { b"RPUSH" }, target, element]);
        self.queue_piece(source, setting, &[if from_left { b"LPOP" } else { b"RPOP" }, source]);
        Ok(Pending::Ready(end))
    }

    /// SMOVE.
    pub(super) async fn move_member(&mut self, setting: Setting, request: Request<'_>) -> Result<Pending, Abort> {
        let (source, target, member) = (request.arg(1), request.arg(2), request.arg(3));
        let places = [
            self.queue_piece(source, setting, &[b"SCARD", source]),
            self.queue_piece(target, setting, &[b"SCARD", target]),
            self.queue_piece(source, setting, &[b"SISMEMBER", source, member]),
        ];
        self.flush().await?;
        let [source_size, target_size, is_member] = places.map(|place| std::mem::take(&mut self.outcomes[place]));
        if source_size.reply != b":0\r\n" && is_error(&target_size.reply) {
            return Ok(Pending::Ready(target_size));
        } else if is_member.reply == b":1\r\n" {
            self.queue_piece(source, setting, &[b"SREM", source, member]);
            self.queue_piece(target, setting, &[b"SADD", target, member]);
        }
        Ok(Pending::Ready(is_member))
    }

    /// XREAD and XREADGROUP, a stream at a time.
    pub(super) async fn read_streams(
        &mut self,
        setting: Setting,
        command: &Command,
        request: Request<'_>,
    ) -> Result<Pending, Abort> {
        let keys = keys_of(command, request);
        let mut indexes = 0..keys.len();
        if command.is(Flags::WRITE)
            && let Some(faulty) = self.first_faulty_stream(setting, request, &keys).await?
        {
            indexes = faulty..faulty + 1;
        }
        let first = self.next_step();
        for index in indexes {
            self.queue_command(
                self.owner(keys[index]),
                setting,
                narrowed(command, request, index).request(),
                Part::Piece,
            );
        }
        Ok(Pending::Joined(first..self.next_step(), Merge::Streams(request.into())))
    }

    /// XREADGROUP delivers from no stream if it fails on any: by a missing group, or by its id.
    async fn first_faulty_stream(
        &mut self,
        setting: Setting,
        request: Request<'_>,
        keys: &[&[u8]],
    ) -> Result<Option<usize>, Abort> {
        let options = 1..request.len() - 2 * keys.len();
        let group = options.into_iter().find(|&at| request.arg_is(at, "group")).and_then(|at| request.get(at + 1));
        let check = |key| [&b"XPENDING"[..], key, group.unwrap_or_default(), b"-", b"+", b"0"];
        let places = Vec::from_iter(keys.iter().map(|&key| self.queue_piece(key, setting, &check(key))));
        self.flush().await?;
        let is_id =
            |id: &[u8]| id == b">" || id.splitn(2, |&byte| byte == b'-').all(|part| number::<u64>(part).is_some());
        let ids = request.skip(request.len() - keys.len()).args();
        let is_faulty = |(Outcome { reply, .. }, id): (&Outcome, &[u8])| is_error(reply) || !is_id(id);
        Ok(places.iter().map(|&place| &self.outcomes[place]).zip(ids).position(is_faulty))
    }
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
