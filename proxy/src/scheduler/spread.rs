//! The slots of a request with several keys. If they lie in several groups, a part goes to each, and the replies are
//! joined.

use std::ops::Range;

use kiloslot_proto::buffer::OutputQueue;
use kiloslot_proto::commands::Join;
use kiloslot_proto::resp::{ReplyScanner, Request, write_header};

use crate::clock::Micros;
use crate::ids::LinkId;
use crate::links::{Answer, Unready};
use crate::routes::Routes;

const KEPT_SPREADS: usize = 1024;
const KEPT_KEYS: usize = 256;
const KEPT_BYTES: usize = 16 * 1024;

#[derive(Default)]
pub struct Spread {
    /// `None` if the request travels whole.
    join: Option<Join>,
    keys: Vec<Key>,
    parts: Vec<Part>,
    unanswered: usize,
    sent_at: Micros,
    was_refused: bool,
    /// The age of the youngest stamp that a part reported.
    youngest: Option<Micros>,
    error: Option<Vec<u8>>,
    values: Vec<u8>,
    count: usize,
}

#[derive(Clone, Copy)]
struct Key {
    slot: u16,
    /// An index into `parts`, or `DONE` once its part has run.
    part: u16,
    /// The index of the next key of its part.
    next: u32,
}

const DONE: u16 = u16::MAX;

struct Part {
    owner: usize,
    link: LinkId,
    first_key: u32,
    last_key: u32,
    keys: usize,
    has_run: bool,
    /// Where in `values` its elements are.
    values: Range<usize>,
}

impl Spread {
    #[inline]
    pub fn add_key(&mut self, slot: u16) {
        self.keys.push(Key { slot, part: 0, next: 0 });
    }

    #[inline]
    pub fn is_split(&self) -> bool {
        self.join.is_some()
    }

    pub fn split(&mut self, join: Join) {
        self.join = Some(join);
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

    /// Whether some part has run.
    pub fn has_begun(&self) -> bool {
        self.parts.iter().any(|part| part.has_run) || self.keys.iter().any(|key| key.part == DONE)
    }

    /// Forgets what the parts have got so far.
    pub fn rewind(&mut self) {
        self.parts.clear();
        self.values.clear();
        (self.youngest, self.error, self.count) = (None, None, 0);
        self.keys.iter_mut().for_each(|key| key.part = 0);
    }

    /// Sorts the keys that have not run yet into parts, one for each owner, and gives their number. `link_of` gets an
    /// owner's index in the routes.
    pub fn divide(
        &mut self,
        routes: &Routes,
        now: Micros,
        mut link_of: impl FnMut(usize) -> Result<LinkId, Unready>,
    ) -> Result<u16, Unready> {
        for key in &mut self.keys {
            if self.parts.get(usize::from(key.part)).is_some_and(|part| part.has_run) {
                key.part = DONE;
            }
        }
        self.parts.clear();
        for index in 0..self.keys.len() as u32 {
            let Key { slot, part, .. } = self.keys[index as usize];
            if part == DONE {
                continue;
            }
            let owner = routes.owner(slot);
            let number = self.parts.iter().position(|part| part.owner == owner).unwrap_or(self.parts.len());
            if number == self.parts.len() {
                let link = link_of(owner)?;
                self.parts.push(Part {
                    owner,
                    link,
                    first_key: index,
                    last_key: index,
                    keys: 0,
                    has_run: false,
                    values: 0..0,
                });
            }
            let part = &mut self.parts[number];
            self.keys[std::mem::replace(&mut part.last_key, index) as usize].next = index;
            self.keys[index as usize].part = number as u16;
            part.keys += 1;
        }
        (self.unanswered, self.was_refused, self.sent_at) = (self.parts.len(), false, now);
        Ok(self.parts.len() as u16)
    }

    pub fn link_of_part(&self, part: u16) -> LinkId {
        self.parts[usize::from(part)].link
    }

    /// The slot of each key that is to be sent, with its link.
    pub fn destinations(&self) -> impl Iterator<Item = (LinkId, u16)> {
        self.keys.iter().filter_map(|key| Some((self.parts.get(usize::from(key.part))?.link, key.slot)))
    }

    /// Writes the request with only this part's keys, each of which is `width` arguments wide.
    pub fn write_part(&self, part: u16, request: &Request, width: usize, output: &mut OutputQueue) {
        let part = &self.parts[usize::from(part)];
        write_header(output.tail(), b'*', 1 + part.keys * width);
        output.extend(request.encoded(0..1));
        let mut index = part.first_key as usize;
        for _ in 0..part.keys {
            output.extend(request.encoded(1 + index * width..1 + (index + 1) * width));
            index = self.keys[index].next as usize;
        }
    }

    /// Takes a part's reply, or `None` if it did not run. Says whether that was the last part.
    pub fn settle(&mut self, part: u16, answer: Option<Answer>) -> bool {
        match answer {
            Some(answer) => self.take_reply(part, answer),
            None => self.was_refused = true,
        }
        self.unanswered -= 1;
        self.unanswered == 0
    }

    fn take_reply(&mut self, part: u16, Answer { reply, age, .. }: Answer) {
        let part = &mut self.parts[usize::from(part)];
        part.has_run = true;
        self.youngest = [self.youngest, age].into_iter().flatten().min();
        let line_len = reply.iter().position(|&byte| byte == b'\n').map_or(0, |end| end + 1);
        match (self.join, &reply[..line_len]) {
            (Some(Join::ByKey), [b'*', ..]) => {
                part.values = self.values.len()..self.values.len() + reply.len() - line_len;
                self.values.extend_from_slice(&reply[line_len..]);
            }
            (Some(Join::Sum), [b':', digits @ .., _, _]) => {
                self.count += kiloslot_proto::link::number::<usize>(digits).unwrap_or(0);
            }
            (Some(Join::First), [b'+', ..]) => {}
            _ => drop(self.error.get_or_insert_with(|| reply.into())),
        }
    }

    /// A cross-group write that committed in one of the slots while the parts were out may show in only some.
    pub fn may_be_torn(&self, clock: impl FnOnce() -> Micros) -> bool {
        self.youngest.is_some_and(|age| age <= clock() - self.sent_at)
    }

    pub fn was_refused(&self) -> bool {
        self.was_refused
    }

    pub fn has_failed(&self) -> bool {
        self.error.is_some()
    }

    /// Writes the reply of the whole request.
    pub fn join_into(&mut self, out: &mut Vec<u8>) {
        match (&self.error, self.join) {
            (Some(error), _) => out.extend_from_slice(error),
            (None, Some(Join::ByKey)) => {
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
            (None, Some(Join::Sum)) => write_header(out, b':', self.count),
            (None, _) => out.extend_from_slice(b"+OK\r\n"),
        }
    }
}

/// Spreads that have been used, kept for their buffers.
#[derive(Default)]
#[expect(clippy::vec_box, reason = "the boxes move in and out of ops")]
pub struct SpreadPool(Vec<Box<Spread>>);

impl SpreadPool {
    pub fn take(&mut self) -> Box<Spread> {
        self.0.pop().unwrap_or_default()
    }

    pub fn give_back(&mut self, mut spread: Box<Spread>) {
        if self.0.len() < KEPT_SPREADS && spread.keys.capacity() <= KEPT_KEYS && spread.values.capacity() <= KEPT_BYTES
        {
            spread.keys.clear();
            spread.rewind();
            spread.join = None;
            self.0.push(spread);
        }
    }
}
