//! TCP between nodes, as the kernel shows it: sockets, listeners and edge-triggered pollers.
//!
//! A connection loses and reorders nothing, so a fault of the network is a delay, however long, or a reset.

mod delivery;
mod paths;

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind, IoSlice, Read};
use std::net::{Ipv4Addr, Shutdown, SocketAddr};
use std::task::Waker;
use std::time::Duration;

use kiloslot_host::poll::{Event, Token};

use self::delivery::Segment;
pub use self::paths::{Impairment, Nodes, Paths};
use super::processes::Pid;
use super::{Node, OUTSIDE, running_node, running_process, world};

/// A descriptor. None is used twice.
pub type Fd = usize;

pub struct Network {
    pub paths: Paths,
    window_bytes: usize,
    sources: Vec<Source>,
    listeners: BTreeMap<SocketAddr, Fd>,
    /// The node that had each address last.
    routes: BTreeMap<SocketAddr, Node>,
    /// Sockets whose next segment waits for a path to be mended.
    stalled: Vec<Fd>,
}

/// A socket. A listener and a poller use only `queue` and the fields before it.
struct Source {
    owner: Pid,
    node: Node,
    addr: SocketAddr,
    is_closed: bool,
    wakers: Vec<Waker>,
    poller: Option<(Fd, Token)>,
    is_posted: bool,
    /// A listener's connections, or a poller's sources that have an event.
    queue: VecDeque<Fd>,
    /// A poller's events that come from no source.
    posted: Vec<Token>,
    peer: Option<Fd>,
    is_connected: bool,
    failure: Option<ErrorKind>,
    input: VecDeque<u8>,
    has_input_ended: bool,
    /// What is on its way to the peer, with the time at which it may arrive.
    output: VecDeque<(Duration, Segment)>,
    output_bytes: usize,
    has_output_ended: bool,
    wants_room: bool,
    keepalive: Option<Duration>,
    missed_probe: bool,
}

/// All addresses are on loopback, so that every process trusts the others as it does by default.
pub fn ip_of(node: Node) -> Ipv4Addr {
    Ipv4Addr::new(127, 0, 0, node as u8 + 1)
}

impl Network {
    pub fn new(latency: Duration, window_bytes: usize) -> Self {
        let (sources, listeners, routes, stalled) = Default::default();
        Self { paths: Paths::new(latency), window_bytes, sources, listeners, routes, stalled }
    }

    fn add(&mut self, node: Node, addr: SocketAddr) -> Fd {
        let fd = self.sources.len();
        let port = if addr.port() == 0 { 30_000 + (fd % 30_000) as u16 } else { addr.port() };
        self.sources.push(Source {
            owner: running_process(),
            node,
            addr: SocketAddr::new(addr.ip(), port),
            is_closed: false,
            wakers: Vec::new(),
            poller: None,
            is_posted: false,
            queue: VecDeque::new(),
            posted: Vec::new(),
            peer: None,
            is_connected: false,
            failure: None,
            input: VecDeque::new(),
            has_input_ended: false,
            output: VecDeque::new(),
            output_bytes: 0,
            has_output_ended: false,
            wants_room: false,
            keepalive: None,
            missed_probe: false,
        });
        fd
    }

    pub(super) fn add_here(&mut self) -> Fd {
        self.add(running_node(), (ip_of(running_node()), 0).into())
    }

    pub(super) fn listen(&mut self, addr: SocketAddr) -> io::Result<Fd> {
        if self.listeners.contains_key(&addr) {
            return Err(ErrorKind::AddrInUse.into());
        }
        let fd = self.add(running_node(), addr);
        self.listeners.insert(self.sources[fd].addr, fd);
        self.routes.insert(self.sources[fd].addr, running_node());
        Ok(fd)
    }

    pub(super) fn accept(&mut self, listener: Fd) -> io::Result<Fd> {
        self.sources[listener].queue.pop_front().ok_or(ErrorKind::WouldBlock.into())
    }

    pub(super) fn connect(&mut self, addr: SocketAddr) -> Fd {
        let (near, far) = (self.add_here(), self.add(self.routes.get(&addr).copied().unwrap_or(OUTSIDE), addr));
        (self.sources[near].peer, self.sources[far].peer) = (Some(far), Some(near));
        self.sources[far].is_closed = true;
        self.transmit(near, Segment::Open);
        near
    }

    pub(super) fn check_connected(&self, fd: Fd) -> io::Result<()> {
        let socket = &self.sources[fd];
        socket.failure.or((!socket.is_connected).then_some(ErrorKind::WouldBlock)).map_or(Ok(()), |it| Err(it.into()))
    }

    pub(super) fn receive(&mut self, fd: Fd, buffer: &mut [u8]) -> io::Result<usize> {
        let socket = &mut self.sources[fd];
        if socket.input.is_empty() && !socket.has_input_ended {
            return Err(socket.failure.unwrap_or(ErrorKind::WouldBlock).into());
        }
        let count = buffer.len().min(socket.input.len());
        socket.input.read_exact(&mut buffer[..count])?;
        let peer = self.peer_of(fd);
        if std::mem::take(&mut self.sources[peer].wants_room) {
            self.notify(peer);
        }
        Ok(count)
    }

    pub(super) fn send(&mut self, fd: Fd, slices: &[IoSlice]) -> io::Result<usize> {
        self.check_connected(fd)?;
        if self.sources[fd].has_output_ended {
            return Err(ErrorKind::BrokenPipe.into());
        }
        let (wanted, room) = (slices.iter().map(|slice| slice.len()).sum::<usize>(), self.room(fd));
        let mut bytes = Vec::with_capacity(wanted.min(room));
        slices.iter().for_each(|slice| bytes.extend_from_slice(&slice[..slice.len().min(room - bytes.len())]));
        let count = bytes.len();
        self.sources[fd].wants_room |= count < wanted;
        if count > 1 && fastrand::u8(..32) == 0 {
            let rest = bytes.split_off(fastrand::usize(1..count));
            self.transmit(fd, Segment::Data(std::mem::replace(&mut bytes, rest)));
        }
        match count {
            0 if wanted > 0 => return Err(ErrorKind::WouldBlock.into()),
            0 => {}
            _ => self.transmit(fd, Segment::Data(bytes)),
        }
        Ok(count)
    }

    fn room(&self, fd: Fd) -> usize {
        self.window_bytes.saturating_sub(self.sources[fd].output_bytes + self.sources[self.peer_of(fd)].input.len())
    }

    pub fn peer_of(&self, fd: Fd) -> Fd {
        self.sources[fd].peer.expect("it is a socket")
    }

    pub(super) fn addr_of(&self, fd: Fd) -> SocketAddr {
        self.sources[fd].addr
    }

    pub(super) fn owner_of(&self, fd: Fd) -> Pid {
        self.sources[fd].owner
    }

    pub(super) fn shutdown(&mut self, fd: Fd, how: Shutdown) {
        self.sources[fd].has_input_ended |= how != Shutdown::Write;
        if how != Shutdown::Read {
            self.end_output(fd, Segment::End);
        }
        self.notify(fd);
    }

    pub(super) fn close(&mut self, fd: Fd) {
        let source = &mut self.sources[fd];
        if std::mem::replace(&mut source.is_closed, true) {
            return;
        }
        source.poller = None;
        if source.peer.is_some() {
            let has_unread = !std::mem::take(&mut source.input).is_empty();
            self.end_output(fd, if has_unread { Segment::Reset } else { Segment::End });
        } else if self.listeners.get(&source.addr) == Some(&fd) {
            self.listeners.remove(&source.addr);
            std::mem::take(&mut source.queue).into_iter().for_each(|waiting| self.close(waiting));
        }
    }

    pub(super) fn close_all(&mut self, owner: Pid) {
        (0..self.sources.len()).for_each(|fd| _ = (self.sources[fd].owner == owner).then(|| self.close(fd)));
    }

    pub(super) fn wake_on_event(&mut self, fd: Fd, waker: &Waker) {
        let wakers = &mut self.sources[fd].wakers;
        if !wakers.iter().any(|known| known.will_wake(waker)) {
            wakers.push(waker.clone());
        }
    }

    pub(super) fn register(&mut self, poller: Fd, fd: Fd, token: Option<Token>) {
        self.sources[fd].poller = token.map(|token| (poller, token));
        self.notify(fd);
    }

    pub(super) fn post_event(&mut self, poller: Fd, token: Token) {
        self.sources[poller].posted.push(token);
        self.notify(poller);
    }

    fn notify(&mut self, fd: Fd) {
        let source = &mut self.sources[fd];
        for waker in source.wakers.drain(..) {
            world().scheduler.with(|scheduler| scheduler.wake_soon(waker));
        }
        if let Some((poller, _)) = source.poller.filter(|_| !source.is_posted) {
            source.is_posted = true;
            self.sources[poller].queue.push_back(fd);
            self.notify(poller);
        }
    }

    pub(super) fn take_events(&mut self, poller: Fd, events: &mut Vec<Event>) {
        let plain = |token| Event { token, is_readable: true, is_writable: false, has_hung_up: false };
        self.sources[poller].posted.dedup();
        events.extend(self.sources[poller].posted.drain(..).map(plain));
        while let Some(fd) = self.sources[poller].queue.pop_front() {
            self.sources[fd].is_posted = false;
            let source = &self.sources[fd];
            let Some((_, token)) = source.poller else { continue };
            let has_hung_up = source.has_input_ended || source.failure.is_some();
            let is_readable = has_hung_up || !source.input.is_empty() || !source.queue.is_empty();
            let is_writable = source.failure.is_some() || (source.is_connected && self.room(fd) > 0);
            events.extend((is_readable || is_writable).then_some(Event {
                token,
                is_readable,
                is_writable,
                has_hung_up,
            }));
        }
        fastrand::shuffle(events);
    }
}
