//! Which shared links a request takes, and putting it on them.

use std::rc::Rc;

use bytes::Bytes;
use kiloslot_proto::commands::{Across, Command, Control, Flags, Join};
use kiloslot_proto::resp::Request;

use super::op::Op;
use super::order::Lane;
use super::spread::{Spread, SpreadPool};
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

    /// The first key's slot and, if there are more keys, theirs. `None` if the request cannot use shared links.
    #[inline]
    pub fn locate(
        &self,
        command: &Command,
        request: &Request,
        pool: &mut SpreadPool,
    ) -> Option<(u16, Option<Box<Spread>>)> {
        let slot_at = |position| self.routes.slot_of(request.arg(position));
        if let Some(position) = command.only_key().or(matches!(command.control, Control::Publish(_)).then_some(1)) {
            return Some((slot_at(position), None));
        }
        let mut keys = command.keys(request);
        if keys.len() <= 1 {
            return keys.next().map(|key| (slot_at(key.position), None));
        }
        let mut spread = pool.take();
        keys.for_each(|key| spread.add_key(slot_at(key.position)));
        let first = spread.slots().next()?;
        let fits = match self.is_strict {
            true => spread.slots().all(|slot| slot == first),
            false => spread.is_within_one_group(&self.routes) || self.split(command, request, &mut spread),
        };
        if fits {
            return Some((first, Some(spread)));
        }
        pool.give_back(spread);
        None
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
        let link = self.shared_link(self.routes.owner(op.slot), outgoing.lane, links)?;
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
