//! From a client's request to a link's output.

use bytes::Bytes;
use kiloslot_proto::commands::{Command, Flags};
use kiloslot_proto::resp::Request;
use kiloslot_proto::slot::slot_of;

use super::op::Op;
use super::split::{Join, Spread};
use super::{Lane, OpId};
use crate::client::ClientId;
use crate::config::Ordering;
use crate::dispatch::{Flow, own};
use crate::errand::at_home;
use crate::link::{LinkId, Unready};
use crate::worker::Worker;

impl Worker {
    #[inline]
    pub fn forward(
        &mut self,
        id: ClientId,
        command: &'static Command,
        request: &Request,
        shared: Option<&Bytes>,
    ) -> Flow {
        let (slot, spread) = match command.only_key() {
            Some(position) => (slot_of(request.arg(position)), None),
            None => match self.locate(command, request) {
                Some(place) => place,
                None => return self.hand_to_home(id, command, request, shared),
            },
        };
        let is_read = command.is(Flags::READONLY);
        let lane = self.lane(id, slot, is_read);
        let client = &mut self.clients[id];
        let pipeline = &mut client.pipeline;
        if pipeline.sent > 0 && (lane != pipeline.lane || (pipeline.split_reads > 0 && !is_read)) {
            spread.into_iter().for_each(|spread| self.spreads.give_back(spread));
            return Flow::Wait;
        }
        if !is_read {
            client.session.written.insert(slot);
            spread.iter().flat_map(|spread| spread.slots()).for_each(|slot| client.session.written.insert(slot));
        }
        client.session.last_command = Some(command);

        let op_id = pipeline.id_at(id, pipeline.queue.len());
        self.pace.busy_clients += usize::from(pipeline.is_empty());
        pipeline.lane = lane;
        pipeline.sent += 1;
        pipeline.request_bytes += request.frame().len();
        let is_plain = spread.is_none();
        pipeline.queue.push_back(Op {
            command,
            silent: client.session.take_silence(),
            slot,
            taken_at: self.now,
            request: pipeline.stash.keep(request.frame(), shared),
            spread,
            ..Op::BLANK
        });
        let outcome =
            if is_plain { self.send_whole(op_id, slot, request, shared) } else { self.send(op_id, request, shared) };
        if let Err(unready) = outcome {
            self.hold(op_id);
            self.wait_or_fail(op_id, unready);
        }
        Flow::Taken
    }

    /// The first key's slot and, if there are more keys, theirs. `None` if the request cannot use shared links.
    fn locate(&mut self, command: &'static Command, request: &Request) -> Option<(u16, Option<Box<Spread>>)> {
        if command.is(Flags::PUBSUB) {
            return Some((slot_of(request.arg(1)), None));
        }
        let mut keys = command.keys(request);
        if keys.len() <= 1 {
            return keys.next().map(|key| (slot_of(request.arg(key.position)), None));
        }
        let mut spread = self.spreads.take();
        spread.set_keys(keys.map(|key| slot_of(request.arg(key.position))));
        let first = spread.slots().next()?;
        let config = &self.shared.config;
        let fits = if config.ordering == Ordering::Strict {
            spread.slots().all(|slot| slot == first)
        } else if spread.is_within_one_group(&self.routes) {
            true
        } else {
            spread.join = Join::of(command, request, config.cross_group_writes);
            spread.join.is_some()
        };
        if fits {
            return Some((first, Some(spread)));
        }
        self.spreads.give_back(spread);
        None
    }

    #[inline]
    fn lane(&self, id: ClientId, slot: u16, is_read: bool) -> Lane {
        let (pipeline, config) = (&self.clients[id].pipeline, &self.shared.config);
        // A read behind a write follows it to the primary rather than wait for it.
        let may_leave_primary = pipeline.sent == 0 || pipeline.lane.to_replicas;
        Lane {
            routes_generation: self.routes.generation,
            to_replicas: is_read && may_leave_primary && config.read_from != crate::config::ReadFrom::Primary,
            slot: if config.ordering == Ordering::Strict { slot } else { 0 },
        }
    }

    fn hand_to_home(
        &mut self,
        id: ClientId,
        command: &'static Command,
        request: &Request,
        shared: Option<&Bytes>,
    ) -> Flow {
        if !self.clients[id].is_settled() {
            return Flow::Wait;
        }
        let silent = self.clients[id].session.take_silence();
        self.start_errand(id, command, own(request, shared), at_home, silent);
        Flow::Taken
    }

    /// If this fails the op has not left, not even in part.
    pub(super) fn send(&mut self, op_id: OpId, request: &Request, shared: Option<&Bytes>) -> Result<(), Unready> {
        let slot = self.op(op_id).slot;
        let Some(mut spread) = self.op(op_id).spread.take() else {
            return self.send_whole(op_id, slot, request, shared);
        };
        let outcome = match spread.join {
            Some(_) => self.send_parts(op_id, &mut spread, request),
            None => self.shared_link(op_id.client(), self.routes.owner(slot)).and_then(|link| {
                match spread.slots().any(|slot| self.links[link].refuses(slot)) {
                    true => Err(Unready::Resuming(link)),
                    false => self.send_whole(op_id, slot, request, shared),
                }
            }),
        };
        self.op(op_id).spread = Some(spread);
        outcome
    }

    #[inline(always)]
    fn send_whole(&mut self, op_id: OpId, slot: u16, request: &Request, shared: Option<&Bytes>) -> Result<(), Unready> {
        let link_id = self.shared_link(op_id.client(), self.routes.owner(slot))?;
        if self.links[link_id].refuses(slot) {
            return Err(Unready::Resuming(link_id));
        }
        self.speak_for(op_id.client(), link_id);
        let link = &mut self.links[link_id];
        match shared {
            Some(frame) => link.output.push(frame.clone()),
            None => link.output.extend(request.frame()),
        }
        link.expect_reply(op_id, 0, self.now);
        Ok(())
    }

    /// The link that takes this client's requests for a group.
    #[inline(always)]
    pub(super) fn shared_link(&mut self, id: ClientId, owner: usize) -> Result<LinkId, Unready> {
        let route = &self.routes.groups[owner];
        let (group, primary) = (route.group, route.primary);
        if let Some(reader) = route.reader.filter(|_| self.clients[id].pipeline.lane.to_replicas)
            && self.prepare_reader(reader)
        {
            return Ok(reader);
        }
        let link = primary.ok_or_else(|| Unready::no_primary(group))?.shared;
        self.prepare_link(link).map(|()| link)
    }
}
