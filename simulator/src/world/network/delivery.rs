//! Getting a socket's segments to its peer, and what faults can do to that.

use std::io::ErrorKind;
use std::time::Duration;

use super::{Fd, Impairment, Network};
use crate::draw;
use crate::world::processes::Pid;
use crate::world::scheduler::Appointment;
use crate::world::{Node, now, world};

/// After a path is mended, TCP takes up to this long to try again.
const RETRANSMISSION: Duration = Duration::from_millis(200);
/// Longer keepalives would not fire within a run. [`Network::probe_all`] stands for them.
const LONGEST_KEEPALIVE: Duration = Duration::from_secs(30);

pub(super) enum Segment {
    Open,
    Opened,
    Data(Vec<u8>),
    End,
    Reset,
    /// Only holds up what is behind it.
    Delay,
}

fn call_at(time: Duration, call: fn(Fd), fd: Fd) {
    world().scheduler.with(|scheduler| scheduler.at(time, Appointment::Call(call, fd)));
}

fn deliver_at(time: Duration, fd: Fd) {
    call_at(time, |fd| world().network.with(|network| network.deliver(fd)), fd);
}

impl Network {
    pub(super) fn transmit(&mut self, fd: Fd, segment: Segment) {
        let due = now() + self.paths.travel_time(self.sources[fd].node, self.sources[self.peer_of(fd)].node);
        let socket = &mut self.sources[fd];
        socket.output_bytes += if let Segment::Data(bytes) = &segment { bytes.len() } else { 0 };
        socket.output.push_back((due, segment));
        if socket.output.len() == 1 {
            deliver_at(due, fd);
        }
    }

    pub(super) fn end_output(&mut self, fd: Fd, last: Segment) {
        if !std::mem::replace(&mut self.sources[fd].has_output_ended, true) {
            self.transmit(fd, last);
        }
    }

    fn deliver(&mut self, fd: Fd) {
        let peer = self.peer_of(fd);
        while let Some((due, segment)) = self.sources[fd].output.front() {
            if *due > now() {
                return deliver_at(*due, fd);
            } else if !self.paths.is_open(self.sources[fd].node, self.sources[peer].node) {
                return self.stalled.push(fd);
            } else if let Segment::Data(bytes) = segment {
                self.sources[fd].output_bytes -= bytes.len();
            }
            self.sources[fd].output.pop_front().into_iter().for_each(|(_, segment)| self.arrive(peer, segment));
        }
    }

    fn arrive(&mut self, fd: Fd, segment: Segment) {
        let socket = &mut self.sources[fd];
        let is_gone = socket.is_closed || socket.failure.is_some();
        match segment {
            Segment::Open => return self.open(fd),
            Segment::Opened | Segment::Data(_) if is_gone => return self.transmit(fd, Segment::Reset),
            Segment::Delay => return,
            _ if is_gone => return,
            Segment::Opened => socket.is_connected = true,
            Segment::Data(bytes) => socket.input.extend(&bytes),
            Segment::End => socket.has_input_ended = true,
            Segment::Reset if socket.is_connected => socket.failure = Some(ErrorKind::ConnectionReset),
            Segment::Reset => socket.failure = Some(ErrorKind::ConnectionRefused),
        }
        self.notify(fd);
    }

    fn open(&mut self, fd: Fd) {
        let Some(&listener) = self.listeners.get(&self.sources[fd].addr) else {
            return self.transmit(fd, Segment::Reset);
        };
        let (owner, node) = (self.sources[listener].owner, self.sources[listener].node);
        let socket = &mut self.sources[fd];
        (socket.owner, socket.node, socket.is_closed, socket.is_connected) = (owner, node, false, true);
        self.transmit(fd, Segment::Opened);
        self.sources[listener].queue.push_back(fd);
        self.notify(listener);
    }

    pub(in crate::world) fn set_keepalive(&mut self, fd: Fd, limit: Duration) {
        self.sources[fd].keepalive = Some(limit);
        if limit <= LONGEST_KEEPALIVE {
            call_at(now() + limit, |fd| world().network.with(|network| network.keep_alive(fd)), fd);
        }
    }

    fn keep_alive(&mut self, fd: Fd) {
        if let Some(limit) = self.sources[fd].keepalive.filter(|_| self.is_open(fd)) {
            self.probe(fd);
            self.set_keepalive(fd, limit);
        }
    }

    fn is_open(&self, fd: Fd) -> bool {
        let socket = &self.sources[fd];
        socket.is_connected && !socket.is_closed && socket.failure.is_none()
    }

    fn probe(&mut self, fd: Fd) {
        let peer = self.peer_of(fd);
        let (here, there) = (self.sources[fd].node, self.sources[peer].node);
        let is_missed = !self.paths.is_open(here, there) || !self.paths.is_open(there, here);
        if std::mem::replace(&mut self.sources[fd].missed_probe, is_missed) && is_missed {
            self.sources[fd].failure = Some(ErrorKind::TimedOut);
            self.notify(fd);
        } else if !is_missed && !self.is_open(peer) {
            self.transmit(peer, Segment::Reset);
        }
    }

    /// Does at once what even the longest keepalive would do in time.
    pub fn probe_all(&mut self) {
        for fd in 0..self.sources.len() {
            if self.is_open(fd) && self.sources[fd].keepalive.is_some() {
                self.probe(fd);
            }
        }
    }

    /// Gives an id for [`Network::mend`].
    pub fn impair(&mut self, impairment: Impairment) -> usize {
        self.paths.impairments.insert(impairment)
    }

    pub fn mend(&mut self, id: usize) {
        self.paths.impairments.remove(id);
        self.stalled.drain(..).for_each(|fd| deliver_at(now() + draw::up_to(RETRANSMISSION), fd));
    }

    /// The node's kernel forgets its connections, and tells nobody. Its processes are dead.
    pub fn lose_power(&mut self, node: Node) {
        for socket in self.sources.iter_mut().filter(|socket| socket.node == node) {
            (socket.output_bytes, socket.has_output_ended) = (0, true);
            socket.output.clear();
        }
    }

    /// The process's open connections, each with the node at its other end.
    pub fn connections_of(&self, owner: Pid) -> Vec<(Fd, Node)> {
        let own = (0..self.sources.len()).filter(|&fd| self.sources[fd].owner == owner && self.is_open(fd));
        own.map(|fd| (fd, self.sources[self.peer_of(fd)].node)).collect()
    }

    /// Holds up one direction of one connection, as the loss of a packet does.
    pub fn clog(&mut self, fd: Fd, is_outward: bool, span: Duration) {
        let fd = if is_outward { fd } else { self.peer_of(fd) };
        self.sources[fd].output.push_front((now() + span, Segment::Delay));
        deliver_at(now() + span, fd);
    }

    /// The socket fails at once. Its peer learns of that after what is on its way there.
    pub fn reset(&mut self, fd: Fd) {
        self.sources[fd].failure = Some(ErrorKind::ConnectionReset);
        self.end_output(fd, Segment::Reset);
        self.notify(fd);
    }
}
