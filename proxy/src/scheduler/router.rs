//! Which shared links a request takes, and putting it on them.

use std::rc::Rc;

use bytes::Bytes;
use kiloslot_proto::commands::{Across, Command, Control, Flags, Join};
use kiloslot_proto::link::MESSAGE_SLOT;
use kiloslot_proto::resp::Request;

use super::op::{Op, Way};
use super::order::Lane;
use super::spread::{Spread, SpreadPool};
use super::submission::{Reach, Submission};
use crate::clock::Micros;
use crate::config::{Config, CrossGroupWrites, Ordering, ReadFrom};
use crate::ids::{LinkId, OpId, PartId};
use crate::links::{Links, Sender, Unready};
use crate::routes::Routes;

pub struct Router {
    routes: Rc<Routes>,
    is_strict: bool,
    scatters_writes: bool,
    reads_replicas: bool,
}

/// Where a request's keys are.
pub struct Location {
    /// The first key's.
    pub slot: u16,
    /// Those of all keys, if there are more.
    pub spread: Option<Box<Spread>>,
    pub way: Way,
}

/// An op's request, as it is about to leave.
pub struct Outgoing<'a> {
    pub id: OpId,
    pub request: &'a Request<'a>,
    /// Its frame, if that can be kept without a copy.
    pub shared: Option<&'a Bytes>,
    pub sender: &'a Sender,
    pub lane: Lane,
    pub now: Micros,
}

impl Router {
    pub fn new(config: &Config) -> Self {
        Self {
            routes: Rc::default(),
            is_strict: config.ordering == Ordering::Strict,
            scatters_writes: config.cross_group_writes == CrossGroupWrites::Scatter,
            reads_replicas: config.read_from != ReadFrom::Primary,
        }
    }

    #[inline]
    pub fn routes(&self) -> &Routes {
        &self.routes
    }

    pub fn set_routes(&mut self, routes: Rc<Routes>) {
        self.routes = routes;
    }

    /// The lane of every request, if the settings make no difference between them.
    #[inline]
    pub fn only_lane(&self) -> Option<Lane> {
        let lane = Lane { routes_generation: self.routes.generation(), ..Lane::default() };
        (!self.is_strict && !self.reads_replicas).then_some(lane)
    }

    #[inline]
    pub fn lane(&self, slot: u16, may_leave_primary: bool) -> Lane {
        Lane {
            routes_generation: self.routes.generation(),
            to_replicas: may_leave_primary && self.reads_replicas,
            slot: if self.is_strict { slot } else { 0 },
        }
    }

    /// `None` if the request needs a task of its own: it names no key, or needs a call before there are runs.
    #[inline]
    pub fn locate(&self, submission: &Submission, pool: &mut SpreadPool) -> Option<Location> {
        let (command, request) = (submission.command, &submission.request);
        let whole = |slot| Some(Location { slot, spread: None, way: Way::Shared });
        if let Some(position) = command.only_key() {
            return whole(self.routes.slot_of(request.arg(position)));
        } else if matches!(command.control, Control::Publish(_)) {
            return whole(MESSAGE_SLOT);
        }
        let mut slots = submission.keys().map(|key| self.routes.slot_of(key)).peekable();
        let first = slots.next()?;
        let mut spread = slots.peek().is_some().then(|| pool.take());
        let fits = spread.as_mut().is_none_or(|spread| {
            [first].into_iter().chain(slots).for_each(|slot| spread.add_key(slot));
            match self.is_strict {
                true => spread.slots().all(|slot| slot == first),
                false => spread.is_within_one_group(&self.routes) || self.split(command, request, spread),
            }
        });
        let way = if fits && !matches!(submission.reach, Reach::Unknown) { Way::Shared } else { Way::Call };
        (way == Way::Shared || self.routes.has_second_level()).then_some(Location { slot: first, spread, way })
    }
    /// Has the request travel in parts, if it may.
    pub fn split(&self, command: &Command, request: &Request, spread: &mut Spread) -> bool {
        let Across::Split(join @ (Join::ByKey | Join::Sum | Join::First)) = command.across else { return false };
        let is_whole_pairs = (request.len() - 1).is_multiple_of(command.key_step());
        let may_split = command.is(Flags::READONLY) || (self.scatters_writes && is_whole_pairs);
        may_split.then(|| spread.split(join)).is_some()
    }

    /// If this fails the op has not left, not even in part.
    #[inline]
    pub fn send(&self, op: &mut Op, outgoing: &Outgoing, links: &mut Links) -> Result<(), Unready> {
        let width = op.command.key_step();
        if let Some(spread) = op.split() {
            return self.send_parts(spread, width, outgoing, links);
        }
        let link = match self.shared_link(self.routes.owner(op.slot), outgoing.lane, links) {
            // Proxies subscribe at every server, so any can stand in.
            Err(down @ Unready::Down(_)) if op.is_message() => (0..self.routes.groups().len())
                .find_map(|owner| self.shared_link(owner, outgoing.lane, links).ok())
                .ok_or(down)?,
            link => link?,
        };
        match &op.spread {
            Some(spread) => spread.slots().try_for_each(|slot| links.check_bar(link, slot))?,
            None => links.check_bar(link, op.slot)?,
        }
        links.send(link, outgoing.sender, outgoing.id.whole(), |output| match outgoing.shared {
            Some(frame) => output.push(frame.clone()),
            None => output.extend(outgoing.request.frame()),
        });
        Ok(())
    }

    fn send_parts(
        &self,
        spread: &mut Spread,
        width: usize,
        outgoing: &Outgoing,
        links: &mut Links,
    ) -> Result<(), Unready> {
        let parts = spread.divide(&self.routes, outgoing.now, |owner| self.shared_link(owner, outgoing.lane, links))?;
        spread.destinations().try_for_each(|(link, slot)| links.check_bar(link, slot))?;
        for part in 0..parts {
            let write = |output: &mut _| spread.write_part(part, outgoing.request, width, output);
            links.send(spread.link_of_part(part), outgoing.sender, PartId { op: outgoing.id, part }, write);
        }
        Ok(())
    }

    /// The prepared link that takes a lane's requests for a group.
    #[inline]
    fn shared_link(&self, owner: usize, lane: Lane, links: &mut Links) -> Result<LinkId, Unready> {
        let route = &self.routes.groups()[owner];
        // Reads do not wait for a replica that has failed: the primary has the data too.
        if let Some(reader) = route.reader.filter(|&reader| lane.to_replicas && links.prepare_if_healthy(reader)) {
            return Ok(reader);
        }
        let link = route.primary.ok_or_else(|| Unready::no_primary(route.group))?.shared;
        links.prepare(link).map(|()| link)
    }
}
