//! One user.

use sha2::{Digest, Sha256};

use super::Denial;
use super::selector::{SYNTAX, Selector, has_space};
use crate::commands::Command;
use crate::resp::{Reply, Request};
use crate::secret::{is_same, to_hex};

const BAD_HASH: &str =
    "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters";
const NO_SUCH_PASSWORD: &str = "The password you are trying to remove from the user does not exist";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct User {
    name: String,
    is_enabled: bool,
    needs_no_password: bool,
    /// Only remembered, since payloads are always checked.
    sanitizing: Option<&'static str>,
    /// SHA-256, in hexadecimal.
    password_hashes: Vec<String>,
    /// The first holds the rules that stand outside parentheses.
    selectors: Vec<Selector>,
    is_unrestricted: bool,
}

impl User {
    /// Disabled, and allowed nothing but perhaps all channels.
    pub(super) fn new(name: &str, all_channels: bool) -> Self {
        Self {
            name: name.into(),
            is_enabled: false,
            needs_no_password: false,
            sanitizing: None,
            password_hashes: Vec::new(),
            selectors: vec![Selector::new(all_channels)],
            is_unrestricted: false,
        }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether it may send this request, which fits the command's arity, while `db` is selected.
    #[inline]
    pub fn check(&self, command: &Command, request: &Request, db: usize) -> Result<(), Denial> {
        if self.is_unrestricted { Ok(()) } else { self.check_selectors(command, request, db) }
    }

    /// Whether [`check`](Self::check) passes whatever is sent.
    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.is_unrestricted
    }

    fn check_selectors(&self, command: &Command, request: &Request, db: usize) -> Result<(), Denial> {
        let mut closest = Denial::Command;
        for selector in &self.selectors {
            let Err(denial) = selector.check(command, request, db) else { return Ok(()) };
            closest = closest.max(denial);
        }
        Err(closest)
    }

    /// Whether it may send this request and, by the same selector, read any key: what SORT's BY and GET need.
    pub fn reads_any_key_in(&self, command: &Command, request: &Request, db: usize) -> bool {
        self.selectors.iter().any(|selector| selector.reads_any_key() && selector.check(command, request, db).is_ok())
    }

    /// Whether it may stay subscribed to a channel or a pattern.
    pub fn may_listen_to(&self, name: &[u8], is_pattern: bool) -> bool {
        self.selectors.iter().any(|selector| selector.allows_channel(name, is_pattern))
    }

    /// A rule of its own that a process of level 1 cannot read.
    pub fn second_level_rule(&self) -> Option<String> {
        self.selectors.iter().find_map(Selector::second_level_rule)
    }

    pub fn needs_no_password(&self) -> bool {
        self.needs_no_password
    }

    pub fn is_enabled(&self) -> bool {
        self.is_enabled
    }

    pub(super) fn accepts(&self, password: &[u8]) -> bool {
        let given = hash(password);
        let is_known = self.password_hashes.iter().any(|known| is_same(known.as_bytes(), given.as_bytes()));
        self.is_enabled && (self.needs_no_password || is_known)
    }

    /// Applies the rules of ACL SETUSER. The error is its text, without the code.
    pub(super) fn apply_all<'a>(
        &mut self,
        rules: impl IntoIterator<Item = &'a [u8]>,
        all_channels: bool,
    ) -> Result<(), String> {
        for rule in join_selectors(rules)? {
            self.apply(&rule, all_channels).map_err(|why| {
                // A password that was mistyped is still close to a secret, and this text may reach a log.
                let shown = if rule.starts_with(b"<") { "<...".into() } else { String::from_utf8_lossy(&rule) };
                format!("Error in ACL SETUSER modifier '{shown}': {why}")
            })?;
        }
        self.is_unrestricted = self.selectors.iter().any(Selector::allows_everything);
        Ok(())
    }

    fn apply(&mut self, rule: &[u8], all_channels: bool) -> Result<(), &'static str> {
        match (&rule.to_ascii_lowercase()[..], rule) {
            (b"", _) => {}
            (b"on", _) => self.is_enabled = true,
            (b"off", _) => self.is_enabled = false,
            (b"sanitize-payload", _) => self.sanitizing = Some("sanitize-payload"),
            (b"skip-sanitize-payload", _) => self.sanitizing = Some("skip-sanitize-payload"),
            (word @ (b"nopass" | b"resetpass"), _) => {
                (self.needs_no_password, self.password_hashes) = (word == b"nopass", Vec::new())
            }
            (b"clearselectors", _) => self.selectors.truncate(1),
            (b"reset", _) => {
                *self = Self { sanitizing: Some("sanitize-payload"), ..Self::new(&self.name, all_channels) }
            }
            (_, [b'>', password @ ..]) => self.add_hash(hash(password)),
            (_, [b'#', digits @ ..]) => self.add_hash(valid_hash(digits)?),
            (_, [b'<', password @ ..]) => self.remove_hash(&hash(password))?,
            (_, [b'!', digits @ ..]) => self.remove_hash(&valid_hash(digits)?)?,
            (_, [b'(', rules @ .., b')']) => {
                let mut selector = Selector::new(all_channels);
                for rule in text(rules)?.split(' ').filter(|rule| !rule.is_empty()) {
                    // In the description it would end the selector early, and so change its meaning.
                    if rule.ends_with(')') { Err(SYNTAX) } else { selector.apply(rule) }?;
                }
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(text(rule)?)?,
        }
        Ok(())
    }

    fn add_hash(&mut self, hash: String) {
        if !self.password_hashes.contains(&hash) {
            self.password_hashes.push(hash);
        }
        self.needs_no_password = false;
    }

    fn remove_hash(&mut self, hash: &str) -> Result<(), &'static str> {
        self.password_hashes
            .remove(self.password_hashes.iter().position(|known| known == hash).ok_or(NO_SUCH_PASSWORD)?);
        Ok(())
    }

    fn flags(&self) -> Vec<&'static str> {
        let state = if self.is_enabled { "on" } else { "off" };
        [Some(state), self.needs_no_password.then_some("nopass"), self.sanitizing].into_iter().flatten().collect()
    }

    /// Rules that build it again, with passwords only as hashes.
    pub fn describe(&self) -> String {
        let mut words: Vec<String> = self.flags().into_iter().map(Into::into).collect();
        words.extend(self.password_hashes.iter().map(|hash| format!("#{hash}")));
        words.push(self.selectors[0].describe());
        words.extend(self.selectors[1..].iter().map(|selector| format!("({})", selector.describe())));
        words.join(" ")
    }

    /// The reply to ACL GETUSER.
    pub(super) fn write_to(&self, out: &mut Reply) {
        let write_selector = |selector: &Selector, out: &mut Reply| {
            for (name, rules) in ["commands", "keys", "channels"].iter().zip(selector.parts()) {
                out.bulk(name);
                out.bulk(rules);
            }
            if let Some(rule) = selector.database_rule() {
                out.bulk("databases");
                out.bulk(rule);
            }
        };
        let parts = |selector: &Selector| 3 + usize::from(selector.database_rule().is_some());
        out.map(3 + parts(&self.selectors[0]));
        out.bulk("flags");
        out.set(self.flags().len());
        self.flags().iter().for_each(|flag| out.bulk(flag));
        out.bulk("passwords");
        out.bulks(&self.password_hashes);
        write_selector(&self.selectors[0], out);
        out.bulk("selectors");
        out.array(self.selectors.len() - 1);
        for selector in &self.selectors[1..] {
            out.map(parts(selector));
            write_selector(selector, out);
        }
    }
}

pub(super) fn valid_name(name: &[u8]) -> Result<&str, &'static str> {
    match std::str::from_utf8(name) {
        Ok(name) if has_space(name) => Err("Usernames can't contain spaces or null characters"),
        Ok(name) if !name.is_empty() => Ok(name),
        _ => Err("Usernames must be UTF-8 text, and not empty"),
    }
}

/// Rules are kept in the topology, which is text.
fn text(rule: &[u8]) -> Result<&str, &'static str> {
    std::str::from_utf8(rule).map_err(|_| "Patterns must be UTF-8 text")
}

fn hash(password: &[u8]) -> String {
    to_hex(&Sha256::digest(password))
}

fn valid_hash(digits: &[u8]) -> Result<String, &'static str> {
    let is_valid = digits.len() == 64 && digits.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
    is_valid.then(|| String::from_utf8_lossy(digits).into_owned()).ok_or(BAD_HASH)
}

/// Makes one rule of the words from `(` to `)`.
fn join_selectors<'a>(words: impl IntoIterator<Item = &'a [u8]>) -> Result<Vec<Vec<u8>>, String> {
    let (mut words, mut rules) = (words.into_iter(), Vec::new());
    while let Some(first) = words.next() {
        let unmatched =
            || format!("Unmatched parenthesis in acl selector starting at '{}'.", String::from_utf8_lossy(first));
        let mut rule = first.to_vec();
        while rule.starts_with(b"(") && !rule.ends_with(b")") {
            rule.push(b' ');
            rule.extend(words.next().ok_or_else(unmatched)?);
        }
        rules.push(rule);
    }
    Ok(rules)
}
