//! Random commands, from the syntax in the command table.

use std::fmt;

use fastrand::Rng;
use kiloslot_proto::commands::{self, Argument, Command, Flags};
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_testkit::{Client, words};

use super::values::{EQUAL_SCORES, FAMILIES, ODDITIES, Values};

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
    let is_special = ["migrate", "wait", "pfdebug", "pfselftest"].contains(&command.name);
    is_on_data && !is_special && command.subcommands().is_empty() && !command.is_descriptive()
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

    pub fn is_write(&self) -> bool {
        self.command.is(Flags::WRITE)
    }

    pub fn keys(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.command.keys(&OwnedRequest::from_args(&self.args).request()).map(|key| &self.args[key.position])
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
    values: Values,
    grammars: Vec<(&'static Command, Vec<Argument<'static>>)>,
}

impl Generator {
    pub fn new(mut rng: Rng, redis: &mut Client) -> Self {
        let grammars = commands::public().filter(|it| is_generated(it)).map(|it| (it, it.arguments())).collect();
        Self { values: Values::new(rng.fork(), redis), rng, grammars }
    }

    pub fn commands(&self) -> impl Iterator<Item = &'static Command> {
        self.grammars.iter().map(|(command, _)| *command)
    }

    /// Starts from nothing, and dwells on one family so that its values get a history.
    pub fn round(&mut self, round: usize, length: usize) -> Vec<Step> {
        let family = FAMILIES[round / 2 % FAMILIES.len()];
        let mut steps = vec![Step::new(words("FLUSHALL"))];
        steps.extend(FAMILIES.iter().flat_map(|family| self.values.filling(family)).map(Step::new));
        while steps.len() < length {
            let index = self.rng.usize(..self.grammars.len());
            let command = self.grammars[index].0;
            let odds = match command.name {
                "select" | "swapdb" | "flushdb" => 12,
                _ if command.family == family => 1,
                _ => 8,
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
        let mut expansion =
            Expansion { rng: &mut self.rng, values: &mut self.values, command, args: Vec::new(), repeat: None };
        grammar.iter().for_each(|argument| expansion.expand(argument));
        let mut args = expansion.args;
        // A range by member is defined only where all scores are equal.
        if command.name.contains("lex") || args.iter().any(|arg| arg == b"BYLEX") {
            args[usize::from(command.name == "zrangestore")] = EQUAL_SCORES.into();
        }
        // One in six is damaged, to compare the errors.
        let at = self.rng.usize(..=args.len());
        match self.rng.u8(..24) {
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
        if step.is_left_to_chance() { Vec::new() } else { [step].into_iter().chain(repair).collect() }
    }
}

struct Expansion<'a> {
    rng: &'a mut Rng,
    values: &'a mut Values,
    command: &'static Command,
    args: Vec<Vec<u8>>,
    /// How often lists repeat, once `numkeys` or a list of streams has fixed it.
    repeat: Option<usize>,
}

impl Expansion<'_> {
    fn expand(&mut self, argument: &Argument) {
        if argument.optional && self.rng.u8(..5) < 3 {
            return;
        }
        let times = if argument.repeated { self.repeat.unwrap_or_else(|| self.rng.usize(1..=3)) } else { 1 };
        for _ in 0..times {
            match argument.word {
                "" if argument.is_choice => {
                    let chosen = self.rng.choice(&argument.parts).unwrap();
                    self.expand(chosen);
                }
                "" => argument.parts.iter().for_each(|part| self.expand(part)),
                "numkeys" => self.args.push(self.repeat.insert(self.rng.usize(1..=3)).to_string().into()),
                name if name.contains(char::is_lowercase) => self.args.push(self.values.named(self.command, name)),
                keyword => {
                    self.repeat = self.repeat.or((keyword == "STREAMS").then(|| self.rng.usize(1..=2)));
                    self.args.push(keyword.into());
                }
            }
        }
    }
}
