//! A cautious reading of a script's source: can it touch any key but its KEYS?
//!
//! It cannot if all of this holds. The reading knows no scopes, so a name counts only if it is bound once in all.
//!
//! - `redis.call` is only ever called, with a command that is spelled out. `local call = redis.call` is as good.
//! - Each argument that may be a key is `KEYS[…]`, `unpack(KEYS)`, or a name for one of the KEYS.
//! - Nothing can change the KEYS table, since it is only ever indexed, measured, unpacked or walked.
//! - Nothing reaches the globals by another way.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;

use kiloslot_proto::commands::{self, Command, Control, Flags, Touches};

use super::lexer::Token::{Close, Name, Number, Open, Symbol, Text};
use super::lexer::{Token, tokens};

pub(super) const MOST_SOURCE_BYTES: usize = 16 << 10;
const OTHER_WAYS: [&str; 11] =
    ["_G", "getfenv", "setfenv", "load", "loadstring", "loadfile", "dofile", "require", "module", "package", "debug"];
/// Lua itself binds these, to what may be a string.
const BOUND_BY_LUA: [&str; 3] = ["self", "arg", "_VERSION"];
/// No row has a fixed key further back.
const LAST_FIXED_KEY: usize = 256;

pub fn is_confined(source: &[u8]) -> bool {
    let tokens = Some(source).filter(|source| source.len() <= MOST_SOURCE_BYTES).and_then(tokens);
    tokens.is_some_and(|tokens| {
        let script = Script::read(&tokens);
        (0..tokens.len()).all(|at| script.is_harmless(at))
    })
}

struct Script<'a> {
    tokens: &'a [Token<'a>],
    /// Where a variable starts that is declared or assigned to.
    targets: BTreeSet<usize>,
    /// How often each name is among those.
    bindings: HashMap<&'a str, usize>,
    /// The names that are declared as one of the KEYS, and those that are declared as `redis.call`.
    keys: BTreeSet<&'a str>,
    callers: BTreeSet<&'a str>,
    /// Where a `redis.call` starts that is given such a name.
    named_calls: BTreeSet<usize>,
}

impl<'a> Script<'a> {
    fn read(tokens: &'a [Token<'a>]) -> Self {
        let (targets, bindings, keys, callers, named_calls) = Default::default();
        let mut script = Script { tokens, targets, bindings, keys, callers, named_calls };
        (0..tokens.len()).for_each(|at| script.note_targets(at));
        for &at in &script.targets {
            if let Some(name) = script.variable(at).filter(|_| !script.has_suffix(at)) {
                *script.bindings.entry(name).or_default() += 1;
            }
        }
        (0..tokens.len()).for_each(|at| script.note_names(at));
        script
    }

    fn token(&self, at: usize) -> Token<'a> {
        self.tokens.get(at).copied().unwrap_or(Symbol(";"))
    }

    fn before(&self, at: usize) -> Token<'a> {
        self.token(at.wrapping_sub(1))
    }

    /// The name here, unless it is a field's.
    fn variable(&self, at: usize) -> Option<&'a str> {
        match (self.before(at), self.token(at)) {
            (Symbol("." | ":"), _) => None,
            (_, Name(name)) => Some(name),
            _ => None,
        }
    }

    fn has_suffix(&self, at: usize) -> bool {
        matches!(self.token(at + 1), Symbol("." | ":") | Open(b'[', _))
    }

    /// The positions of `a, b, c` from here.
    fn list_of_names(&self, first: usize) -> Vec<usize> {
        let next = |&at: &usize| (self.token(at + 1) == Symbol(",")).then_some(at + 2);
        std::iter::successors(Some(first), next).take_while(|&at| self.variable(at).is_some()).collect()
    }

    fn note_targets(&mut self, at: usize) {
        match self.token(at) {
            Name("local" | "for") => self.targets.extend(self.list_of_names(at + 1)),
            // Its name and its parameters.
            Name("function") => {
                let head = self.tokens[at + 1..].iter().take_while(|it| !matches!(it, Close(..) | Name("function")));
                self.targets.extend(at + 1..at + 1 + head.count());
            }
            Symbol("=") => {
                let mut end = at;
                while let Some(start) = end.checked_sub(1).map(|last| self.start_of_variable(last)) {
                    self.targets.insert(start);
                    end = if self.before(start) == Symbol(",") { start - 1 } else { 0 };
                }
            }
            _ => {}
        }
    }

    /// Walks back over `name.field[index](arguments)"text"`.
    fn start_of_variable(&self, mut at: usize) -> usize {
        loop {
            at = match self.token(at) {
                Name(_) if at >= 2 && self.variable(at).is_none() => at - 2,
                Close(_, open) if matches!(self.before(open), Name(_) | Close(..) | Text(_)) => open - 1,
                Close(_, open) => return open,
                Text(_) if at > 0 => at - 1,
                _ => return at,
            };
        }
    }

    /// `local key, call = KEYS[1], redis.call` and `for _, key in ipairs(KEYS) do`.
    fn note_names(&mut self, at: usize) {
        if !matches!(self.token(at), Name("local" | "for")) {
            return;
        }
        let names = self.list_of_names(at + 1);
        let mut value = at + 1 + 2 * names.len();
        let names = names.iter().map(|&at| {
            self.variable(at).filter(|name| self.bindings.get(name) == Some(&1) && !BOUND_BY_LUA.contains(name))
        });
        let names = Vec::from_iter(names);
        if self.walks_keys(value + 2) {
            self.keys.extend(names.get(1).copied().flatten());
        } else if self.token(at) == Name("local") && self.before(value) == Symbol("=") {
            for name in names {
                let (is_key, end) = match self.token(value + 1) {
                    Open(b'[', close) if self.token(value) == Name("KEYS") => (true, close + 1),
                    _ if self.names_call(value) => (false, value + 3),
                    _ => return,
                };
                match (self.token(end), name) {
                    (Name("and" | "or"), _) => return,
                    (Name(_) | Symbol(";" | ","), Some(name)) if is_key => _ = self.keys.insert(name),
                    (Name(_) | Symbol(";" | ","), Some(name)) => {
                        _ = (self.callers.insert(name), self.named_calls.insert(value))
                    }
                    _ => return,
                }
                if self.token(end) != Symbol(",") {
                    return;
                }
                value = end + 1;
            }
        }
    }

    /// Whether `redis.call` or one of its like starts here.
    fn names_call(&self, at: usize) -> bool {
        matches!(self.tokens.get(at..at + 3), Some([Name("redis" | "server"), Symbol("."), Name("call" | "pcall")]))
    }

    /// Whether the KEYS here are all that is passed to a function of Lua's own with one of these names.
    fn is_passed_to(&self, at: usize, functions: &[&str]) -> bool {
        let function = self.variable(at.wrapping_sub(2)).filter(|name| functions.contains(name));
        self.token(at) == Name("KEYS")
            && self.before(at) == Open(b'(', at + 1)
            && function.is_some_and(|name| !self.bindings.contains_key(name))
    }

    /// Anywhere else, the table would be among what `ipairs` returns.
    fn walks_keys(&self, at: usize) -> bool {
        self.is_passed_to(at, &["ipairs", "pairs"])
            && (self.token(at.wrapping_sub(3)), self.token(at + 2)) == (Name("in"), Name("do"))
    }

    fn is_harmless(&self, at: usize) -> bool {
        let (Some(name), is_target) = (self.variable(at), self.targets.contains(&at)) else { return true };
        match name {
            "KEYS" if is_target => false,
            "KEYS" if matches!(self.token(at + 1), Open(b'[', _)) || self.before(at) == Symbol("#") => true,
            "KEYS" => self.is_passed_to(at, &["unpack"]) || self.walks_keys(at),
            "redis" | "server" if self.names_call(at) => {
                self.named_calls.contains(&at) || self.calls_within_keys(at + 3)
            }
            "redis" | "server" => self.token(at + 1) == Symbol("."),
            _ if self.callers.contains(name) => {
                (is_target && !self.has_suffix(at) && self.is_declared(at)) || self.calls_within_keys(at + 1)
            }
            _ => !OTHER_WAYS.contains(&name) && !name.starts_with("__"),
        }
    }

    /// Whether the name here is in the list after a `local`.
    fn is_declared(&self, mut at: usize) -> bool {
        while self.before(at) == Symbol(",") {
            at = at.wrapping_sub(2);
        }
        self.before(at) == Name("local")
    }

    fn calls_within_keys(&self, open: usize) -> bool {
        let Open(b'(', close) = self.token(open) else { return false };
        let Some(arguments) = self.arguments(open + 1..close) else { return false };
        let [Text(name)] = self.tokens[arguments[0].clone()] else { return false };
        let Some(command) = commands::lookup(name).filter(|command| is_about_named_keys(command)) else { return false };
        arguments.iter().enumerate().skip(1).all(|(position, argument)| {
            // A call or `...` at the end stands for any number of arguments.
            let is_one = argument.end < close
                || matches!(self.tokens[argument.clone()], [Text(_)] | [.., Name(_) | Number | Close(b'[', _)]);
            let count = if is_one { 1 } else { LAST_FIXED_KEY };
            self.is_key(argument.clone()) || !(position..position + count).any(|it| command.may_have_key_at(it))
        })
    }

    /// `None` if there is a function among them, whose commas stand in no brackets.
    fn arguments(&self, all: Range<usize>) -> Option<Vec<Range<usize>>> {
        let (mut arguments, mut start, mut at) = (Vec::new(), all.start, all.start);
        while at < all.end {
            match self.token(at) {
                Name("function") => return None,
                Open(_, close) => at = close,
                Symbol(",") => arguments.push(std::mem::replace(&mut start, at + 1)..at),
                _ => {}
            }
            at += 1;
        }
        arguments.push(start..all.end);
        Some(arguments)
    }

    fn is_key(&self, argument: Range<usize>) -> bool {
        match self.tokens[argument.clone()] {
            [Name(name)] => self.keys.contains(name),
            [Name("KEYS"), Open(b'[', close), ..] => close + 1 == argument.end,
            [_, _, _, _] => self.is_passed_to(argument.start + 2, &["unpack"]),
            _ => false,
        }
    }
}

/// A message has a place in its client's order too, and so PUBLISH is none of these.
fn is_about_named_keys(command: &Command) -> bool {
    let is_quiet = command.is(Flags::FAST) && !command.is(Flags::MAY_WRITE | Flags::READONLY | Flags::PUBSUB);
    command.touches == Touches::NamedKeys && command.control == Control::None && (command.has_keys() || is_quiet)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_applications_write_is_confined() {
        for source in [
            "local n = redis.call('incr', KEYS[1]) if n == 1 then redis.call('pexpire', KEYS[1], ARGV[1]) end return n",
            "if redis.call(\"GET\",KEYS[1]) == ARGV[1] then return redis.pcall(\"DEL\",KEYS[1]) else return 0 end",
            "#!lua flags=no-writes\nreturn server.call('mget', unpack(KEYS)) -- redis.call('get', 'a')",
            "local key, now = KEYS[1], redis.call('TIME')[1]; redis.call('zadd', key, now, unpack(ARGV))",
            "local call = redis.call for _, key in ipairs(KEYS) do call('del', key) end return redis.status_reply('OK')",
            "for i = 1, #KEYS do redis.call('mset', KEYS[i], ARGV[i] .. 'x', KEYS[i + 1], 1e+3) end",
            "--[==[ _G ]] ]==] local t = {KEYS[1], 'load'} return redis.call('rpoplpush', KEYS[1], KEYS[2]), t.debug",
            "",
        ] {
            assert!(is_confined(source.as_bytes()), "{source}");
        }
    }

    #[test]
    fn each_way_to_another_key_is_found() {
        for source in [
            "redis.call('get', 'a')",
            "redis.call('get', ARGV[1])",
            "redis.call('get', KEYS[1] .. ':x')",
            "redis.call('get', KEYS[1]:sub(2))",
            "redis.call('get', unpack(ARGV))",
            "redis.call('del', KEYS[1], unpack(ARGV))",
            "redis.call('mset', KEYS[1], unpack(ARGV))",
            "redis.call('rename', KEYS[1], 'b')",
            "redis.call('zunionstore', KEYS[1], 1, 'b')",
            "redis.call('mset', KEYS[1], function() return 1, 2 end, KEYS[1])",
            "redis.call(ARGV[1], KEYS[1])",
            "redis.call('ge' .. 't', KEYS[1])",
            "redis.call('s\\111rt', KEYS[1])",
            "redis.call('sort', KEYS[1], 'by', 'w*')",
            "redis.call('object', 'encoding', 'a')",
            "redis.call('keys', '*')",
            "redis.call('dbsize')",
            "redis.call('select', 1)",
            "redis.call('publish', KEYS[1], 1)",
            "redis.call 'flushall'",
            "redis.call()",
            "pcall(redis.call, 'get', 'a')",
            "redis['call']('get', 'a')",
            "local r = redis r.call('get', 'a')",
            "local c = redis.call c('get', 'a')",
            "local c = redis.call local d = c d('get', 'a')",
            "local c = redis.call local t = {c, x = 1} t[1]('get', 'a')",
            "local c = redis.call or 1 c('get', 'a')",
            "KEYS[1] = 'a' redis.call('get', KEYS[1])",
            "local x; KEYS[#KEYS], x = 'a', 1 redis.call('get', KEYS[1])",
            "local t = {} KEYS[1], (t)[f(1)].x = 'a', 1 redis.call('get', KEYS[1])",
            "table.insert(KEYS, 'a') redis.call('get', KEYS[2])",
            "local t = KEYS t[1] = 'a' redis.call('get', KEYS[1])",
            "(KEYS)[1] = 'a' redis.call('get', KEYS[1])",
            "local _, t = ipairs(KEYS) t[1] = 'a' redis.call('get', KEYS[1])",
            "local function unpack(t) return 'a' end redis.call('get', unpack(KEYS))",
            "local KEYS = {'a'} redis.call('get', KEYS[1])",
            "(function(KEYS) redis.call('get', KEYS[1]) end)({'a'})",
            "local k = KEYS[1] k = 'a' redis.call('get', k)",
            "local k, x = KEYS[1] k, x = 'a', 1 redis.call('get', k)",
            "local k = KEYS[1] and 'a' redis.call('get', k)",
            "local k = KEYS[1] .. 'a' redis.call('get', k)",
            "local j, k = KEYS[1], 'a' redis.call('get', k)",
            "local k = KEYS[1] for _, k in pairs(ARGV) do redis.call('get', k) end",
            "local k = KEYS[1] local function f(a, k) redis.call('get', k) end f(1, 'a')",
            "for i, k in ipairs(KEYS) do redis.call('get', i) end",
            "do local _VERSION = KEYS[1] end redis.call('get', _VERSION)",
            "_G.redis.call('get', 'a')",
            "loadstring(ARGV[1])()",
            "--\rredis.call('get', 'a')",
            "local s = '\\'' redis.call('get', 'a') s = '\\''",
            "return (",
        ] {
            assert!(!is_confined(source.as_bytes()), "{source}");
        }
    }

    #[test]
    fn no_source_makes_it_panic() {
        let words = Vec::from_iter(
            "local for function in do = , . : ( ) [ ] [[ ' \\ -- KEYS redis.call 'del' k ipairs unpack".split(' '),
        );
        let mut random = fastrand::Rng::with_seed(1);
        let source = |_| Vec::from_iter((0..random.usize(..9)).map(|_| words[random.usize(..words.len())])).join(" ");
        let confined = (0..50_000).map(source).filter(|source| is_confined(source.as_bytes())).count();
        assert!((1..50_000).contains(&confined));
    }
}
