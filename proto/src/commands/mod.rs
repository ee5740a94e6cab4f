//! The command table. Each command is described once, and routing, dispatch, ACLs, `COMMAND` and the docs read that row.

mod absent;
mod builder;
mod describe;
mod facts;
mod flags;
mod index;
mod keys;
mod renames;
mod syntax;
mod table;

pub use absent::{OUT_OF_SCOPE, OutOfScope};
pub use describe::{describe, public};
pub use facts::{
    Across, Audit, Awaited, Control, Deadline, Effect, Join, NamedDatabase, ScriptBy, Secrets, Timeout, Touches,
};
pub use flags::{Access, Categories, Flags};
pub use index::{find, id, lookup};
use keys::{Finder, KeySpec};
pub use keys::{Key, Keys};
pub use renames::{Renamed, Renames};
pub use syntax::Argument;
pub use table::{ALL, COUNT};

use crate::resp::Request;

/// A command, a container of subcommands such as `config`, or a subcommand.
#[derive(Clone, Copy, Debug)]
pub struct Command {
    /// The row's index in [`ALL`]. It differs between versions, so it never leaves the process.
    pub id: usize,
    /// In lower case: `get`, or `config|get` for a subcommand.
    pub name: &'static str,
    /// The number of arguments, names included; if negative, the least number.
    pub arity: i32,
    pub flags: Flags,
    pub categories: Categories,
    pub family: &'static str,
    pub since: &'static str,
    /// The arguments: `KEYWORD value [optional] <one|another> repeated...`.
    pub syntax: &'static str,
    pub summary: &'static str,
    pub control: Control,
    pub touches: Touches,
    pub across: Across,
    pub effect: Effect,
    pub script: Option<ScriptBy>,
    /// How it waits for its keys.
    pub wait: Option<(Timeout, Awaited)>,
    pub named_database: NamedDatabase,
    pub deadline: Deadline,
    pub audit: Option<Audit>,
    secrets: Secrets,
    own_name_start: u8,
    subcommand_count: u8,
    only_key: u8,
    finder: Finder,
    spec_count: u8,
    specs: [KeySpec; 3],
}

impl Command {
    /// Whether it has any of `flags`.
    #[inline]
    pub const fn is(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }

    /// Whether a request of this many arguments, names included, fits its arity.
    #[inline]
    pub const fn accepts(&self, arguments: usize) -> bool {
        if self.arity < 0 { arguments >= self.arity.unsigned_abs() as usize } else { arguments == self.arity as usize }
    }

    #[inline]
    pub const fn is_subcommand(&self) -> bool {
        self.own_name_start != 0
    }

    /// The name without the container's: `get` for `config|get`.
    pub const fn own_name(&self) -> &'static str {
        self.name.split_at(self.own_name_start as usize).1
    }

    /// The name as people write it: `CONFIG GET`.
    pub fn spoken_name(&self) -> String {
        self.name.replace('|', " ").to_uppercase()
    }

    /// The container of a subcommand; any other command is its own.
    pub fn top_level(&self) -> &'static Command {
        ALL[..=self.id].iter().rfind(|command| !command.is_subcommand()).expect("a container precedes its subcommands")
    }

    pub const fn subcommands(&self) -> &'static [Command] {
        ALL.split_at(self.id + 1).1.split_at(self.subcommand_count as usize).0
    }

    pub const fn subcommand(&self, name: &[u8]) -> Option<&'static Command> {
        let mut candidates = self.subcommands();
        while let [candidate, others @ ..] = candidates {
            if name.eq_ignore_ascii_case(candidate.own_name().as_bytes()) {
                return Some(candidate);
            }
            candidates = others;
        }
        None
    }

    /// Redis's error for a request with too few or too many arguments.
    pub fn arity_error(&self) -> String {
        format!("ERR wrong number of arguments for '{}' command", self.name)
    }
}

/// The row that a request names, if its arguments fit; otherwise Redis's error, such as `ERR unknown command …`.
///
/// Internal commands resolve too. For requests from clients and scripts, use [`resolve_public`].
#[inline]
pub fn resolve(request: &Request) -> Result<&'static Command, Vec<u8>> {
    resolve_without(request, Flags::empty())
}

/// [`resolve`], with internal commands unknown.
#[inline]
pub fn resolve_public(request: &Request) -> Result<&'static Command, Vec<u8>> {
    resolve_without(request, Flags::INTERNAL)
}

#[inline]
fn resolve_without(request: &Request, hidden: Flags) -> Result<&'static Command, Vec<u8>> {
    match identify(request) {
        Some(command) if !command.is(hidden) && command.accepts(request.len()) => Ok(command),
        Some(command) if !command.is(hidden) => Err(command.arity_error().into_bytes()),
        _ => Err(unknown_error(request)),
    }
}

/// The row that a request names, whether or not its arguments fit.
#[inline(always)]
pub fn identify(request: &Request) -> Option<&'static Command> {
    let arguments = request.len();
    let command = if arguments > 0 { lookup(request.arg(0))? } else { return None };
    if command.subcommand_count == 0 || arguments == 1 { Some(command) } else { command.subcommand(request.arg(1)) }
}

/// Of what a client sent, so much is shown in an error.
const QUOTED_BYTES: usize = 128;

/// Redis's error for a command or a subcommand that does not exist, with the reason if it is one of Redis's.
#[cold]
fn unknown_error(request: &Request) -> Vec<u8> {
    let name = request.get(0).unwrap_or_default();
    let (error, family) = match lookup(name).filter(|command| command.subcommand_count != 0) {
        Some(container) => {
            let subcommand = request.get(1).unwrap_or_default();
            let advice = format!(". Try {} HELP.", container.name.to_uppercase());
            let error = [b"ERR unknown subcommand ", &quote(subcommand, QUOTED_BYTES)[..], advice.as_bytes()].concat();
            (error, OutOfScope::of(&[name, b"|", &subcommand[..subcommand.len().min(QUOTED_BYTES)]].concat()))
        }
        None => (unknown_command_error(request), OutOfScope::of(name).filter(|_| !name.starts_with(b"@"))),
    };
    match family {
        Some(family) => [error.trim_ascii_end(), b" (", family.reason.as_bytes(), b")"].concat(),
        None => error,
    }
}

/// Redis's error for a request whose first word is the name of no command.
pub fn unknown_command_error(request: &Request) -> Vec<u8> {
    let mut arguments = request.args();
    let name = arguments.next().unwrap_or_default();
    let mut shown = Vec::new();
    while let Some(argument) = arguments.next().filter(|_| shown.len() < QUOTED_BYTES) {
        shown.extend(quote(argument, QUOTED_BYTES - shown.len()));
        shown.push(b' ');
    }
    [b"ERR unknown command ", &quote(name, QUOTED_BYTES)[..], b", with args beginning with: ", &shown].concat()
}

/// Redis prints the arguments as C strings, and a line break would end the reply.
fn quote(argument: &[u8], most: usize) -> Vec<u8> {
    let shown = argument.iter().take(most).take_while(|&&byte| byte != 0);
    let shown = shown.map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte });
    [b'\''].into_iter().chain(shown).chain([b'\'']).collect()
}
