//! What proxies and servers say to each other beyond RESP. docs/protocols.md has the rules.
//!
//! A proxy sends commands named `KS.*`. A server sends *notices*: lines that start with `@`, a byte that starts no RESP
//! reply, so that no script can forge one.

use crate::resp::{Protocol, Request, write_bulk, write_command, write_header};
use crate::slot::SlotSet;
use crate::topology::{GroupId, Incarnation, Level, Secret, Topology};

pub const LINK: &[u8] = b"KS.LINK";
pub const AS: &[u8] = b"KS.AS";
pub const RESUME: &[u8] = b"KS.RESUME";
pub const PART: &[u8] = b"KS.PART";
pub const EXEC: &[u8] = b"KS.EXEC";
pub const RUN: &[u8] = b"KS.RUN";
pub const CALL: &[u8] = b"KS.CALL";
pub const CANCEL: &[u8] = b"KS.CANCEL";
pub const WATCH: &[u8] = b"KS.WATCH";
pub const UNWATCH: &[u8] = b"KS.UNWATCH";
pub const SUB: &[u8] = b"KS.SUB";
pub const IMPORT: &[u8] = b"KS.IMPORT";
pub const SCRIPT: &[u8] = b"KS.SCRIPT";
pub const ABANDON: &[u8] = b"KS.ABANDON";
pub const RECEIPTS: &[u8] = b"KS.RECEIPTS";
pub const RECALL: &[u8] = b"KS.RECALL";
pub const RECEIVED: &[u8] = b"KS.RECEIVED";
pub const SHOW: &[u8] = b"KS.SHOW";
pub const WHO: &[u8] = b"KS.WHO";

/// The code of the error with which a server turns down a greeting that is meant for another. After any other error
/// the server may be of an older release, and a cluster of the first level tries that level's greeting.
pub const STRANGER: &str = "STRANGER";

/// A SCAN cursor is `slot << CURSOR_HASH_BITS | hash prefix`, which keeps it below 2^53.
pub const CURSOR_HASH_BITS: u32 = 43;
/// A stamp older than this is not reported.
pub const MAX_AGE_MICROS: u64 = 10_000_000;
/// All messages are published at this slot's owner, and keep their place on a shared link by it. So they have one order.
pub const MESSAGE_SLOT: u16 = 0;
/// With so many bytes of replies a run ends early.
pub const RUN_REPLY_BYTES: usize = 4 << 20;

/// Declares an enum whose variants travel as words.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $word:literal,)+ }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub enum $name { $($(#[$variant_doc])* $variant,)+ }

        impl $name {
            pub fn word(self) -> &'static str {
                match self { $(Self::$variant => $word,)+ }
            }

            pub fn parse(word: &[u8]) -> Option<Self> {
                [$(Self::$variant),+].into_iter().find(|variant| variant.word().as_bytes().eq_ignore_ascii_case(word))
            }
        }
    };
}

words! {
    LinkKind {
        /// One reply for each request, in order. Nothing waits on it.
        Shared = "shared",
        /// Replies in any order, matched by id.
        Call = "call",
    }
}

words! {
    /// Why a request did not run. It is safe to send again.
    Refusal {
        Moved = "moved",
        Sealed = "sealed",
        Locked = "locked",
        NotPrimary = "notprimary",
        Loading = "loading",
        /// An earlier request for one of its slots was refused on this link.
        Order = "order",
        /// A script cannot run on a shared link: the server lacks it, it needs other keys, or it takes long.
        Call = "call",
        /// The reply is big, and the link has just had its fill of such.
        Big = "big",
    }
}

words! {
    /// How `KS.CANCEL` ends a blocked call.
    Cancel {
        Timeout = "timeout",
        Error = "error",
    }
}

words! {
    /// What `KS.SUB` subscribes to.
    Topic {
        Channel = "channel",
        Pattern = "pattern",
        Shard = "shard",
        Monitor = "monitor",
        Changes = "changes",
    }
}

/// The first byte of every notice.
pub const NOTICE: u8 = b'@';
const MAX_NOTICE_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Notice {
    /// Stands in place of a reply.
    Refused(Refusal),
    /// The reply that follows read slots whose youngest stamp is this old.
    Age { micros: u64 },
    /// The reply or refusal that follows answers this call.
    Reply { id: u64 },
    /// A RESP3 push follows.
    Push,
    /// The request whose reply follows has entered a log of commands under this number, and its client is not known.
    Who { request: u64 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a notice of the link protocol")]
pub struct BrokenNotice;

impl Notice {
    pub fn write(self, out: &mut Vec<u8>) {
        let mut digits = itoa::Buffer::new();
        let (name, value) = match self {
            Self::Refused(reason) => ("@refused ", reason.word()),
            Self::Age { micros } => ("@age ", digits.format(micros)),
            Self::Reply { id } => ("@reply ", digits.format(id)),
            Self::Push => ("@push", ""),
            Self::Who { request } => ("@who ", digits.format(request)),
        };
        [name, value, "\r\n"].iter().for_each(|part| out.extend_from_slice(part.as_bytes()));
    }

    /// The notice at the start of `input` and its size, or `None` if it is partial.
    pub fn parse(input: &[u8]) -> Result<Option<(Self, usize)>, BrokenNotice> {
        let Some(end) = input.iter().take(MAX_NOTICE_BYTES).position(|&byte| byte == b'\n') else {
            return if input.len() < MAX_NOTICE_BYTES { Ok(None) } else { Err(BrokenNotice) };
        };
        let line = input[..end].strip_suffix(b"\r").ok_or(BrokenNotice)?;
        let notice = if let Some(id) = line.strip_prefix(b"@reply ") {
            number(id).map(|id| Self::Reply { id })
        } else if let Some(micros) = line.strip_prefix(b"@age ") {
            number(micros).map(|micros| Self::Age { micros })
        } else if let Some(request) = line.strip_prefix(b"@who ") {
            number(request).map(|request| Self::Who { request })
        } else if let Some(reason) = line.strip_prefix(b"@refused ") {
            Refusal::parse(reason).map(Self::Refused)
        } else {
            (line == b"@push").then_some(Self::Push)
        };
        Ok(Some((notice.ok_or(BrokenNotice)?, end + 1)))
    }
}

/// The arguments of `KS.AS`: for whom the requests that follow it run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Context<'a> {
    pub db: u32,
    pub protocol: Protocol,
    /// `None` is the default user.
    pub user: Option<&'a [u8]>,
    pub client: Option<ClientDetails<'a>>,
}

/// What MONITOR and the slow log show of a client, and what it has asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientDetails<'a> {
    pub id: u64,
    pub addr: &'a [u8],
    pub name: &'a [u8],
    /// CLIENT NO-TOUCH. A server of level 1 does not know it.
    pub no_touch: bool,
}

impl<'a> Context<'a> {
    pub fn write(&self, out: &mut Vec<u8>) {
        let count = self.client.map_or(3 + usize::from(self.user.is_some()), |client| 7 + usize::from(client.no_touch));
        write_header(out, b'*', count);
        write_bulk(out, AS);
        write_number(out, self.db);
        write_number(out, self.protocol as u8);
        if self.user.is_some() || self.client.is_some() {
            write_bulk(out, self.user.unwrap_or(b"default"));
        }
        if let Some(client) = self.client {
            write_number(out, client.id);
            write_bulk(out, client.addr);
            write_bulk(out, client.name);
            if client.no_touch {
                write_bulk(out, b"NO-TOUCH");
            }
        }
    }

    /// Takes the whole `KS.AS` request.
    pub fn parse(request: &Request<'a>) -> Option<Self> {
        let no_touch = request.arg_is(7, "no-touch");
        let client = match request.len() - usize::from(no_touch) {
            3 | 4 => None,
            7 => Some(ClientDetails {
                id: number(request.arg(4))?,
                addr: request.arg(5),
                name: request.arg(6),
                no_touch,
            }),
            _ => return None,
        };
        let protocol = match request.arg(2) {
            b"2" => Protocol::Resp2,
            b"3" => Protocol::Resp3,
            _ => return None,
        };
        let user = request.get(3).filter(|user| user != b"default");
        Some(Self { db: number(request.arg(1))?, protocol, user, client })
    }
}

/// The arguments of `KS.LINK`, but for the secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Greeting<'a> {
    pub kind: LinkKind,
    pub sender: &'a [u8],

    /// A greeting of the first level has none.
    pub address: Option<Address>,
}

/// Whom a link is meant for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub group: GroupId,
    /// As far as the sender knows it.
    pub incarnation: Option<Incarnation>,
}

impl Address {
    pub fn of(group: GroupId, topology: &Topology) -> Self {
        Self { group, incarnation: topology.groups.get(&group).and_then(|group| group.incarnation) }
    }
}

impl<'a> Greeting<'a> {
    pub fn level(&self) -> Level {
        if self.address.is_some() { Level::SECOND } else { Level::FIRST }
    }

    /// Takes the whole `KS.LINK` request.
    pub fn parse(request: &Request<'a>) -> Option<Self> {
        let address = match Level(number(request.arg(1))?) {
            Level::FIRST => None,
            Level::SECOND => Some(Address {
                group: number(request.get(5)?)?,
                incarnation: request
                    .get(6)
                    .filter(|&word| word != b"-")
                    .map_or(Some(None), |word| number(word).map(Some))?,
            }),
            _ => return None,
        };
        Some(Self { kind: LinkKind::parse(request.arg(2))?, sender: request.arg(3), address })
    }
}

/// Without an address it is the greeting of the first level.
pub fn write_link(out: &mut Vec<u8>, kind: LinkKind, sender: &str, secret: &Secret, address: Option<Address>) {
    let level = if address.is_some() { Level::SECOND } else { Level::FIRST };
    let mut words = vec![level.to_string(), kind.word().into(), sender.into(), secret.to_hex()];
    if let Some(Address { group, incarnation }) = address {
        words.extend([group.to_string(), incarnation.map_or("-".into(), |it| it.to_hex())]);
    }
    write_command(out, &Vec::from_iter([LINK].into_iter().chain(words.iter().map(String::as_bytes))));
}

/// Whether a greeting that got this reply is worth repeating in the form of the first level.
pub fn may_greet_again(reply: &[u8], level: Level) -> bool {
    level == Level::FIRST && reply.strip_prefix(b"-").is_some_and(|error| !error.starts_with(STRANGER.as_bytes()))
}

pub fn write_resume(out: &mut Vec<u8>, slots: &SlotSet) {
    write_header(out, b'*', 1 + slots.len());
    write_bulk(out, RESUME);
    slots.iter().for_each(|slot| write_number(out, slot));
}

pub fn write_part(out: &mut Vec<u8>, slots: &SlotSet, request: &Request<'_>) {
    write_header(out, b'*', 2 + request.len());
    write_bulk(out, PART);
    write_bulk(out, &slots.to_bytes());
    out.extend_from_slice(request.encoded(0..request.len()));
}

/// Starts a call. The `args` arguments of its command must follow.
pub fn write_call_head(out: &mut Vec<u8>, id: u64, args: usize) {
    write_header(out, b'*', 2 + args);
    write_bulk(out, CALL);
    write_number(out, id);
}

pub fn write_cancel(out: &mut Vec<u8>, id: u64, how: Cancel) {
    write_command(out, &[CANCEL, itoa::Buffer::new().format(id).as_bytes(), how.word().as_bytes()]);
}

/// Writes one of the commands whose arguments are all numbers.
pub fn write_numbers(out: &mut Vec<u8>, name: &[u8], numbers: &[u64]) {
    write_header(out, b'*', 1 + numbers.len());
    write_bulk(out, name);
    numbers.iter().for_each(|&number| write_number(out, number));
}

/// An unsigned argument of a `KS.*` command, such as an id, a slot or a count.
pub fn number<T: std::str::FromStr>(digits: &[u8]) -> Option<T> {
    std::str::from_utf8(digits).ok()?.parse().ok()
}

fn write_number(out: &mut Vec<u8>, number: impl itoa::Integer) {
    write_bulk(out, itoa::Buffer::new().format(number).as_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::OwnedRequest;

    #[test]
    fn notices_of_version_1_keep_their_form() {
        let samples = [
            (Notice::Refused(Refusal::NotPrimary), "@refused notprimary\r\n"),
            (Notice::Age { micros: 250 }, "@age 250\r\n"),
            (Notice::Reply { id: u64::MAX }, "@reply 18446744073709551615\r\n"),
            (Notice::Push, "@push\r\n"),
            (Notice::Who { request: 3 }, "@who 3\r\n"),
        ];
        for (notice, text) in samples {
            let mut out = Vec::new();
            notice.write(&mut out);
            assert_eq!(out, text.as_bytes());
            assert_eq!(Notice::parse(&out), Ok(Some((notice, text.len()))));
            (0..out.len()).for_each(|cut| assert_eq!(Notice::parse(&out[..cut]), Ok(None)));
        }
        assert_eq!(Notice::parse(b"@refused politely\r\n"), Err(BrokenNotice));
        assert_eq!(Notice::parse(&[b'@'; 100]), Err(BrokenNotice));
    }

    #[test]
    fn contexts_of_version_1_keep_their_form() {
        let client = Some(ClientDetails { id: 7, addr: b"[::1]:5", name: b"web", no_touch: false });
        let unseen = client.map(|client| ClientDetails { no_touch: true, ..client });
        let samples = [
            (Context::default(), "KS.AS 0 2"),
            (Context { db: 9, protocol: Protocol::Resp3, user: Some(b"app"), client: None }, "KS.AS 9 3 app"),
            (Context { client, ..Context::default() }, "KS.AS 0 2 default 7 [::1]:5 web"),
            (Context { client: unseen, ..Context::default() }, "KS.AS 0 2 default 7 [::1]:5 web NO-TOUCH"),
        ];
        for (context, words) in samples {
            let expected = OwnedRequest::from_args(words.split(' ').collect::<Vec<_>>());
            let mut out = Vec::new();
            context.write(&mut out);
            assert_eq!(out, expected.frame().as_ref());
            assert_eq!(Context::parse(&expected.request()), Some(context));
        }
    }
}
