//! Random commands, from the syntax in the command table.

use std::collections::BTreeSet;
use std::fmt;

use fastrand::Rng;
use kiloslot_proto::commands::{self, Argument, Command, Flags};
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_testkit::{Client, words};

use super::oracle::{Oracle, is_new_option};
use super::values::{EQUAL_SCORES, FAMILIES, ODDITIES, Values};

/// Those with new commands or options, the ones with the most more than once.
const CHANGED_FAMILIES: &[&str] = &["hash", "stream", "string", "sorted-set", "hash", "stream", "string", "bitmap"];
const SCRIPT: &str = "return redis.pcall(unpack(ARGV))";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wrapping {
    None,
    /// Also the way to send a blocking command without waiting for it.
    Multi,
    /// A script that declares no keys.
    Script,
}

#[derive(Clone)]
pub struct Step {
    pub command: &'static Command,
    pub args: Vec<Vec<u8>>,
    pub wrapping: Wrapping,
}

/// Whether the command is about data, and Redis has it.
fn is_generated(command: &Command) -> bool {
    let is_on_data =
        FAMILIES.contains(&command.family) || ["dbsize", "select", "swapdb", "flushdb"].contains(&command.name);
    let is_special = ["migrate", "wait", "waitaof", "pfdebug", "pfselftest"].contains(&command.name);
    is_on_data && !is_special && command.subcommands().is_empty() && !command.is_descriptive()
}

fn has_changed(command: &Command) -> bool {
    let mut words = command.syntax.split(|letter: char| !letter.is_alphanumeric());
    command.is(Flags::SECOND_LEVEL) || words.any(|word| is_new_option(command, word))
}

impl Step {
    pub fn new(args: Vec<Vec<u8>>) -> Self {
        let command = commands::identify(&OwnedRequest::from_args(&args).request()).unwrap();
        Self { command, args, wrapping: Wrapping::None }
    }

    pub fn requests(&self) -> Vec<Vec<Vec<u8>>> {
        match self.wrapping {
            Wrapping::None => vec![self.args.clone()],
            Wrapping::Multi => vec![words("MULTI"), self.args.clone(), words("EXEC")],
            Wrapping::Script => vec![[vec!["EVAL".into(), SCRIPT.into(), "0".into()], self.args.clone()].concat()],
        }
    }

    pub fn has(&self, word: &str) -> bool {
        self.args[1..].iter().any(|arg| arg.eq_ignore_ascii_case(word.as_bytes()))
    }

    /// Whether Redis 7.0 lacks this call.
    pub fn is_new(&self) -> bool {
        let is_new = |arg: &Vec<u8>| str::from_utf8(arg).is_ok_and(|word| is_new_option(self.command, word));
        self.command.is(Flags::SECOND_LEVEL) || self.args.iter().any(is_new)
    }

    pub fn is_write(&self) -> bool {
        self.command.is(Flags::WRITE)
    }

    pub fn keys(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.command.keys(&OwnedRequest::from_args(&self.args).request()).map(|key| &self.args[key.position])
    }

    /// Whether Redis 8 cannot be the judge of this call.
    fn differs_from_redis_8(&self) -> bool {
        let after = |word: &'static [u8]| self.args.iter().skip_while(move |arg| *arg != word).skip(1);
        match self.command.name {
            // It answers twice.
            "set" if self.has("ifdeq") || self.has("ifdne") => {
                self.has("get") && after(b"IFDEQ").take(1).chain(after(b"IFDNE").take(1)).any(|it| it.len() != 16)
            }
            // It claims nothing after a stream whose history it has read.
            "xreadgroup" if self.has("claim") => {
                let streams = after(b"STREAMS").count() / 2;
                streams > 1 && after(b"STREAMS").nth(streams).is_some_and(|id| id != b">")
            }
            // Its event names a field twice that it deletes once.
            "hsetex" => {
                let mut seen = BTreeSet::new();
                !after(b"FIELDS").skip(1).step_by(2).all(|field| seen.insert(field))
            }
            // When it deletes a key whose deadline has passed already is up to the clock.
            "msetex" => after(b"EXAT").take(1).chain(after(b"PXAT").take(1)).any(|time| time == b"1"),
            "hscan" => self.args.get(2).is_some_and(|cursor| cursor != b"0"),
            _ if self.is_new() => false,
            // These old calls have another outcome than in Redis 7.0.
            "set" => self.has("exat") || self.has("pxat"),
            "sort" | "sort_ro" | "xsetid" => true,
            _ => self.has("entriesread"),
        }
    }

    /// Whether Redis's own outcome depends on the clock, or on the order in its hash tables.
    fn is_left_to_chance(&self) -> bool {
        match self.command.name {
            "sort" | "sort_ro" => self.has("by") && (self.has("alpha") || self.args[1].starts_with(b"set")),
            "xadd" => self.has("*"),
            _ => self.command.family == "geo" && self.has("any"),
        }
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["", "(in MULTI) ", "(in a script) "][self.wrapping as usize])?;
        self.args.iter().try_for_each(|arg| match arg.escape_ascii().to_string() {
            text if text.len() > 60 => write!(f, "{text:.20}…({} bytes) ", arg.len()),
            text if text.is_empty() || text.contains([' ', '\\']) => write!(f, "\"{text}\" "),
            text => write!(f, "{text} "),
        })
    }
}

pub struct Generator {
    rng: Rng,
    oracle: Oracle,
    values: Values,
    grammars: Vec<(&'static Command, Vec<Argument<'static>>)>,
}

impl Generator {
    pub fn new(mut rng: Rng, oracle: Oracle, redis: &mut Client) -> Self {
        let known = commands::public().filter(|it| is_generated(it) && oracle.has_command(it));
        let grammars = known.map(|it| (it, it.arguments())).collect();
        Self { values: Values::new(rng.fork(), oracle, redis), rng, oracle, grammars }
    }

    pub fn commands(&self) -> impl Iterator<Item = &'static Command> {
        self.grammars.iter().map(|(command, _)| *command)
    }

    /// Starts from nothing, and dwells on one family so that its values get a history.
    pub fn round(&mut self, round: usize, length: usize) -> Vec<Step> {
        let families = if self.oracle == Oracle::Redis7 { FAMILIES } else { CHANGED_FAMILIES };
        let family = families[round / 2 % families.len()];
        let mut steps = vec![Step::new(words("FLUSHALL"))];
        steps.extend(FAMILIES.iter().flat_map(|family| self.values.filling(family)).map(Step::new));
        while steps.len() < length {
            let index = self.rng.usize(..self.grammars.len());
            let command = self.grammars[index].0;
            let odds = match command.name {
                "select" | "swapdb" | "flushdb" => 12,
                _ if self.oracle == Oracle::Redis7 => {
                    if command.family == family {
                        1
                    } else {
                        8
                    }
                }
                _ if command.family == family => {
                    if has_changed(command) {
                        1
                    } else {
                        3
                    }
                }
                _ => {
                    if command.family == "generic" {
                        6
                    } else {
                        40
                    }
                }
            };
            if self.rng.u8(..odds) == 0 {
                steps.extend(self.steps(index));
            }
            if self.rng.u8(..150) == 0 {
                steps.extend(self.values.filling(family).into_iter().map(Step::new));
            }
        }
        steps
    }

    fn steps(&mut self, index: usize) -> Vec<Step> {
        let (command, grammar) = &self.grammars[index];
        let Self { rng, values, oracle, .. } = self;
        let mut expansion = Expansion { rng, values, oracle: *oracle, command, args: Vec::new(), repeat: None };
        grammar.iter().for_each(|argument| expansion.expand(argument));
        let mut args = expansion.args;
        // A range by member is defined only where all scores are equal.
        if command.name.contains("lex") || args.iter().any(|arg| arg == b"BYLEX") {
            args[usize::from(command.name == "zrangestore")] = EQUAL_SCORES.into();
        }
        let whole = Step {
            command,
            args: command.name.split('|').map(Into::into).chain(args.clone()).collect(),
            wrapping: Wrapping::None,
        };
        // One in six is damaged, to compare the errors.
        let at = self.rng.usize(..=args.len());
        match self.rng.u8(..24) {
            _ if self.oracle == Oracle::Redis8 && !whole.is_new() => {}
            0 if at < args.len() => drop(args.remove(at)),
            1 | 2 if at < args.len() => args[at] = (*self.rng.choice(ODDITIES).unwrap()).into(),
            3 => args.extend(args.iter().rfind(|arg| arg.first().is_some_and(u8::is_ascii_uppercase)).cloned()),
            _ => {}
        }
        let wrapping = match self.rng.u8(..16) {
            _ if command.is(Flags::BLOCKING) => Wrapping::Multi,
            0 => Wrapping::Multi,
            1 => Wrapping::Script,
            _ => Wrapping::None,
        };
        let step = Step { command, args: command.name.split('|').map(Into::into).chain(args).collect(), wrapping };
        // After SPOP the two sets differ.
        let repair =
            step.keys().filter(|_| command.name == "spop").map(|key| Step::new(vec!["DEL".into(), key.clone()]));
        let repair = Vec::from_iter(repair);
        // Damage can turn a call into one that the other oracle is the judge of.
        let is_judged = self.oracle == Oracle::Redis7 || !step.differs_from_redis_8();
        if !is_judged || step.is_left_to_chance() || step.is_new() != whole.is_new() {
            Vec::new()
        } else {
            self.preparation(&step).into_iter().chain([step]).chain(repair).collect()
        }
    }
}

impl Generator {
    /// Redis 8 makes a consumer as soon as a call names it. Redis 7.0 waits until it is given something, as we do.
    fn preparation(&self, step: &Step) -> Vec<Step> {
        let names = match step.command.name {
            _ if self.oracle == Oracle::Redis7 || step.is_new() => None,
            "xclaim" | "xautoclaim" | "xreadgroup" => step.args.get(2..4),
            _ => None,
        };
        let create =
            |names: &[Vec<u8>], key: &Vec<u8>| [&words("XGROUP CREATECONSUMER"), &[key.clone()][..], names].concat();
        names.into_iter().flat_map(|names| step.keys().map(move |key| Step::new(create(names, key)))).collect()
    }
}

struct Expansion<'a> {
    rng: &'a mut Rng,
    values: &'a mut Values,
    oracle: Oracle,
    command: &'static Command,
    args: Vec<Vec<u8>>,
    /// How often lists repeat, once a count or a list of streams has fixed it.
    repeat: Option<usize>,
}

impl Expansion<'_> {
    fn expand(&mut self, argument: &Argument) {
        if !self.oracle.has_argument(self.command, argument) || (argument.optional && self.rng.u8(..5) < 3) {
            return;
        }
        let times = if argument.repeated { self.repeat.unwrap_or_else(|| self.rng.usize(1..=3)) } else { 1 };
        for _ in 0..times {
            match argument.word {
                "" if argument.is_choice => {
                    let known = argument.parts.iter().filter(|part| self.oracle.has_argument(self.command, part));
                    let chosen = self.rng.choice(Vec::from_iter(known)).unwrap();
                    self.expand(chosen);
                }
                "" => argument.parts.iter().for_each(|part| self.expand(part)),
                "numkeys" | "numfields" | "numids" => {
                    self.args.push(self.repeat.insert(self.rng.usize(1..=3)).to_string().into())
                }
                name if name.contains(char::is_lowercase) => self.args.push(self.values.named(self.command, name)),
                keyword => {
                    self.repeat = self.repeat.or((keyword == "STREAMS").then(|| self.rng.usize(1..=2)));
                    self.args.push(keyword.into());
                }
            }
        }
    }
}
