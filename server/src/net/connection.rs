//! One connection's buffers, and the holding back of its replies.

use std::collections::VecDeque;
use std::io;

use kiloslot_proto::buffer::{OutputQueue, ReadBuffer};
use kiloslot_proto::client::memory::Counted;
use kiloslot_proto::resp::{Reply, ReplyScanner, RequestScanner};
use kiloslot_store::UnixMs;
use kiloslot_tls::Socket;

use kiloslot_data::config::OutputLimit;
use kiloslot_engine::session::Session;
use kiloslot_engine::shard::Log;

/// Above this much unread output a connection's requests wait. They are still read, since many clients write a whole
/// pipeline before they read.
const OUTPUT_MARK_BYTES: usize = 4 << 20;

pub struct Connection {
    pub session: Session,
    pub input: ReadBuffer,
    pub output: OutputQueue,
    pub(super) socket: Socket,
    pub(super) scanner: RequestScanner,
    /// The client has sent all that it ever will.
    pub(super) input_ended: bool,
    pub(super) counted: Counted,
    holds: VecDeque<Hold>,
    /// The position in the output up to which `holds` is complete.
    judged_to: u64,
    above_soft_limit_since: Option<UnixMs>,
}

/// The output from position `from` on may reflect the log up to `offset`.
struct Hold {
    from: u64,
    offset: u64,
}

/// A connection that has left the loop. The stream does not block.
pub struct Detached {
    pub stream: kiloslot_tls::Channel,

    /// Replies that the socket had no room for: as a rule, none.
    pub unsent: Vec<u8>,
    pub session: Session,
}

impl Connection {
    pub(super) fn new(socket: Socket, session: Session) -> Self {
        Connection {
            session,
            input: ReadBuffer::default(),
            output: OutputQueue::default(),
            socket,
            scanner: RequestScanner::default(),
            input_ended: false,
            holds: VecDeque::new(),
            counted: Counted::default(),
            judged_to: 0,
            above_soft_limit_since: None,
        }
    }

    #[inline]
    pub(super) fn is_backed_up(&self) -> bool {
        self.output.len() > OUTPUT_MARK_BYTES
    }

    /// Whether some of its output waits for the log, or may have to.
    pub(super) fn is_holding(&self) -> bool {
        !self.holds.is_empty()
    }

    /// Sends what may be sent.
    pub(super) fn flush(&mut self, log: &Log) -> io::Result<()> {
        let released = log.released();
        if std::mem::take(&mut self.session.saw_data) && log.offset() > released {
            self.holds.push_back(Hold { from: self.judged_to, offset: log.offset() });
        }
        self.judged_to = self.output.queued_bytes();
        while self.holds.pop_front_if(|hold| hold.offset <= released).is_some() {}
        self.output.write_up_to(&mut self.socket, self.holds.front().map_or(u64::MAX, |hold| hold.from)).map(drop)
    }

    /// Puts `error` in the place of each reply that waits for the log. Notices and pushes stay.
    pub(super) fn fail_held_replies(&mut self, error: &str) {
        let held_from = self.holds.front().map_or(self.judged_to, |hold| hold.from).max(self.output.sent_bytes());
        let unsent: Vec<u8> = self.output.chunks().flatten().copied().collect();
        let (free, mut held) = unsent.split_at((held_from - self.output.sent_bytes()) as usize);
        self.output.advance(unsent.len());
        self.output.extend(free);
        while let [first, ..] = held {
            let len = match first {
                b'@' => held.iter().position(|&byte| byte == b'\n').map(|end| end + 1),
                _ => ReplyScanner::default().scan(held).ok().flatten(),
            };
            let piece = held.split_off(..len.unwrap_or(held.len())).unwrap_or_default();
            match first {
                b'@' | b'>' | b'-' => self.output.extend(piece),
                _ => Reply::queued(&mut self.output, self.session.protocol).error(error),
            }
        }
        self.holds.clear();
        (self.judged_to, self.session.saw_data) = (self.output.queued_bytes(), false);
    }

    pub(super) fn exceeds(&mut self, limit: OutputLimit, now: UnixMs) -> bool {
        let above = |limit_bytes| limit_bytes != 0 && self.output.len() as u64 >= limit_bytes;
        let since = above(limit.soft_bytes).then(|| self.above_soft_limit_since.unwrap_or(now));
        self.above_soft_limit_since = since;
        above(limit.hard_bytes) || since.is_some_and(|since| (now - since).max(0) as u64 / 1000 > limit.soft_seconds)
    }

    pub fn detach(mut self) -> Option<Detached> {
        self.output.write_to(&mut self.socket).ok()?;
        let stream = self.socket.into_channel()?;
        let unsent = self.output.chunks().flatten().copied().collect();
        Some(Detached { stream, unsent, session: self.session })
    }
}
