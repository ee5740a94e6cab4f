//! `rename-command`: the names by which clients and scripts know the commands.
//!
//! A request is given its command's original name where it enters. Links, logs and ACL rules know no other.

use std::collections::BTreeMap;

use super::{ALL, Command, Flags, lookup};
use crate::resp::{OwnedRequest, Request};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Renames {
    /// By command id, in lower case. An empty name disables the command.
    new_names: BTreeMap<usize, String>,
}

/// What the first word of a request stands for.
pub enum Renamed {
    /// What it always does.
    No,
    /// Nothing any more.
    Away,
    /// The command of this request.
    To(OwnedRequest),
}

impl Renames {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.new_names.is_empty()
    }

    /// Whether the command has lost its original name.
    pub fn include(&self, command: &Command) -> bool {
        self.new_names.contains_key(&command.id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'static Command, &str)> {
        self.new_names.iter().map(|(&id, name)| (&ALL[id], name.as_str()))
    }

    /// Applies one line. As in Redis, `old` may be a name that an earlier line gave. If `new` is taken, the command is
    /// disabled all the same, since the line is there to protect it.
    pub fn rename(&mut self, old: &[u8], new: &str) -> Result<(), &'static str> {
        let command = self.find(old).ok_or("there is no such command")?;
        self.new_names.insert(command.id, String::new());
        if self.find(new.as_bytes()).is_some() {
            return Err("the new name is taken, so the command is disabled");
        } else if new.eq_ignore_ascii_case(command.name) {
            self.new_names.remove(&command.id);
        } else {
            self.new_names.insert(command.id, new.to_ascii_lowercase());
        }
        Ok(())
    }

    /// Adds what another server says. Where the two disagree, the commands concerned are disabled.
    pub fn merge(&mut self, command: &Command, new: &str) {
        let mut agrees = self.new_names.get(&command.id).is_none_or(|known| known == new);
        for (_, name) in self.new_names.iter_mut().filter(|(id, name)| **id != command.id && *name == new) {
            agrees = false;
            name.clear();
        }
        self.new_names.insert(command.id, if agrees { new.into() } else { String::new() });
    }

    pub fn translate(&self, request: &Request) -> Renamed {
        let name = request.get(0).unwrap_or_default();
        if let Some(command) = self.called(name) {
            let mut args = Vec::from_iter(request.args());
            args[0] = command.name.as_bytes();
            Renamed::To(OwnedRequest::from_args(args))
        } else if lookup(name).is_some_and(|command| self.include(command)) {
            Renamed::Away
        } else {
            Renamed::No
        }
    }

    /// The command that was given this name.
    fn called(&self, name: &[u8]) -> Option<&'static Command> {
        let is_it = |new: &str| !new.is_empty() && name.eq_ignore_ascii_case(new.as_bytes());
        self.iter().find(|(_, new)| is_it(new)).map(|(command, _)| command)
    }

    /// The command that goes by this name now.
    fn find(&self, name: &[u8]) -> Option<&'static Command> {
        self.called(name).or(lookup(name).filter(|command| !self.include(command) && !command.is(Flags::INTERNAL)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn meaning(renames: &Renames, name: &str) -> Option<String> {
        match renames.translate(&OwnedRequest::from_args([name, "key"]).request()) {
            Renamed::No => Some(name.into()),
            Renamed::Away => None,
            Renamed::To(request) => Some(request.request().arg(0).escape_ascii().to_string()),
        }
    }

    #[test]
    fn lines_build_on_each_other() {
        let mut renames = Renames::default();
        for (old, new) in [("GET", "tmp"), ("del", "GET"), ("TMP", "Fetch"), ("keys", ""), ("ttl", "x"), ("x", "ttl")] {
            assert_eq!(renames.rename(old.as_bytes(), new), Ok(()));
        }
        assert!(renames.rename(b"keys", "k").is_err() && renames.rename(b"type", "set").is_err());
        let meanings = ["FETCH", "get", "set", "ttl", ""].map(|name| meaning(&renames, name).unwrap());
        assert_eq!(meanings, ["get", "del", "set", "ttl", ""]);
        assert!(["del", "KEYS", "type"].iter().all(|name| meaning(&renames, name).is_none()));
    }

    #[test]
    fn servers_that_disagree_disable_a_command() {
        let mut renames = Renames::default();
        for (old, new) in
            [("get", "a"), ("get", "b"), ("get", "a"), ("set", "c"), ("del", "c"), ("ttl", "d"), ("ttl", "d")]
        {
            renames.merge(lookup(old.as_bytes()).unwrap(), new);
        }
        assert_eq!(Vec::from_iter(renames.iter().filter(|it| !it.1.is_empty()).map(|it| it.0.name)), ["ttl"]);
        assert_eq!(renames.iter().count(), 4);
    }
}
