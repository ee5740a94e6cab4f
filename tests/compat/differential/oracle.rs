//! Which Redis is held against us, and which calls it is the judge of.

use kiloslot_proto::commands::{Argument, Command, Flags};
use kiloslot_testkit::{Peer, Redis, Server};

/// The options that Redis has given to older commands since 7.0.
#[rustfmt::skip]
const NEW_OPTIONS: &[&str] = &[
    "IFEQ", "IFNE", "IFDEQ", "IFDNE", "NOVALUES", "WITHSCORE", "DIFF", "DIFF1", "ANDOR", "ONE", "KEEPREF", "DELREF",
    "ACKED", "IDMPAUTO", "IDMP", "CLAIM",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Oracle {
    /// Judges the calls that it has.
    Redis7,
    /// Judges the calls that came later, and what they leave for the older ones to find.
    Redis8,
}

impl Oracle {
    pub fn start(self, args: &[&str]) -> Server {
        if self == Self::Redis7 { Redis::start(args) } else { Peer::Redis8.start(args) }
    }

    pub fn has_command(self, command: &Command) -> bool {
        match self {
            Self::Redis7 => !command.is(Flags::SECOND_LEVEL),
            // It has added nothing to these, and prints their numbers in another way.
            Self::Redis8 => command.name != "delifeq" && command.family != "geo",
        }
    }

    /// Whether it knows all that this part of a command's syntax cannot do without.
    pub fn has_argument(self, command: &Command, argument: &Argument) -> bool {
        let has = |part: &Argument| self.has_argument(command, part);
        match argument.word {
            "" if argument.is_choice => argument.parts.iter().any(has),
            "" => argument.parts.iter().all(|part| part.optional || has(part)),
            word => !is_valkeys(command, word) && (self == Self::Redis8 || !is_new_option(command, word)),
        }
    }
}

pub fn is_new_option(command: &Command, word: &str) -> bool {
    NEW_OPTIONS.contains(&word) || (word == "COUNT" && command.syntax.contains("AGGREGATE"))
}

fn is_valkeys(command: &Command, word: &str) -> bool {
    matches!((command.name, word), (_, "NOSCORES" | "BYPOLYGON") | ("hsetex", "NX" | "XX"))
}
