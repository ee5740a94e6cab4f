//! All users.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::User;
use super::user::valid_name;
use crate::text::odd_character;
use crate::topology::Level;

/// The user that a connection starts as. It always exists.
pub const DEFAULT_USER: &str = "default";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Users {
    by_name: BTreeMap<String, Arc<User>>,
    /// `acl-pubsub-default allchannels`: whether a new user or selector may use every channel.
    pub start_with_all_channels: bool,
}

impl Default for Users {
    /// Only `default`, which needs no password and may do anything.
    fn default() -> Self {
        let mut users = Self { by_name: BTreeMap::new(), start_with_all_channels: false };
        users.define(DEFAULT_USER.as_bytes(), words("on nopass ~* &* +@all")).expect("these rules are valid");
        users
    }
}

fn words(rules: &str) -> impl Iterator<Item = &[u8]> {
    rules.as_bytes().split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

impl Users {
    /// The users in a topology. One whose rules cannot be read, as after an edit by hand, is there but disabled.
    pub fn from_rules(rules: &BTreeMap<String, String>) -> Self {
        let mut users = Self::default();
        for (name, rules) in rules {
            if users.define(name.as_bytes(), words(rules)).is_err() {
                users.by_name.insert(name.clone(), Arc::new(User::new(name, false)));
            }
        }
        users
    }

    /// For a topology. `default` is left out while it is as it starts.
    pub fn to_rules(&self) -> BTreeMap<String, String> {
        let initial = Self::default();
        let changed = self.iter().filter(|user| *user != initial.default_user());
        changed.map(|user| (user.name().into(), user.describe())).collect()
    }

    /// The error reply, if a user has a rule that a cluster of this level cannot keep.
    pub fn check_level(&self, level: Level) -> Result<(), String> {
        match self.iter().filter(|_| level < Level::SECOND).find_map(|user| user.second_level_rule()) {
            Some(rule) => Err(level.refusal(format_args!("the ACL rule '{rule}'"))),
            None => Ok(()),
        }
    }

    /// Defines the users of an ACL file, or else names the first bad line.
    pub fn read_file(&mut self, text: &str) -> Result<(), String> {
        let mut names = Vec::new();
        for (number, line) in (1..).zip(text.lines()) {
            let mut words = words(line);
            let defined = match (words.next(), words.next()) {
                (None | Some([b'#', ..]), _) => Ok(()),
                (Some(b"user"), Some(name)) if names.contains(&name) => {
                    Err(format!("Duplicate user '{}' found", name.escape_ascii()))
                }
                (Some(b"user"), Some(name)) => self.define(name, words).map(|()| names.push(name)),
                _ => Err("it should start with user keyword followed by the username".into()),
            };
            defined.map_err(|why| format!("line {number}: {}", odd_character(line).unwrap_or(why)))?;
        }
        Ok(())
    }

    /// The lines of ACL LIST and of an ACL file.
    pub fn lines(&self) -> impl ExactSizeIterator<Item = String> {
        self.iter().map(|user| format!("user {} {}", user.name(), user.describe()))
    }

    /// In the order of their names.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.by_name.values()
    }

    pub fn get(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.by_name.get(std::str::from_utf8(name).ok()?)
    }

    pub fn default_user(&self) -> &Arc<User> {
        &self.by_name[DEFAULT_USER]
    }

    /// Whether a new connection is logged in from the start.
    pub fn is_open(&self) -> bool {
        self.default_user().needs_no_password() && self.default_user().is_enabled()
    }

    pub fn authenticate(&self, name: &[u8], password: &[u8]) -> Option<&Arc<User>> {
        self.get(name).filter(|user| user.accepts(password))
    }

    /// `requirepass`: makes this the one password of `default`. If it is empty, none is needed.
    pub fn require_password(&mut self, password: &[u8]) {
        let rule = if password.is_empty() { b"nopass".to_vec() } else { [b">", password].concat() };
        self.change(DEFAULT_USER.as_bytes(), [b"resetpass", &rule[..]]).expect("any password is valid");
    }

    /// ACL SETUSER: applies all of the rules to a user, which may be new, or none.
    pub fn change<'a>(&mut self, name: &[u8], rules: impl IntoIterator<Item = &'a [u8]>) -> Result<(), String> {
        match self.get(name) {
            Some(user) => self.store(User::clone(user), rules),
            None => self.define(name, rules),
        }
    }

    /// Like [`change`](Self::change), but starting from nothing, as a line in a file does.
    pub fn define<'a>(&mut self, name: &[u8], rules: impl IntoIterator<Item = &'a [u8]>) -> Result<(), String> {
        self.store(User::new(valid_name(name)?, self.start_with_all_channels), rules)
    }

    fn store<'a>(&mut self, mut user: User, rules: impl IntoIterator<Item = &'a [u8]>) -> Result<(), String> {
        user.apply_all(rules, self.start_with_all_channels)?;
        self.by_name.insert(user.name().into(), Arc::new(user));
        Ok(())
    }

    /// Returns whether the user was there. `default` stays.
    pub(super) fn remove(&mut self, name: &[u8]) -> bool {
        std::str::from_utf8(name).is_ok_and(|name| name != DEFAULT_USER && self.by_name.remove(name).is_some())
    }
}
