//! What a row says beyond Redis's flags, so that no code has to read it from the spelling of a name.

use std::ops::Range;

use super::Command;
use super::keys::Place;
use crate::link::Topic;
use crate::number::parse_integer;
use crate::resp::Request;

/// What a command does to its connection, or to the messages that others receive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Control {
    None,
    Multi,
    /// EXEC, and a whole block that is sent on a link.
    Exec,
    /// Pipelined requests that are sent on a link to commit as one.
    Run,
    Discard,
    Watch,
    Unwatch,
    Select,
    Ping,
    Quit,
    Reset,
    Subscribe(Topic),
    Unsubscribe(Topic),
    Publish(Topic),
    Monitor,
}

/// Which keys a command may touch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Touches {
    NamedKeys,
    /// Keys that its arguments do not name, too.
    AnyKey,
    WholeKeyspace,
}

/// What the first argument of EVAL and its like is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScriptBy {
    Source,
    Sha,
    FunctionName,
}

/// How a command runs when its keys lie in several groups.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Across {
    /// It must see all its values at once, so they are brought to one place.
    Fetch,
    /// Each group runs it on its own keys, and the replies are joined.
    Split(Join),
    /// MSETNX.
    SetIfNone,
    /// MSETEX.
    SetWithOptions,
    /// The first key that exists decides.
    PopFirst,
    /// LMOVE names the two ends. RPOPLPUSH does not.
    MoveElement {
        names_ends: bool,
    },
    MoveMember,
    /// Each key has an id, as far behind it as there are keys.
    ReadStreams,
    /// It runs at the owner of the slot that its cursor has reached.
    AtCursor,
    /// It runs at the owner of the slot that is its first argument.
    AtSlot,
}

/// How the groups' replies become one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Join {
    /// They are all alike.
    First,
    Sum,
    /// An element for each key, in the order of the keys.
    ByKey,
    /// The elements of all, in one array.
    Concatenate,
    /// Any that is not null.
    Any,
}

/// Where a blocking command says how long it waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timeout {
    /// In seconds.
    FirstArgument,
    /// In seconds.
    LastArgument,
    /// In milliseconds, after BLOCK. Without that option it does not wait.
    BlockOption,
}

/// What ends a blocking command's wait for a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Awaited {
    List,
    SortedSet,
    Stream,
    /// XREADGROUP also wakes, with an error, when its stream is deleted or replaced.
    AnyChange,
}

/// What a write does to its keys as a whole, whatever their type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Other,
    Delete,
    /// Its last key gets the value and the deadline of its first.
    Transfer,
    FlushDatabase,
    FlushAll,
    SwapDatabases,
}

/// Where a command names a database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NamedDatabase {
    None,
    At(u8),
    /// After each DB among the options that follow its two keys.
    Option,
    AllArguments,
}

/// Where a command may hold a deadline in Unix milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deadline {
    None,
    /// It follows the key, and only conditions follow it.
    BeforeConditions,
    PxatOption,
    /// After PXAT among the options that follow its counted pairs. It is that of all their keys.
    AfterPairs,
    /// It follows the key, if ABSTTL is among the options.
    AbsttlOption,
    /// It follows the key, and is that of the fields which follow it.
    OfFields,
    /// After PXAT, before or after the fields that it is for, each of which has its value.
    BesidePairs,
}

/// What a command changes that operators get an event about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Audit {
    Data,
    Databases,
    Settings,
    Users,
    Functions,
}

/// Which arguments MONITOR and the slow log must not show.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Secrets {
    None,
    /// All that follow the command's names.
    All,
    /// The user and the password after AUTH.
    Login,
    /// The password after AUTH, or the user and the password after AUTH2.
    RemoteLogin,
    /// The values of the settings that are secret.
    Settings,
}

impl Command {
    #[inline]
    pub const fn is_script(&self) -> bool {
        self.script.is_some()
    }

    /// The arguments from one key to the next: 2 if each key is followed by its value.
    pub fn key_step(&self) -> usize {
        match self.specs().first().map(|spec| spec.place) {
            Some(Place::Range { step, .. }) => step.into(),
            _ => 1,
        }
    }

    /// Whether this argument is a key in any request for the command.
    pub fn may_have_key_at(&self, position: usize) -> bool {
        let covers = |place| match place {
            Place::Range { first, last, step } if !self.is(super::Flags::MOVABLE_KEYS) => {
                let offset = position.checked_sub(first.into());
                offset.is_some_and(|it| it.is_multiple_of(step.into()))
                    && usize::try_from(last).ok().is_none_or(|last| position <= last)
            }
            _ => true,
        };
        self.specs().iter().any(|spec| covers(spec.place))
    }

    /// The position of the argument that says how many keys follow.
    pub fn key_count_position(&self) -> Option<usize> {
        self.specs().iter().find_map(|spec| match spec.place {
            Place::Counted { position, .. } => Some(position.into()),
            _ => None,
        })
    }

    /// The position of the time for which this request waits, if it may wait for keys at all.
    pub fn timeout_position(&self, request: &Request) -> Option<usize> {
        match self.wait?.0 {
            Timeout::FirstArgument => Some(1),
            Timeout::LastArgument => Some(request.len() - 1),
            Timeout::BlockOption => {
                let first_key = self.keys(request).next()?.position;
                let (mut at, mut found) = (1, None);
                while at < first_key {
                    found = request.arg_is(at, "block").then_some(at + 1).or(found);
                    at += if request.arg_is(at, "group") { 3 } else { 2 - usize::from(request.arg_is(at, "noack")) };
                }
                found
            }
        }
    }

    /// The positions of the arguments that name a database.
    pub fn database_positions(&self, request: &Request) -> impl Iterator<Item = usize> {
        (1..request.len()).filter(move |&at| match self.named_database {
            NamedDatabase::None => false,
            NamedDatabase::At(position) => at == usize::from(position),
            NamedDatabase::Option => at > 3 && request.arg_is(at - 1, "db"),
            NamedDatabase::AllArguments => true,
        })
    }

    /// The database that the request switches to, if it is a SELECT that can succeed.
    pub fn selected_database(&self, request: &Request, databases: usize) -> Option<usize> {
        let number = request.get(1).filter(|_| self.control == Control::Select).and_then(parse_integer)?;
        usize::try_from(number).ok().filter(|&db| db < databases)
    }

    /// The position of this request's deadline in Unix milliseconds.
    pub fn deadline_position(&self, request: &Request) -> Option<usize> {
        let find = |word, from| (from..request.len()).find(|&at| request.arg_is(at, word));
        match self.deadline {
            Deadline::None => None,
            Deadline::BeforeConditions | Deadline::OfFields => Some(2),
            Deadline::BesidePairs => {
                let fields = self.field_positions(request)?;
                find("pxat", 2)
                    .filter(|&at| at < fields.start)
                    .or_else(|| find("pxat", fields.end))
                    .map(|at| at + 1)
                    .filter(|&at| at < request.len())
            }
            Deadline::PxatOption => find("pxat", 3).map(|at| at + 1).filter(|&at| at < request.len()),
            Deadline::AfterPairs => {
                let options = self.keys(request).last()?.position + 2;
                find("pxat", options).map(|at| at + 1).filter(|&at| at < request.len())
            }
            Deadline::AbsttlOption => find("absttl", 4).and(Some(2)).filter(|_| request.arg(2) != b"0"),
        }
    }

    /// The positions of the fields, and of their values if they have any, to which this request may give a deadline.
    pub fn field_positions(&self, request: &Request) -> Option<Range<usize>> {
        let width = match self.deadline {
            Deadline::OfFields => 1,
            Deadline::BesidePairs => 2,
            _ => return None,
        };
        let start = (2..request.len()).find(|&at| request.arg_is(at, "fields"))? + 2;
        let count = usize::try_from(parse_integer(request.get(start - 1)?)?).ok()?;
        Some(start..start.checked_add(count.checked_mul(width)?).filter(|&end| end <= request.len())?)
    }

    /// The positions of the channels or patterns that the request publishes or subscribes to.
    pub fn channel_positions(&self, request: &Request) -> Range<usize> {
        match self.control {
            Control::Publish(_) => 1..request.len().min(2),
            Control::Subscribe(_) => 1..request.len(),
            _ => 0..0,
        }
    }

    /// A request's arguments as MONITOR and the slow log may show them.
    pub fn without_secrets<'a>(
        &self,
        request: Request<'a>,
        is_secret_setting: fn(&[u8]) -> bool,
    ) -> impl Iterator<Item = &'a [u8]> {
        let shown =
            move |(at, arg)| if self.is_secret(&request, at, is_secret_setting) { &b"(redacted)"[..] } else { arg };
        request.args().enumerate().map(shown)
    }

    /// Whether an argument must be kept out of logs. `is_secret_setting` judges a setting's name.
    pub fn is_secret(&self, request: &Request, at: usize, is_secret_setting: impl Fn(&[u8]) -> bool) -> bool {
        let follows = |distance: usize, word: &str| at > distance && request.arg_is(at - distance, word);
        match self.secrets {
            Secrets::None => false,
            Secrets::All => at > usize::from(self.is_subcommand()),
            Secrets::Login => follows(1, "auth") || follows(2, "auth"),
            Secrets::RemoteLogin => follows(1, "auth") || follows(1, "auth2") || follows(2, "auth2"),
            Secrets::Settings => at > 2 && is_secret_setting(request.arg(at - 1)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::{ALL, Flags, resolve};
    use crate::resp::OwnedRequest;

    fn asked<T>(line: &str, question: impl Fn(&Command, &Request) -> T) -> T {
        let request = OwnedRequest::from_args(Vec::from_iter(line.split(' ')));
        question(resolve(&request.request()).unwrap(), &request.request())
    }

    #[test]
    fn no_row_lacks_a_fact_that_its_flags_call_for() {
        for command in ALL.iter().filter(|command| !command.is(Flags::INTERNAL)) {
            let name = command.name;
            assert_eq!(command.wait.is_some(), command.is(Flags::BLOCKING) && command.has_keys(), "{name}");
            assert_eq!(command.is_script(), command.is(Flags::NO_MANDATORY_KEYS), "{name}");
            assert_eq!(command.is_descriptive(), name.ends_with("|help") || name.split('|').next() == Some("command"));
            assert!(command.wait.is_none() || command.across != Across::Fetch, "{name}");
            assert!(command.touches != Touches::WholeKeyspace || command.across != Across::Fetch, "{name}");
        }
    }

    #[test]
    fn positions_follow_the_arguments() {
        let timeouts = ["BLPOP a b 5", "BZMPOP 5 1 a MIN", "XREAD COUNT 1 BLOCK 5 STREAMS a $", "LPOP a"];
        assert_eq!(timeouts.map(|line| asked(line, Command::timeout_position)), [Some(3), Some(1), Some(4), None]);
        assert_eq!(asked("XREADGROUP GROUP block block STREAMS a >", Command::timeout_position), None);
        let deadlines = ["PEXPIREAT a 5 NX", "SET a pxat PXAT 5", "RESTORE a 5 x ABSTTL", "RESTORE a 0 x ABSTTL"];
        assert_eq!(deadlines.map(|line| asked(line, Command::deadline_position)), [Some(2), Some(4), Some(2), None]);
        assert_eq!(asked("MSETEX 1 pxat pxat PXAT 5", Command::deadline_position), Some(5));
        let of_fields = ["HPEXPIREAT a 5 GT FIELDS 1 f", "HSETEX a FIELDS 1 pxat 5", "HSETEX a FIELDS 1 pxat 5 PXAT 5"];
        assert_eq!(of_fields.map(|line| asked(line, Command::deadline_position)), [Some(2), None, Some(7)]);
        for (line, expected) in [("MOVE a 1", &[2][..]), ("COPY db db DB 1", &[4]), ("SWAPDB 0 1", &[1, 2])] {
            assert_eq!(asked(line, |command, request| Vec::from_iter(command.database_positions(request))), expected);
        }
    }

    #[test]
    fn secrets_are_found() {
        let secrets = |command: &Command, request: &Request| {
            Vec::from_iter((0..request.len()).filter(|&at| command.is_secret(request, at, |name| name == b"pass")))
        };
        for (line, expected) in [
            ("AUTH u p", &[1, 2][..]),
            ("ACL SETUSER u >p", &[2, 3]),
            ("HELLO 3 AUTH u p SETNAME n", &[3, 4]),
            ("MIGRATE h 1 k 0 5 AUTH p COPY", &[7]),
            ("CONFIG SET hz 1 pass p", &[5]),
            ("GET auth", &[]),
        ] {
            assert_eq!(asked(line, secrets), expected, "{line}");
        }
    }
}
