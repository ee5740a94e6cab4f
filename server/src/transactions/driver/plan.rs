//! How a command becomes steps at the groups, and their outcomes its reply.
//!
//! A command goes to its keys wherever that can be done: whole if they share a group, or else in pieces. Only a command
//! that must see several values at once has them [fetched](super::scratch).

use std::collections::BTreeMap;
use std::ops::Range;

use kiloslot_proto::commands::{self, Across, Command, Flags, Touches};
use kiloslot_proto::link::{CURSOR_HASH_BITS, number};
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::{OwnedRequest, Request, write_command, write_header};
use kiloslot_proto::topology::GroupId;

use super::attempt::{Abort, Attempt};
use crate::transactions::wire::{Outcome, Part, Setting, Step, Waiting};

/// A command's reply, or how to make it once its steps have run.
pub(super) enum Pending {
    Ready(Outcome),
    Joined(Range<usize>, Merge),
}

/// An error among the replies is the reply.
pub(super) enum Merge {
    First,
    Sum,
    /// The elements of arrays, in one array.
    Concatenate,
    /// Any reply that is not null.
    Any,
    /// The streams that have entries. With none, the request waits with its ids as they stand now.
    Streams(OwnedRequest),
}

impl From<commands::Join> for Merge {
    fn from(join: commands::Join) -> Self {
        match join {
            commands::Join::First => Merge::First,
            commands::Join::Sum => Merge::Sum,
            commands::Join::ByKey | commands::Join::Concatenate => Merge::Concatenate,
            commands::Join::Any => Merge::Any,
        }
    }
}

impl Pending {
    pub fn of(reply: impl Into<Vec<u8>>) -> Self {
        Pending::Ready(Outcome { reply: reply.into().into(), ..Outcome::default() })
    }
}

/// The number in a reply's first line, and what follows that line.
pub(super) fn head_of(reply: &[u8]) -> Option<(i64, &[u8])> {
    let end = reply.iter().position(|&byte| byte == b'\r')?;
    Some((parse_integer(reply.get(1..end)?)?, reply.get(end + 2..)?))
}

pub(super) fn bulk_of(reply: &[u8]) -> Option<&[u8]> {
    let (len, rest) = head_of(reply).filter(|_| reply.starts_with(b"$"))?;
    rest.get(..usize::try_from(len).ok()?)
}

pub(super) fn is_error(reply: &[u8]) -> bool {
    reply.starts_with(b"-")
}

fn is_null(reply: &[u8]) -> bool {
    matches!(reply, b"_\r\n" | b"$-1\r\n" | b"*-1\r\n")
}

impl Attempt<'_> {
    pub(super) fn queue_command(&mut self, group: GroupId, setting: Setting, request: Request, part: Part) {
        let mut frame = Vec::with_capacity(request.frame().len());
        request.write_to(&mut frame);
        self.queue(group, Step::Command { setting, frame: frame.into(), part });
    }

    /// Queues a piece of a command at the owner of `key`, and gives the place of its outcome.
    pub(super) fn queue_piece(&mut self, key: &[u8], setting: Setting, args: &[&[u8]]) -> usize {
        let mut frame = Vec::new();
        write_command(&mut frame, args);
        self.queue(self.owner(key), Step::Command { setting, frame: frame.into(), part: Part::Piece });
        self.next_step() - 1
    }

    /// Queues the command's last steps, after running those that they depend on.
    pub(super) async fn execute(
        &mut self,
        setting: &mut Setting,
        command: &'static Command,
        request: Request<'_>,
    ) -> Result<Pending, Abort> {
        if command.is_script() {
            return Box::pin(self.run_script(*setting, command, request)).await;
        }
        self.writes |= command.is(Flags::WRITE | Flags::MAY_REPLICATE);
        let keys = Vec::from_iter(command.keys(&request).map(|key| request.arg(key.position)));
        let group = keys.first().map_or(self.home(), |key| self.owner(key));
        let has_patterns =
            |request: Request| (2..request.len()).any(|at| request.arg_is(at, "by") || request.arg_is(at, "get"));
        let is_local = match command.touches {
            Touches::NamedKeys => keys.iter().all(|key| self.owner(key) == group),
            Touches::AnyKey => keys.iter().all(|key| self.owner(key) == group) && !has_patterns(request),
            Touches::WholeKeyspace => return self.over_all_groups(*setting, command, request),
        };
        if is_local {
            self.queue_command(group, *setting, request, Part::Whole);
            setting.db = command.selected_database(&request, self.work.config.databases).unwrap_or(setting.db);
            return Ok(Pending::Joined(self.next_step() - 1..self.next_step(), Merge::First));
        }
        self.queue_command(group, *setting, request, Part::Shown);
        let setting = *setting;
        match command.across {
            Across::Split(_) | Across::SetIfNone if !(request.len() - 1).is_multiple_of(command.key_step()) => {
                Ok(Pending::of(format!("-{}\r\n", command.arity_error())))
            }
            Across::Split(commands::Join::ByKey) => {
                let first = self.next_step();
                keys.iter().for_each(|key| _ = self.queue_piece(key, setting, &[request.arg(0), key]));
                Ok(Pending::Joined(first..self.next_step(), Merge::Concatenate))
            }
            Across::Split(join) => {
                Ok(Pending::Joined(self.split(setting, request.arg(0), request, command.key_step()), join.into()))
            }
            Across::SetIfNone => self.set_if_none(setting, request, &keys).await,
            Across::SetWithOptions => self.set_with_options(setting, command, request, &keys).await,
            Across::MoveElement { .. } => self.move_element(setting, command, request).await,
            Across::MoveMember => self.move_member(setting, request).await,
            Across::ReadStreams => self.read_streams(setting, command, request).await,
            Across::PopFirst => self.pop_first(setting, command, request).await,
            Across::Fetch | Across::AtCursor | Across::AtSlot => self.on_fetched_keys(setting, command, request).await,
        }
    }
    /// Queues one `name` command for each group, with its keys and the `width - 1` arguments after each.
    fn split(&mut self, setting: Setting, name: &[u8], request: Request, width: usize) -> Range<usize> {
        let mut pieces = BTreeMap::<GroupId, Vec<&[u8]>>::new();
        for at in (1..request.len()).step_by(width) {
            pieces
                .entry(self.owner(request.arg(at)))
                .or_insert_with(|| vec![name])
                .extend(request.skip(at).args().take(width));
        }
        let first = self.next_step();
        pieces.into_values().for_each(|args| _ = self.queue_piece(args[1], setting, &args));
        first..self.next_step()
    }

    async fn set_if_none(&mut self, setting: Setting, request: Request<'_>, keys: &[&[u8]]) -> Result<Pending, Abort> {
        if self.first_existing(setting, keys).await?.is_some() {
            return Ok(Pending::of(":0\r\n"));
        }
        self.split(setting, b"MSET", request, 2);
        Ok(Pending::of(":1\r\n"))
    }

    /// MSETEX. Its condition is judged here, and each piece gets its options about the deadline.
    async fn set_with_options(
        &mut self,
        setting: Setting,
        command: &'static Command,
        request: Request<'_>,
        keys: &[&[u8]],
    ) -> Result<Pending, Abort> {
        let on_nothing = self.on_no_keys(setting, command, request)?;
        if is_error(&on_nothing.reply) {
            return Ok(Pending::Ready(on_nothing));
        }
        let is_condition = |word: &&[u8]| word.eq_ignore_ascii_case(b"NX") || word.eq_ignore_ascii_case(b"XX");
        let (conditions, lifetime): (Vec<_>, Vec<_>) = request.args().skip(2 + 2 * keys.len()).partition(is_condition);
        if let Some(condition) = conditions.first() {
            let places = Vec::from_iter(keys.iter().map(|key| self.queue_piece(key, setting, &[b"EXISTS", key])));
            self.flush().await?;
            let wanted = if condition.eq_ignore_ascii_case(b"XX") { b":1\r\n" } else { b":0\r\n" };
            if places.iter().any(|&place| self.outcomes[place].reply != wanted) {
                return Ok(Pending::of(":0\r\n"));
            }
        }
        let first = self.next_step();
        for (index, key) in keys.iter().enumerate() {
            self.queue_piece(
                key,
                setting,
                &[&[b"MSETEX", &b"1"[..], key, request.arg(3 + 2 * index)], &lifetime[..]].concat(),
            );
        }
        Ok(Pending::Joined(first..self.next_step(), Merge::First))
    }

    /// The index of the first of these keys that exists.
    pub(super) async fn first_existing(&mut self, setting: Setting, keys: &[&[u8]]) -> Result<Option<usize>, Abort> {
        let places = Vec::from_iter(keys.iter().map(|key| self.queue_piece(key, setting, &[b"EXISTS", key])));
        self.flush().await?;
        Ok(places.iter().position(|&place| self.outcomes[place].reply == b":1\r\n"))
    }

    fn over_all_groups(&mut self, setting: Setting, command: &Command, request: Request) -> Result<Pending, Abort> {
        let mut groups = self.all_groups()?;
        let slot = match command.across {
            Across::AtCursor => Some(number::<u64>(request.arg(1)).map_or(0, |cursor| cursor >> CURSOR_HASH_BITS)),
            Across::AtSlot => Some(number(request.arg(1)).unwrap_or(0)),
            _ => None,
        };
        if let Some(slot) = slot {
            groups = vec![self.topology.owner(slot.min(1023) as u16).unwrap_or(self.home())];
        }
        let first = self.next_step();
        for (index, group) in groups.into_iter().enumerate() {
            self.queue_command(group, setting, request, if index == 0 { Part::Whole } else { Part::Piece });
        }
        let join = if let Across::Split(join) = command.across { join.into() } else { Merge::First };
        Ok(Pending::Joined(first..self.next_step(), join))
    }

    /// Appends the reply, once all steps have been sent. Gives what a blocking command would wait for.
    pub(super) fn resolve(&mut self, pending: Pending, out: &mut Vec<u8>) -> Option<Waiting> {
        let (outcomes, join) = match pending {
            Pending::Ready(outcome) => (vec![outcome], Merge::First),
            Pending::Joined(places, join) => (self.outcomes[places].iter_mut().map(std::mem::take).collect(), join),
        };
        let mut replies = outcomes.iter().map(|outcome| outcome.reply.as_slice());
        let found = Vec::from_iter(replies.clone().filter(|reply| !is_null(reply) && !matches!(join, Merge::First)));
        let heads = found.iter().filter_map(|reply| head_of(reply));
        if let Some(error) = replies.find(|reply| is_error(reply)) {
            out.extend_from_slice(error);
        } else if found.is_empty() {
            let first = outcomes.first()?;
            out.extend_from_slice(&first.reply);
            return match join {
                Merge::Streams(request) => super::blocked::pin_ids(request.request(), &outcomes),
                _ => first.wait.clone(),
            };
        } else if matches!(join, Merge::Any) {
            out.extend_from_slice(found[fastrand::usize(..found.len())]);
        } else {
            write_header(out, found[0][0], heads.clone().map(|(count, _)| count as usize).sum());
            heads.for_each(|(_, elements)| out.extend_from_slice(elements));
        }
        None
    }
}
