//! What a driver and the groups say to each other, as the one argument of `KS.TX`.
//!
//! They are in the form of [`kiloslot_engine::codec`].

use std::time::Duration;

use bytes::Bytes;
use kiloslot_data::config::Config;
use kiloslot_data::error::{Error, Result};
use kiloslot_data::rdb;
pub use kiloslot_engine::codec::Blob;
use kiloslot_engine::session::{Kind, Session};
use kiloslot_engine::shard::Receipt;
pub use kiloslot_engine::shard::TxId;
use kiloslot_proto::resp::Protocol;
use kiloslot_proto::topology::GroupId;
use kiloslot_store::{Held, UnixMs};
use serde::{Deserialize, Serialize};
#[derive(Serialize, Deserialize)]
pub enum Ask {
    Round(Round),
    /// To the home: commit. `voters` are the other groups that must hear of it.
    Decide {
        tx: TxId,
        voters: Vec<GroupId>,
    },
    Finish {
        tx: TxId,
        commits: bool,
    },
    /// To the home: what became of it?
    Inquire(TxId),
    /// Answered with `+OK` once this blocking command, which has one key, would not block.
    Hint {
        db: usize,
        frame: Blob,
    },
    /// As `Decide`, for blocking pops. From here on, only above the first level.
    DecideWithReceipts {
        tx: TxId,
        voters: Vec<GroupId>,
        receipts: Vec<Receipt>,
    },
    /// A round for several requests.
    SharedRound(Round, Sharing),
    /// As `Hint`, for a line of commands whose first has waited so long. Answered with how many elements there are, and for
    /// how many microseconds the next in the owner's line has waited.
    HintForLine {
        db: usize,
        frame: Blob,
        waited: Duration,
    },
}

/// What a round for several requests does when it meets a lock.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Sharing {
    /// It answers `Busy`.
    Yields,
    /// What any round does.
    Waits,
}

/// Takes the locks that the steps need, and then runs them all.
#[derive(Serialize, Deserialize)]
pub struct Round {
    pub tx: TxId,
    /// When the first attempt began. The older of two transactions waits for a lock; the younger gives way.
    pub age: u64,
    /// It is the attempt's first round at this group. Any other needs the branch to be there still.
    pub opens: bool,
    /// The attempt holds no lock anywhere and asks for one, so it can wait for anybody without a deadlock.
    pub is_empty_handed: bool,
    /// A script that has written goes on whatever `maxmemory` says.
    pub heeds_memory: bool,
    pub votes: bool,
    pub client: Client,
    pub steps: Vec<Step>,
}

/// Whom MONITOR and the slow log name.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Client {
    pub user: Option<Bytes>,
    pub addr: Bytes,
    pub name: Bytes,
    /// It travels as [`Step::NoTouch`].
    #[serde(skip)]
    pub no_touch: bool,
}

impl Client {
    pub fn of(session: &Session) -> Self {
        Client {
            user: session.user.clone(),
            addr: session.addr.clone(),
            name: session.name.clone(),
            no_touch: session.no_touch,
        }
    }

    pub fn lend_to(&self, session: &mut Session) {
        Client { user: session.user, addr: session.addr, name: session.name, no_touch: session.no_touch } =
            self.clone();
    }

    /// For asking the engine what this client may do.
    pub fn session(&self) -> Session {
        let mut session = Session::new(Kind::Call(0), Default::default());
        self.lend_to(&mut session);
        session
    }
}

/// How a command is to be understood and answered.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Setting {
    pub db: usize,
    pub is_resp3: bool,
    pub in_script: bool,
}

impl Setting {
    pub fn new(db: usize, protocol: Protocol) -> Self {
        Setting { db, is_resp3: protocol == Protocol::Resp3, in_script: false }
    }

    pub fn protocol(self) -> Protocol {
        if self.is_resp3 { Protocol::Resp3 } else { Protocol::Resp2 }
    }
}

#[derive(Serialize, Deserialize)]
pub enum Step {
    Lock(Blob),
    /// Locks every key, provided that the group owns exactly these slots.
    LockAll(Blob),
    /// Locks what a WATCH token covers, and checks that it still holds.
    Check(Blob),
    Command {
        setting: Setting,
        frame: Blob,
        part: Part,
    },
    Fetch {
        db: usize,
        name: Blob,
        with_value: bool,
    },
    /// Replaces or deletes a key, with these keyspace events: each the bits of its class, and its name.
    Put {
        db: usize,
        name: Blob,
        value: Option<Dumped>,
        events: Vec<(u32, String)>,
    },
    /// The steps that follow run for this client. From here on, only above the first level.
    As(Client),
    /// The client that the steps run for has CLIENT NO-TOUCH on.
    NoTouch,
    /// The branch's time, in Unix milliseconds.
    Time,
    /// As `Fetch`, but it counts as no use of the key, and leaves out a value that takes more memory than this.
    Peek {
        db: usize,
        name: Blob,
        most_bytes: usize,
    },
}

/// A command that spans groups is done in pieces, and shown whole.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Part {
    Whole,
    /// It runs, and neither statistics nor monitors see it.
    Piece,
    /// They see it, and it does not run.
    Shown,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Dumped {
    /// As DUMP gives it.
    pub payload: Blob,
    pub deadline: Option<UnixMs>,
}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    /// One outcome for each step.
    Ran(Vec<Outcome>),
    /// An older transaction holds this key, or with `None`, stands in the way of locking all.
    Conflict(Option<Blob>),
    /// The branch is gone: the link broke, or the primary changed.
    Lost,
    /// A watched key has changed.
    Voided,
    /// The server takes no such writes now, and says why. No step has run.
    Failed(Blob),
    /// Whether the transaction committed, or the branch was there to finish.
    Done(bool),
    /// The attempt is still live.
    Undecided,
    /// Others hold these keys. No step has run.
    Busy(Vec<Blob>),
}

#[derive(Default, Serialize, Deserialize)]
pub struct Outcome {
    /// A command's reply.
    pub reply: Blob,
    pub wait: Option<Waiting>,
    pub value: Option<Dumped>,
}

impl Outcome {
    const TOO_BIG: &[u8] = b"big";

    /// For a key whose value is left out.
    pub fn too_big() -> Self {
        Outcome { reply: Self::TOO_BIG.to_vec().into(), ..Outcome::default() }
    }

    pub fn is_too_big(&self) -> bool {
        self.reply == Self::TOO_BIG
    }
}

/// A blocking command has found nothing.
#[derive(Clone, Serialize, Deserialize)]
pub struct Waiting {
    pub timeout_ms: Option<u64>,
    /// What to run in place of the request from now on.
    pub retry: Option<Blob>,
}

impl From<Box<kiloslot_data::db::Wait>> for Waiting {
    fn from(wait: Box<kiloslot_data::db::Wait>) -> Self {
        let retry = wait.retry.map(|request| request.frame().to_vec().into());
        Waiting { timeout_ms: wait.timeout.map(|timeout| timeout.as_millis() as u64), retry }
    }
}

/// A bigger value is encoded and decoded on a thread of its own.
pub const BIG_VALUE_BYTES: usize = 1 << 20;

impl Step {
    pub fn may_carry_big_value(&self) -> bool {
        matches!(self, Step::Fetch { with_value: true, .. }) || self.big_value().is_some()
    }

    /// The name and the value, if it puts a big one.
    pub fn big_value(&self) -> Option<(&[u8], &Dumped)> {
        match self {
            Step::Put { name, value: Some(value), .. } if value.payload.len() > BIG_VALUE_BYTES => Some((name, value)),
            _ => None,
        }
    }
}

impl Answer {
    pub fn to_reply(&self) -> Vec<u8> {
        let mut reply = Vec::new();
        kiloslot_proto::resp::write_bulk(&mut reply, &kiloslot_engine::codec::encode(self));
        reply
    }
}

impl Dumped {
    pub fn of(held: Held, deadline: Option<UnixMs>) -> Self {
        Dumped { payload: rdb::dump(held, false).into(), deadline }
    }

    pub fn restore(&self, name: &[u8], config: &Config) -> Result<kiloslot_store::Entry> {
        rdb::restore(&self.payload, name, self.deadline, rdb::ReadOptions::new(config.packing())).map_err(Error::new)
    }
}

#[cfg(test)]
mod tests {
    use kiloslot_engine::codec::encode;

    use super::*;

    fn blob(text: &str) -> Blob {
        text.as_bytes().to_vec().into()
    }

    #[test]
    fn asks_keep_their_form() {
        let (tx, setting) =
            (TxId { home: 1, epoch: 2, serial: 3 }, Setting { db: 4, is_resp3: true, in_script: false });
        let value = Some(Dumped { payload: blob("p"), deadline: Some(3) });
        let round = Round {
            tx,
            age: 9,
            opens: true,
            is_empty_handed: false,
            heeds_memory: true,
            votes: false,
            client: Client { user: Some("u".into()), addr: "a".into(), name: "".into(), no_touch: false },
            steps: vec![
                Step::Lock(blob("k")),
                Step::LockAll(blob("s")),
                Step::Check(blob("w")),
                Step::Command { setting, frame: blob("g"), part: Part::Shown },
                Step::Fetch { db: 4, name: blob("k"), with_value: true },
                Step::Put { db: 4, name: blob("k"), value, events: vec![(8, "set".into())] },
            ],
        };
        let asks = [
            Ask::Round(round),
            Ask::Decide { tx, voters: vec![5] },
            Ask::Finish { tx, commits: true },
            Ask::Inquire(tx),
            Ask::Hint { db: 4, frame: blob("g") },
        ];
        let samples: [&[u8]; _] = [
            b"\x01\0\x01\x02\x03\x09\x01\0\x01\0\x01\x01u\x01a\0\x06\0\x01k\x01\x01s\x02\x01w\x03\x04\x01\0\x01g\x02\
              \x04\x04\x01k\x01\x05\x04\x01k\x01\x01p\x01\x06\x01\x08\x03set",
            b"\x01\x01\x01\x02\x03\x01\x05",
            b"\x01\x02\x01\x02\x03\x01",
            b"\x01\x03\x01\x02\x03",
            b"\x01\x04\x04\x01g",
        ];
        assert_eq!(asks.map(|ask| encode(&ask)), samples);
    }

    #[test]
    fn answers_keep_their_form() {
        let wait = Some(Waiting { timeout_ms: Some(7), retry: None });
        let answers = [
            Answer::Ran(vec![Outcome { reply: blob("r"), wait, value: None }]),
            Answer::Conflict(Some(blob("k"))),
            Answer::Lost,
            Answer::Voided,
            Answer::Failed(blob("x")),
            Answer::Done(true),
            Answer::Undecided,
        ];
        let samples: [&[u8]; _] = [
            b"\x01\0\x01\x01r\x01\x01\x07\0\0",
            b"\x01\x01\x01\x01k",
            b"\x01\x02",
            b"\x01\x03",
            b"\x01\x04\x01x",
            b"\x01\x05\x01",
            b"\x01\x06",
        ];
        assert_eq!(answers.map(|answer| encode(&answer)), samples);
    }
}
