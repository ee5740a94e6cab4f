//! The rules of a connection's state, which proxies and servers both keep: MULTI, CLIENT REPLY, CLIENT PAUSE, SELECT,
//! and what a subscriber may send.

mod block;
mod multi;

pub use self::block::{Block, scan_frame};
pub use self::multi::{Multi, QUEUED, exec_aborted};
use crate::client::choice;
use crate::commands::{Command, Control, Flags};
use crate::number::parse_integer;
use crate::resp::Protocol;

/// CLIENT REPLY.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Replies {
    #[default]
    On,
    Off,
    /// The reply of the present request is dropped, and the next one's.
    SkipNext,
    Skip,
}

impl Replies {
    /// Takes the argument of CLIENT REPLY. Its own `+OK` is then subject to [`Replies::drops`], like any reply.
    pub fn set(&mut self, word: &[u8]) -> Result<(), &'static str> {
        let mode = choice(word, &[("on", Self::On), ("off", Self::Off), ("skip", Self::SkipNext)]);
        match (*self, mode.ok_or("ERR syntax error")?) {
            (Self::Off, Self::SkipNext) => {}
            (_, mode) => *self = mode,
        }
        Ok(())
    }

    /// Whether a request's reply is dropped. Ask once for each request, and after CLIENT REPLY has run. `ran` is its
    /// command, unless that was rejected or queued.
    #[inline]
    pub fn drops(&mut self, ran: Option<&Command>) -> bool {
        *self = match *self {
            Self::On => return false,
            Self::Off => Self::Off,
            Self::SkipNext => Self::Skip,
            Self::Skip => Self::On,
        };
        // What confirms a subscription is a push, not a reply. RESET ends the silence.
        let control = ran.map(|command| command.control);
        !matches!(control, Some(Control::Subscribe(_) | Control::Unsubscribe(_) | Control::Reset))
    }
}

/// CLIENT PAUSE, by any kind of clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pause<Time> {
    pub until: Time,
    pub writes_only: bool,
}

impl<Time: Ord> Pause<Time> {
    /// As in Redis, a second pause can only make the first longer and stricter.
    pub fn after(self, earlier: Option<Self>) -> Self {
        let Some(earlier) = earlier else { return self };
        Self { until: self.until.max(earlier.until), writes_only: self.writes_only && earlier.writes_only }
    }

    /// Whether a command with these flags, or a block, must wait.
    pub fn holds(&self, flags: Flags) -> bool {
        !self.writes_only || flags.intersects(Flags::MAY_WRITE)
    }
}

/// Whether a client that has subscriptions may send this. In RESP2 it could not tell a reply from a message.
pub fn check_subscriber(command: &Command, protocol: Protocol) -> Result<(), String> {
    match command.control {
        Control::Subscribe(_) | Control::Unsubscribe(_) | Control::Ping | Control::Quit | Control::Reset => Ok(()),
        _ if protocol == Protocol::Resp3 => Ok(()),
        _ => Err(format!(
            "ERR Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this \
             context",
            command.name
        )),
    }
}

/// The argument of SELECT, where there are so many databases.
pub fn parse_database(argument: &[u8], databases: usize) -> Result<usize, &'static str> {
    let number = parse_integer(argument).ok_or("ERR value is not an integer or out of range")?;
    let number = i32::try_from(number)
        .map_err(|_| "ERR value is out of range, value must between -2147483648 and 2147483647")?;
    usize::try_from(number).ok().filter(|&db| db < databases).ok_or("ERR DB index is out of range")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::find;

    #[test]
    fn skip_drops_one_reply_and_off_drops_all_but_confirmations() {
        let (mut replies, get) = (Replies::On, find(b"get"));
        replies.set(b"SKIP").unwrap();
        assert_eq!([(); 3].map(|()| replies.drops(get)), [true, true, false]);
        replies.set(b"off").unwrap();
        replies.set(b"skip").unwrap();
        assert_eq!([get, None, find(b"subscribe"), get].map(|ran| replies.drops(ran)), [true, true, false, true]);
        assert!(replies.set(b"maybe").is_err() && replies.set(b"on").is_ok() && !replies.drops(get));
    }

    #[test]
    fn a_second_pause_only_tightens_the_first() {
        let pause = Pause { until: 5, writes_only: true };
        assert!(pause.holds(Flags::MAY_REPLICATE) && !pause.holds(Flags::READONLY));
        let both = pause.after(Some(Pause { until: 3, writes_only: false }));
        assert_eq!(both, Pause { until: 5, writes_only: false });
    }
}
