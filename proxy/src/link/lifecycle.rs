//! Opening, writing, watching and closing links.

use std::fmt::Display;
use std::io;

use kiloslot_proto::link::{self, Address, LinkKind};
use kiloslot_proto::resp::write_command;
use tracing::{debug, info, warn};

use super::{LinkId, Outage, Outcome, Role, State, Unready};
use crate::config::ReadFrom;
use crate::failure::Failure;
use crate::net::{self, Socket};
use crate::worker::{MILLISECOND, Micros, SECOND, Source, Worker};

const OPEN_TIMEOUT: Micros = 3 * SECOND;
const RECONNECT_PAUSE: Micros = 50 * MILLISECOND;
/// How long requests wait for a server that no replica can replace: enough for a quick restart.
const RESTART_GRACE: Micros = SECOND;
/// A server that has been replaced answers or refuses at once what it still has. One that stays silent is dead.
const RELIEVED_SILENCE: Micros = 400 * MILLISECOND;

impl Worker {
    /// Opens the link if need be. After `Ok`, requests may be appended to its output.
    #[inline]
    pub fn prepare_link(&mut self, id: LinkId) -> Result<(), Unready> {
        let link = &self.links[id];
        if link.state == State::Open && link.wire.overdue == 0 { Ok(()) } else { self.prepare_troubled(id) }
    }

    /// Whether a replica is fit to read from. Reads do not wait for one that has failed: the primary has the data too.
    #[inline]
    pub fn prepare_reader(&mut self, id: LinkId) -> bool {
        self.prepare_link(id).is_ok() && !self.links[id].is_failing()
    }

    #[cold]
    fn prepare_troubled(&mut self, id: LinkId) -> Result<(), Unready> {
        let link = &self.links[id];
        let may_retry = link.outage.as_ref().is_none_or(|outage| self.now - outage.last_failure >= RECONNECT_PAUSE);
        if link.state == State::Closed && may_retry {
            self.open_link(id);
        }
        let link = &self.links[id];
        let down = |cause| Unready::Down(Failure::unavailable(format_args!("{} is down ({cause})", link.describe())));
        match (link.state, &link.outage) {
            (State::Open, _) => Err(down("it has stopped answering")),
            (State::Opening { since, .. }, _) if self.now - since < RECONNECT_PAUSE => Ok(()),
            (State::Opening { .. }, None) => Ok(()),
            (State::Closed, None) => Err(Unready::Reconnecting),
            (_, Some(outage)) => {
                let patience = if link.has_successor { self.request_timeout } else { RESTART_GRACE };
                Err(if self.now - outage.since < patience { Unready::Reconnecting } else { down(&outage.cause) })
            }
        }
    }

    fn open_link(&mut self, id: LinkId) {
        let link = &mut self.links[id];
        let addrs = self.view.addrs.get(&link.addr).map_or(&[][..], Vec::as_slice);
        let addr = link.failed_attempts.checked_rem(addrs.len()).map(|turn| addrs[turn]);
        let socket = addr.ok_or_else(|| io::Error::other("its name does not resolve")).and_then(net::connect);
        let socket = match socket {
            Ok(socket) if self.shared.config.tls.links => {
                socket.secured(|stream| self.shared.tls.connect(&link.addr, stream))
            }
            other => other,
        };
        let socket = socket.and_then(|socket| net::register(socket, &self.registry, Source::Link(id).token()));
        link.wire.socket = match socket {
            Ok(socket) => Some(socket),
            Err(error) => return self.close_link(id, error),
        };
        let topology = &self.view.topology;
        let address = (!std::mem::take(&mut link.may_be_older)).then(|| Address::of(link.group, topology));
        link::write_link(link.output.tail(), link.kind, &self.shared.run.to_hex(), &topology.secret, address);
        link.wire.is_addressed = address.is_some();
        link.wire.greetings = 1;
        if link.kind == LinkKind::Shared && self.shared.config.read_from != ReadFrom::Primary {
            write_command(link.output.tail(), &[b"READONLY"]);
            link.wire.greetings += 1;
        }
        link.state = State::Opening { since: self.now, greeting_end: link.output.queued_bytes() };
        let kind = link.kind;
        self.links[id].incarnation = self.serial();
        self.flush_later(id);
        if kind == LinkKind::Call {
            self.resubscribe(id);
        }
    }

    /// The server has answered the greeting.
    pub(super) fn link_opened(&mut self, id: LinkId) {
        let link = &mut self.links[id];
        link.state = State::Open;
        if link.outage.take().is_some() && link.role == Role::Serving {
            info!("{} answers again", link.describe());
        }
        self.flush_later(id);
    }

    pub fn note_link_event(&mut self, id: LinkId, writable: bool, hung_up: bool) {
        let Some(link) = self.links.get_mut(id) else { return };
        link.wire.hung_up |= hung_up;
        if writable && !link.output.is_empty() {
            self.flush_later(id);
        }
    }

    pub fn flush_links(&mut self) {
        while let Some(id) = self.unflushed_links.pop() {
            self.tick_soon();
            let link = &mut self.links[id];
            link.is_unflushed = false;
            let end = if let State::Opening { greeting_end, .. } = link.state { greeting_end } else { u64::MAX };
            if let Some(Err(error)) = link.wire.socket.as_mut().map(|socket| link.output.write_up_to(socket, end)) {
                // Replies may have come before the connection broke.
                link.wire.hung_up = true;
                self.receive(id);
                if !self.links[id].is_closed() {
                    self.close_link(id, error);
                }
            }
        }
    }

    /// Ends the connection, and settles all that it carried.
    pub(super) fn close_link(&mut self, id: LinkId, cause: impl Display) {
        let link = &mut self.links[id];
        let (mut wire, left) = (std::mem::take(&mut link.wire), std::mem::take(&mut link.output).sent_bytes());
        let left = left + wire.socket.as_ref().map_or(0, Socket::unreported);
        let server = link.describe();
        if std::mem::replace(&mut link.state, State::Closed) == State::Open {
            self.stats.links_lost += 1;
            match link.role {
                Role::Serving => warn!("lost a link to {server}: {cause}"),
                _ => debug!("closed a link to {server}: {cause}"),
            }
        } else if !link.may_be_older {
            // An outage that nobody has looked at for a while may have ended, and this be another.
            let ongoing = link.outage.take().filter(|outage| self.now - outage.last_failure < 2 * OPEN_TIMEOUT);
            if ongoing.is_none() && link.role == Role::Serving {
                warn!("cannot reach {server}: {cause}");
            }
            let since = ongoing.map_or(self.now, |outage| outage.since);
            link.outage = Some(Outage { since, last_failure: self.now, cause: cause.to_string(), is_silent: false });
            link.failed_attempts += 1;
        }
        if !self.links[id].may_be_older {
            self.subscriptions.note_gap(id);
        }
        let failure = Failure::outcome_unknown(format_args!("the link to {server} was lost ({cause})"));
        // The last first, since what becomes of a read depends on the writes behind it.
        for sent in wire.sent.drain(..).skip(wire.overdue).rev() {
            if sent.end > left { self.op_refused(sent.op) } else { self.op_lost(sent.op, sent.part, &failure) }
        }
        for (_, call) in wire.calls {
            let outcome = if call.end > left { Outcome::NotRun } else { Outcome::Lost(failure.clone()) };
            call.finish(outcome);
        }
    }

    /// Applies the deadlines.
    pub fn check_links(&mut self) {
        for id in self.links.iter().map(|(id, _)| id).collect::<Vec<_>>() {
            self.expire_ops(id);
            self.expire_calls(id);
            let link = &mut self.links[id];
            if link.is_open() && !link.output.is_empty() && link.mark_unflushed() {
                self.unflushed_links.push(id);
            }
            let is_idle = link.wire.sent.is_empty() && link.wire.calls.is_empty();
            // A frozen primary has been silent since before it was replaced.
            let owed_since = link.wire.sent.front().map_or(Micros::MAX, |oldest| oldest.at);
            match (link.state, link.role) {
                (State::Opening { since, .. }, _) if self.now - since > OPEN_TIMEOUT => {
                    self.close_link(id, "it does not answer");
                    self.links[id].outage.iter_mut().for_each(|outage| outage.is_silent = true);
                }
                (_, Role::Relieved(_)) if is_idle => link.role = Role::Standby,
                (_, Role::Departed(_)) if is_idle && !link.is_unflushed => {
                    self.links.remove(id);
                    self.subscriptions.forget_link(id);
                }
                (_, Role::Relieved(since) | Role::Departed(since))
                    if !is_idle && self.now - since.min(owed_since).max(link.wire.heard_at) > RELIEVED_SILENCE =>
                {
                    self.close_link(id, "another server took its place");
                }
                _ if is_idle && self.now - link.wire.heard_at > 2 * SECOND && link.wire.input.is_empty() => {
                    link.wire.input.release();
                    link.wire.sent.shrink_to_fit();
                    link.wire.calls.shrink_to_fit();
                    link.output.release();
                }
                _ => {}
            }
        }
    }

    /// Gives up requests whose reply is late. They keep their place, so that the reply is dropped if it does come.
    fn expire_ops(&mut self, id: LinkId) {
        loop {
            let link = &mut self.links[id];
            let Some(&sent) = link.wire.sent.get(link.wire.overdue) else { return };
            if self.now - sent.at < self.request_timeout {
                return;
            }
            link.wire.overdue += 1;
            self.stats.timeouts += 1;
            self.op_failed(sent.op, sent.part, &self.timeout_failure(id));
        }
    }

    pub(super) fn timeout_failure(&self, id: LinkId) -> Failure {
        Failure::outcome_unknown(format_args!("timed out waiting for {}", self.links[id].describe()))
    }
}
