//! One client: its socket, its buffers and its session.

use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use bytes::Bytes;
use kiloslot_proto::buffer::{OutputQueue, ReadBuffer};
use kiloslot_proto::client::memory::Counted;
use kiloslot_proto::client::{Class, Line};
use kiloslot_proto::resp::{OwnedRequest, Protocol, RequestScanner};
use tracing::warn;

use crate::clock::{Micros, SECOND};
use crate::ids::ClientId;
use crate::net::Socket;
use crate::session::Session;

/// With so much output unread, no further request is taken.
pub const UNREAD_BYTES: usize = 1024 * 1024;
/// A client that holds no more is not worth a write to memory that the workers share.
const UNCOUNTED_BYTES: usize = 4096;

pub struct Client {
    pub session: Session,
    id: ClientId,
    /// `None` once the connection is closed.
    pub(super) socket: Option<Socket>,
    connected_at: Micros,
    pub(super) active_at: Micros,
    pub(super) input: Input,
    pub(super) output: Output,
    counted: Counted,
    /// It is on the list of those that get a turn in this pass, or on that of those to be written.
    pub(super) is_awake: bool,
    pub(super) is_unflushed: bool,
}

#[derive(Default)]
pub(super) struct Input {
    /// What has been read and not yet taken.
    pub buffer: ReadBuffer,
    pub scanner: RequestScanner,
    /// The next request, if it is big or was inline: it has left `buffer` already.
    pub parked: Option<OwnedRequest>,
    pub intake: Intake,
    pub is_readable: bool,
    /// The peer has closed its side, so reading must go on until it finds the end.
    pub hung_up: bool,
}

#[derive(Default)]
pub(super) struct Output {
    pub queue: OutputQueue,
    /// Messages that must not overtake the reply that is due.
    deferred_pushes: Option<Box<OutputQueue>>,
    pub most_push_bytes: usize,
    /// It holds the last reply of a batch, or a message: it must not wait for more.
    pub is_urgent: bool,
    pub linger_until: Option<Micros>,
    pub socket_is_full: bool,
}

/// Whether more requests may come.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Intake {
    #[default]
    Open,
    /// The peer sends no more. What it did send still runs, as in Redis.
    Ended,
    /// After QUIT or a protocol error. Replies that are due are still delivered.
    Closed,
}

impl Client {
    pub(super) fn new(id: ClientId, socket: Socket, session: Session, most_push_bytes: usize, now: Micros) -> Self {
        Self {
            session,
            id,
            socket: Some(socket),
            connected_at: now,
            active_at: now,
            input: Input::default(),
            output: Output { most_push_bytes, ..Output::default() },
            counted: Counted::default(),
            is_awake: false,
            is_unflushed: false,
        }
    }

    #[inline]
    pub fn id(&self) -> ClientId {
        self.id
    }

    #[inline]
    pub fn intake(&self) -> Intake {
        self.input.intake
    }

    pub fn is_connected(&self) -> bool {
        self.socket.is_some()
    }

    pub fn is_readable(&self) -> bool {
        self.input.is_readable
    }

    pub fn local_addr(&self) -> Option<SocketAddr> {
        self.socket.as_ref()?.local_addr()
    }

    /// Whether some of what it has sent still waits for its turn.
    #[inline]
    pub fn has_backlog(&self) -> bool {
        !self.input.buffer.is_empty()
    }

    pub fn backlog_bytes(&self) -> usize {
        self.input.buffer.len()
    }

    /// Whether it has nothing half sent. One that has only just connected is about to send its first request.
    pub fn is_between_requests(&self, now: Micros) -> bool {
        let is_new = self.session.last_command.is_none() && now - self.connected_at < SECOND;
        !is_new && !self.has_backlog() && !self.session.multi.is_open()
    }

    /// Where its replies go.
    #[inline]
    pub fn output(&mut self) -> &mut OutputQueue {
        &mut self.output.queue
    }

    #[inline]
    pub fn output_and_error_count(&mut self) -> (&mut OutputQueue, &mut u64) {
        (&mut self.output.queue, &mut self.session.usage.errors)
    }

    #[inline]
    pub fn unread_bytes(&self) -> usize {
        self.output.queue.len()
    }

    /// Its output is to be written in this pass, though more replies are due.
    #[inline]
    pub fn hurry(&mut self) {
        self.output.is_urgent = true;
    }

    pub fn note_activity(&mut self, now: Micros) {
        self.active_at = now;
    }

    /// Sends a RESP3 push, which a RESP2 client gets as an array.
    pub fn push(&mut self, push: &Bytes) {
        self.send_unasked(if self.session.protocol == Protocol::Resp3 { b">" } else { b"*" }, push.slice(1..));
    }

    /// Sends what answers no request. Nothing can slow its source, so a client that falls far behind is dropped.
    pub fn send_unasked(&mut self, head: &[u8], rest: Bytes) {
        let queue = self.output.deferred_pushes.as_deref_mut().unwrap_or(&mut self.output.queue);
        if queue.len() > self.output.most_push_bytes {
            if self.socket.is_some() {
                warn!("closing client {}: its unread messages passed subscriber-buffer-limit", self.session.address());
            }
            return self.disconnect();
        }
        queue.extend(head);
        queue.push(rest);
        self.hurry();
    }

    /// Keeps messages back until [`Client::release_pushes`].
    pub fn defer_pushes(&mut self) {
        self.output.deferred_pushes.get_or_insert_default();
    }

    pub fn drop_deferred_pushes(&mut self) {
        self.output.deferred_pushes = None;
    }

    pub fn release_pushes(&mut self) {
        if let Some(pushes) = self.output.deferred_pushes.take() {
            pushes.chunks().for_each(|chunk| self.output.queue.extend(chunk));
        }
    }

    /// Takes no more requests, and has the connection closed once the replies that are due have left.
    pub fn close_intake(&mut self) {
        (self.input.intake, self.input.parked, self.input.buffer) = (Intake::Closed, None, ReadBuffer::default());
    }

    /// Closes the connection now.
    pub fn disconnect(&mut self) {
        self.close_intake();
        (self.socket, self.output.queue, self.output.socket_is_full) = (None, OutputQueue::default(), false);
    }

    /// Gives back its empty buffers.
    pub(super) fn release(&mut self) {
        self.output.queue.release();
        if self.input.buffer.is_empty() {
            self.input.buffer.release();
        }
    }

    /// What counts for `maxmemory-clients`, with so much held for it elsewhere, and by how much that has grown.
    pub fn measure(&mut self, elsewhere: usize) -> (usize, usize) {
        let requests = self.input.buffer.len()
            + self.input.parked.as_ref().map_or(0, |request| request.frame().len())
            + self.session.multi.block().map_or(0, |block| block.bytes());
        let replies = self.unread_bytes() + self.output.deferred_pushes.as_ref().map_or(0, |pushes| pushes.len());
        let bytes = requests + elsewhere + replies;
        let bytes = if self.session.no_evict || self.socket.is_none() || bytes <= UNCOUNTED_BYTES { 0 } else { bytes };
        (bytes, self.counted.update(bytes))
    }

    /// Its line in CLIENT LIST. `tracking` is its letters and its `redir` field.
    pub fn describe(&self, now: Micros, is_blocked: bool, (tracking, redirect): (String, i64)) -> Line<'_> {
        let session = &self.session;
        let flags = Line::flags(&[
            ('O', session.topics.is_monitor()),
            ('P', session.topics.is_subscribed()),
            ('x', session.multi.is_open()),
            ('b', is_blocked),
            ('U', session.peer().is_none()),
            ('e', session.no_evict),
            ('T', session.no_touch()),
        ]);
        Line {
            id: session.number(),
            class: if session.topics.is_subscribed() { Class::Subscriber } else { Class::Normal },
            addr: session.address(),
            local_addr: self.local_addr().map_or("unix:0".into(), |addr| addr.to_string()),
            descriptor: self.socket.as_ref().map_or(-1, AsRawFd::as_raw_fd),
            name: session.name(),
            age_seconds: (now - self.connected_at) / SECOND,
            idle_seconds: (now - self.active_at) / SECOND,
            flags: flags + &tracking,
            db: session.db as usize,
            subscriptions: Line::TOPICS.map(|topic| session.topics.names(topic).len()),
            block: session.multi.block().map(|block| (block.len(), block.bytes())),
            input_bytes: self.input.buffer.len(),
            input_room: self.input.buffer.room(),
            output_bytes: self.unread_bytes(),
            fixed_bytes: size_of::<Self>(),
            last_command: session.last_command,
            user: session.login().name().as_bytes(),
            redirect,
            protocol: session.protocol,
            follows_redirects: session.follows_redirects,
            library: Some((&session.library_name, &session.library_version)),
            watched_keys: session.watches.iter().map(|watch| watch.key_count).sum(),
            thread: 0,
            usage: session.usage,
        }
    }
}
