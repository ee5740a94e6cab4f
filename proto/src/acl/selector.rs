//! One set of rules about commands, keys, channels and databases. A request passes if one selector allows all of it.

use super::Denial;
use super::databases::Databases;
use crate::commands::{self, Access, COUNT, Categories, Command, Control, Flags, OutOfScope};
use crate::glob;
use crate::link::Topic;
use crate::resp::Request;

pub(super) const SYNTAX: &str = "Syntax error";
const UNKNOWN: &str = "Unknown command or category name in ACL";
const KEY_AFTER_ALL: &str = "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not \
    have any effect. Try 'resetkeys' to start with an empty list of patterns";
const CHANNEL_AFTER_ALL: &str = "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and \
    does not have any effect. Try 'resetchannels' to start with an empty list of channels";

/// The category that Redis 8 has for the family `bf`.
const BLOOM: &str = "@bloom";

const READ: u8 = 1;
const WRITE: u8 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Selector {
    /// By command id.
    allowed: Box<[bool; COUNT]>,
    /// Commands that are allowed only with this first argument, as in `+select|0`.
    first_arguments: Vec<(usize, String)>,
    /// The rules about commands that still matter, starting with `+@all` or `-@all`.
    command_rules: Vec<String>,
    /// Patterns with what they permit; `None` for all keys.
    keys: Option<Vec<(String, u8)>>,
    /// `None` for all channels.
    channels: Option<Vec<String>>,
    /// `None` for all databases.
    databases: Option<Databases>,
}

impl Selector {
    /// Allows no command and no key.
    pub fn new(all_channels: bool) -> Self {
        Self {
            allowed: Box::new([false; COUNT]),
            first_arguments: Vec::new(),
            command_rules: vec!["-@all".into()],
            keys: Some(Vec::new()),
            channels: (!all_channels).then(Vec::new),
            databases: None,
        }
    }

    pub fn apply(&mut self, rule: &str) -> Result<(), &'static str> {
        if has_space(rule) {
            return Err(if rule.starts_with(['+', '-']) { UNKNOWN } else { SYNTAX });
        }
        let lower = rule.to_ascii_lowercase();
        match (lower.as_str(), rule.split_at_checked(1).ok_or(SYNTAX)?) {
            ("allkeys" | "~*", _) => self.keys = None,
            ("resetkeys", _) => self.keys = Some(Vec::new()),
            ("allchannels" | "&*", _) => self.channels = None,
            ("resetchannels", _) => self.channels = Some(Vec::new()),
            ("alldbs", _) => self.databases = None,
            ("resetdbs", _) => self.databases = Some(Databases::default()),
            (lower, _) if lower.starts_with("db=") => self.databases = Some(Databases::parse(&lower[3..])?),
            ("allcommands" | "+@all", _) => self.reset_commands(true),
            ("nocommands" | "-@all", _) => self.reset_commands(false),
            (_, ("~", pattern)) => self.add_keys("RW", pattern)?,
            (_, ("%", rest)) => {
                rest.split_once('~').ok_or(SYNTAX).and_then(|(mode, keys)| self.add_keys(mode, keys))?
            }
            (_, ("&", pattern)) => {
                let channels = self.channels.as_mut().ok_or(CHANNEL_AFTER_ALL)?;
                if !channels.iter().any(|known| known == pattern) {
                    channels.push(pattern.into());
                }
            }
            (_, (sign @ ("+" | "-"), _)) => {
                self.change_commands(&lower[1..], sign == "+")?;
                // An earlier rule about the same name, or about a part of it, has been overridden.
                let is_overridden = |earlier: &String| {
                    earlier[1..].strip_prefix(&lower[1..]).is_some_and(|rest| rest.is_empty() || rest.starts_with('|'))
                };
                self.command_rules.retain(|earlier| !is_overridden(earlier));
                self.command_rules.push(lower);
            }
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn add_keys(&mut self, mode: &str, pattern: &str) -> Result<(), &'static str> {
        let keys = self.keys.as_mut().ok_or(KEY_AFTER_ALL)?;
        let rights = match mode.to_ascii_uppercase().as_str() {
            "R" => READ,
            "W" => WRITE,
            "RW" | "WR" => READ | WRITE,
            _ => return Err(SYNTAX),
        };
        match keys.iter_mut().find(|(known, _)| known == pattern) {
            Some((_, known_rights)) => *known_rights |= rights,
            None => keys.push((pattern.into(), rights)),
        }
        // It would be described as `~*`, after which no pattern may follow.
        if keys.iter().any(|(pattern, rights)| pattern == "*" && *rights == READ | WRITE) {
            self.keys = None;
        }
        Ok(())
    }

    fn reset_commands(&mut self, is_allowed: bool) {
        self.allowed.fill(is_allowed);
        self.first_arguments.clear();
        self.command_rules = vec![if is_allowed { "+@all" } else { "-@all" }.into()];
    }

    fn change_commands(&mut self, name: &str, is_allowed: bool) -> Result<(), &'static str> {
        let find = |name: &str| commands::find(name.as_bytes()).filter(|command| !command.is(Flags::INTERNAL));
        if OutOfScope::of(name.as_bytes()).is_some() {
            // Nobody can run these, whatever the rule says.
        } else if name == BLOOM {
            commands::public().filter(|command| command.family == "bf").for_each(|it| self.set(it, is_allowed));
        } else if let Some(category) = name.strip_prefix('@') {
            let category = Categories::parse(category.as_bytes()).ok_or(UNKNOWN)?;
            let members = commands::public().filter(|command| command.categories.intersects(category));
            members.for_each(|command| self.set(command, is_allowed));
        } else if let Some(command) = find(name) {
            self.set(command, is_allowed);
        } else {
            let (name, argument) = name.rsplit_once('|').filter(|_| is_allowed).ok_or(UNKNOWN)?;
            match find(name).ok_or(UNKNOWN)? {
                command if command.is_subcommand() => {
                    return Err("Allowing first-arg of a subcommand is not supported");
                }
                _ if argument.is_empty() => return Err(SYNTAX),
                command if !command.subcommands().is_empty() => return Err(UNKNOWN),
                command => {
                    self.first_arguments.retain(|(id, known)| (*id, known.as_str()) != (command.id, argument));
                    self.first_arguments.push((command.id, argument.into()));
                }
            }
        }
        Ok(())
    }

    fn set(&mut self, command: &Command, is_allowed: bool) {
        self.allowed[command.id..=command.id + command.subcommands().len()].fill(is_allowed);
        self.first_arguments.retain(|(id, _)| *id != command.id);
    }

    pub fn allows_everything(&self) -> bool {
        self.keys.is_none() && self.channels.is_none() && self.databases.is_none() && !self.allowed.contains(&false)
    }

    pub fn database_rule(&self) -> Option<String> {
        self.databases.as_ref().map(Databases::describe)
    }

    pub fn second_level_rule(&self) -> Option<String> {
        let is_new = |rule: &&String| {
            let name = &rule.as_bytes()[1..];
            let command = commands::find(name).or_else(|| commands::lookup(name.split(|&byte| byte == b'|').next()?));
            let is_new_command = command.is_some_and(|command| command.is(Flags::SECOND_LEVEL | Flags::NEW_NAME));
            is_new_command || name == BLOOM.as_bytes() || OutOfScope::of(name).is_some()
        };
        self.database_rule().or_else(|| self.command_rules.iter().find(is_new).cloned())
    }

    pub fn check(&self, command: &Command, request: &Request, db: usize) -> Result<(), Denial> {
        let has_allowed_argument = |(id, argument): &(usize, String)| *id == command.id && request.arg_is(1, argument);
        if !self.allowed[command.id]
            && !command.is(Flags::NO_AUTH)
            && !self.first_arguments.iter().any(has_allowed_argument)
        {
            return Err(Denial::Command);
        }
        if let Some(databases) = &self.databases {
            databases.check(command, request, db)?;
        }
        if let Some(patterns) = &self.keys {
            for key in command.keys(request) {
                let (needed, name) = (rights_for(command.access(request, key)), request.arg(key.position));
                let covers = |(pattern, rights): &(String, u8)| {
                    rights & needed == needed && glob::matches(pattern.as_bytes(), name)
                };
                if !patterns.iter().any(covers) {
                    return Err(Denial::Key(key.position));
                }
            }
        }
        let are_patterns = command.control == Control::Subscribe(Topic::Pattern);
        command
            .channel_positions(request)
            .find(|&at| !self.allows_channel(request.arg(at), are_patterns))
            .map_or(Ok(()), |at| Err(Denial::Channel(at)))
    }

    /// A pattern must be one of the allowed patterns, letter for letter.
    pub fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        let covers = |allowed: &String| {
            if is_pattern { allowed.as_bytes() == name } else { glob::matches(allowed.as_bytes(), name) }
        };
        self.channels.as_ref().is_none_or(|channels| channels.iter().any(covers))
    }

    pub fn reads_any_key(&self) -> bool {
        self.keys.as_ref().is_none_or(|keys| keys.iter().any(|(pattern, rights)| pattern == "*" && rights & READ != 0))
    }

    /// The rules about commands, about keys and about channels.
    pub fn parts(&self) -> [String; 3] {
        let key_rule =
            |(pattern, rights): &(String, u8)| format!("{}~{pattern}", ["", "%R", "%W", ""][usize::from(*rights)]);
        let keys = self.keys.as_ref().map_or(vec!["~*".into()], |keys| keys.iter().map(key_rule).collect());
        let channels =
            self.channels.as_ref().map_or(vec!["&*".into()], |all| all.iter().map(|name| format!("&{name}")).collect());
        [&self.command_rules, &keys, &channels].map(|rules| rules.join(" "))
    }

    /// Rules that build it again.
    pub fn describe(&self) -> String {
        let [commands, keys, channels] = self.parts();
        let reset = if self.channels.is_some() { "resetchannels" } else { "" };
        let databases = self.database_rule().unwrap_or_default();
        [&keys, reset, &channels, &databases, &commands]
            .into_iter()
            .filter(|part| !part.is_empty())
            .collect::<Vec<_>>()
            .join(" ")
    }
}

pub(super) fn has_space(text: &str) -> bool {
    text.bytes().any(|byte| matches!(byte, 0 | b' ' | b'\t'..=b'\r'))
}

fn rights_for(access: Access) -> u8 {
    let is_written = access.intersects(Access::INSERT | Access::UPDATE | Access::DELETE);
    (if access.contains(Access::ACCESS) { READ } else { 0 }) | (if is_written { WRITE } else { 0 })
}
