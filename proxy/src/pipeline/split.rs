//! Requests whose keys lie in several groups: a part goes to each, and the replies are joined.

use std::ops::Range;

use kiloslot_proto::commands::{Command, id};
use kiloslot_proto::resp::{ReplyScanner, Request, write_header};

use super::OpId;
use crate::config::CrossGroupWrites;
use crate::link::{LinkId, Unready};
use crate::routes::Routes;
use crate::worker::{Micros, Worker};

const KEPT_SPREADS: usize = 1024;
const KEPT_KEYS: usize = 256;
const KEPT_BYTES: usize = 16 * 1024;

/// How the parts' replies become one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Join {
    /// MGET.
    Values,
    /// EXISTS and TOUCH.
    Count,
    /// A scattered DEL or UNLINK.
    Deleted,
    /// A scattered MSET.
    Stored,
}

impl Join {
    pub fn of(command: &Command, request: &Request, writes: CrossGroupWrites) -> Option<Self> {
        const MGET: usize = id("mget");
        const EXISTS: usize = id("exists");
        const TOUCH: usize = id("touch");
        const DEL: usize = id("del");
        const UNLINK: usize = id("unlink");
        const MSET: usize = id("mset");
        match (command.id, writes) {
            (MGET, _) => Some(Self::Values),
            (EXISTS | TOUCH, _) => Some(Self::Count),
            (DEL | UNLINK, CrossGroupWrites::Scatter) => Some(Self::Deleted),
            (MSET, CrossGroupWrites::Scatter) if request.len() % 2 == 1 => Some(Self::Stored),
            _ => None,
        }
    }

    pub fn is_read(self) -> bool {
        matches!(self, Self::Values | Self::Count)
    }
}

/// Where a request's keys are, and what has come back for them.
#[derive(Default)]
pub struct Spread {
    /// `None` if the request travels whole.
    pub join: Option<Join>,
    keys: Vec<Key>,
    parts: Vec<Part>,
    pub unanswered: usize,
    pub sent_at: Micros,
    pub was_refused: bool,
    /// The age of the youngest stamp that a part reported.
    pub youngest: Option<Micros>,
    pub error: Option<Vec<u8>>,
    values: Vec<u8>,
    count: usize,
}

#[derive(Clone, Copy)]
struct Key {
    slot: u16,
    /// An index into `parts`, or `DONE` once its part has run.
    part: u16,
}

const DONE: u16 = u16::MAX;

struct Part {
    owner: usize,
    link: LinkId,
    keys: usize,
    has_run: bool,
    /// Where in `values` its elements are.
    values: Range<usize>,
}

impl Spread {
    pub fn set_keys(&mut self, slots: impl Iterator<Item = u16>) {
        self.keys.extend(slots.map(|slot| Key { slot, part: 0 }));
    }

    pub fn slots(&self) -> impl Iterator<Item = u16> {
        self.keys.iter().map(|key| key.slot)
    }

    pub fn slots_of_part(&self, part: u16) -> impl Iterator<Item = u16> {
        self.keys.iter().filter(move |key| key.part == part).map(|key| key.slot)
    }

    pub fn is_within_one_group(&self, routes: &Routes) -> bool {
        let mut owners = self.slots().map(|slot| routes.owner(slot));
        owners.next().is_none_or(|first| owners.all(|owner| owner == first))
    }

    /// Whether some part of a scattered write has run.
    pub fn has_written(&self) -> bool {
        let has_run = self.parts.iter().any(|part| part.has_run) || self.keys.iter().any(|key| key.part == DONE);
        has_run && self.join.is_some_and(|join| !join.is_read())
    }

    /// Forgets what a read has got so far.
    pub fn rewind(&mut self) {
        self.forget_replies();
        self.keys.iter_mut().for_each(|key| key.part = 0);
    }

    fn forget_replies(&mut self) {
        self.parts.clear();
        self.values.clear();
        (self.youngest, self.error, self.count) = (None, None, 0);
    }

    /// Sorts the keys that have not run yet into parts, one for each owner.
    fn divide(&mut self, routes: &Routes) {
        for key in &mut self.keys {
            if self.parts.get(usize::from(key.part)).is_some_and(|part| part.has_run) {
                key.part = DONE;
            }
        }
        self.parts.clear();
        for key in self.keys.iter_mut().filter(|key| key.part != DONE) {
            let owner = routes.owner(key.slot);
            let index = self.parts.iter().position(|part| part.owner == owner).unwrap_or_else(|| {
                self.parts.push(Part { owner, link: 0, keys: 0, has_run: false, values: 0..0 });
                self.parts.len() - 1
            });
            self.parts[index].keys += 1;
            key.part = index as u16;
        }
        (self.unanswered, self.was_refused) = (self.parts.len(), false);
    }

    pub fn take_reply(&mut self, part: u16, reply: &[u8]) {
        let part = &mut self.parts[usize::from(part)];
        part.has_run = true;
        let line_len = reply.iter().position(|&byte| byte == b'\n').map_or(0, |end| end + 1);
        match (self.join, &reply[..line_len]) {
            (Some(Join::Values), [b'*', ..]) => {
                part.values = self.values.len()..self.values.len() + reply.len() - line_len;
                self.values.extend_from_slice(&reply[line_len..]);
            }
            (Some(Join::Count | Join::Deleted), [b':', digits @ .., _, _]) => {
                self.count += kiloslot_proto::link::number::<usize>(digits).unwrap_or(0);
            }
            (Some(Join::Stored), [b'+', ..]) => {}
            _ => drop(self.error.get_or_insert_with(|| reply.into())),
        }
    }

    /// Writes the reply of the whole request.
    pub fn join_into(&mut self, out: &mut Vec<u8>) {
        match (&self.error, self.join) {
            (Some(error), _) => out.extend_from_slice(error),
            (None, Some(Join::Values)) => {
                out.reserve(self.values.len() + 16);
                write_header(out, b'*', self.keys.len());
                for key in &self.keys {
                    let rest = &mut self.parts[usize::from(key.part)].values;
                    match ReplyScanner::default().scan(&self.values[rest.clone()]) {
                        Ok(Some(len)) => {
                            out.extend_from_slice(&self.values[rest.start..][..len]);
                            rest.start += len;
                        }
                        _ => out.extend_from_slice(b"-ERR a server sent too few values\r\n"),
                    }
                }
            }
            (None, Some(Join::Count | Join::Deleted)) => write_header(out, b':', self.count),
            (None, Some(Join::Stored) | None) => out.extend_from_slice(b"+OK\r\n"),
        }
    }
}

/// Spreads that have been used, kept for their buffers.
#[derive(Default)]
#[expect(clippy::vec_box, reason = "the boxes move in and out of ops")]
pub struct Spreads(Vec<Box<Spread>>);

impl Spreads {
    pub(super) fn take(&mut self) -> Box<Spread> {
        self.0.pop().unwrap_or_default()
    }

    pub(super) fn give_back(&mut self, mut spread: Box<Spread>) {
        if self.0.len() < KEPT_SPREADS && spread.keys.capacity() <= KEPT_KEYS && spread.values.capacity() <= KEPT_BYTES
        {
            spread.forget_replies();
            spread.keys.clear();
            spread.join = None;
            self.0.push(spread);
        }
    }
}

impl Worker {
    pub(super) fn send_parts(&mut self, op_id: OpId, spread: &mut Spread, request: &Request) -> Result<(), Unready> {
        let id = op_id.client();
        spread.divide(&self.routes);
        spread.sent_at = self.now;
        for part in &mut spread.parts {
            part.link = self.shared_link(id, part.owner)?;
        }
        let link_of = |key: &Key| spread.parts.get(usize::from(key.part)).map(|part| part.link);
        for key in &spread.keys {
            if let Some(link) = link_of(key).filter(|&link| self.links[link].refuses(key.slot)) {
                return Err(Unready::Resuming(link));
            }
        }

        let width = if spread.join == Some(Join::Stored) { 2 } else { 1 };
        for part in &spread.parts {
            self.speak_for(id, part.link);
            let out = self.links[part.link].output.tail();
            write_header(out, b'*', 1 + part.keys * width);
            out.extend_from_slice(request.encoded(0..1));
        }
        for (index, key) in spread.keys.iter().enumerate() {
            if let Some(link) = link_of(key) {
                let first = 1 + index * width;
                self.links[link].output.extend(request.encoded(first..first + width));
            }
        }
        for (index, part) in spread.parts.iter().enumerate() {
            self.links[part.link].expect_reply(op_id, index as u16, self.now);
        }
        self.clients[id].pipeline.split_reads += usize::from(spread.join.is_some_and(Join::is_read));
        Ok(())
    }
}
