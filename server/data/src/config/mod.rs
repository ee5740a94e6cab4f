//! The server's settings: Redis's directives and our own, from a file, the command line and CONFIG SET.

mod directive;
mod ignored;
mod load;
#[expect(clippy::disallowed_methods, clippy::disallowed_types, reason = "a simulated server has no redis.conf")]
mod rewrite;
mod settings;
mod syntax;
#[cfg(test)]
mod tests;
mod values;

use std::path::{Path, PathBuf};

pub use directive::{DIRECTIVES, Directive, Traits};
use kiloslot_proto::glob;
use kiloslot_store::{PackLimit, Packing};
pub use load::NotApplied;
pub use rewrite::replace_file;
pub use settings::Config;
pub use syntax::Named;
pub use values::*;

/// Choices that are newer than their directives.
const SECOND_LEVEL_VALUES: &[(&str, &str)] = &[
    ("loglevel", "nothing"),
    ("maxmemory-policy", "allkeys-lrm"),
    ("maxmemory-policy", "volatile-lrm"),
    ("repl-diskless-load", "flush-before-load"),
    ("repl-diskless-load", "flushdb"),
];

impl Default for Config {
    fn default() -> Self {
        let mut config = Self::blank();
        for directive in DIRECTIVES.iter() {
            // Only `dir` can fail, if the current folder is gone. Then it stays relative, and opening a file says so.
            let _ = (directive.read)(&mut config, directive.default);
        }
        config
    }
}

impl Config {
    /// A file named in a directive: a relative name starts from `dir`.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.join(name)
    }

    /// Whether a restart loses all the data.
    pub fn keeps_no_files(&self) -> bool {
        !self.appendonly && self.save.is_empty()
    }

    /// The limits of the collections' compact forms.
    #[inline]
    pub fn packing(&self) -> Packing {
        Packing {
            hash: PackLimit { entries: self.hash_max_listpack_entries, string_bytes: self.hash_max_listpack_value },
            sorted_set: PackLimit {
                entries: self.zset_max_listpack_entries,
                string_bytes: self.zset_max_listpack_value,
            },
            set_integers: self.set_max_intset_entries,
            stream_node_entries: self.stream_node_max_entries,
            stream_node_bytes: self.stream_node_max_bytes,
        }
    }

    /// What `maxmemory-clients` comes to; 0 for no limit.
    #[inline]
    pub fn client_memory_bytes(&self) -> usize {
        self.maxmemory_clients.of(self.maxmemory) as usize
    }

    /// Whether a server of level 1 would refuse the value that this directive has here.
    pub fn needs_second_level(&self, directive: &Directive) -> bool {
        let value = directive.value_in(self);
        directive.is(Traits::SECOND_LEVEL)
            || SECOND_LEVEL_VALUES.contains(&(&directive.name, &value))
            || (directive.name == "notify-keyspace-events"
                && !Events::FIRST_LEVEL.contains(self.notify_keyspace_events))
    }

    /// CONFIG GET: the names that any of the patterns match, with their values.
    pub fn matching<'a>(&self, patterns: impl IntoIterator<Item = &'a [u8]>) -> Vec<(String, String)> {
        let mut found: Vec<(String, String)> = Vec::new();
        let mut add = |name: &str, directive: &Directive| {
            if !found.iter().any(|(known, _)| known.eq_ignore_ascii_case(name)) {
                found.push((name.into(), directive.value_in(self)));
            }
        };
        for pattern in patterns {
            if let Some(directive) = Directive::find(pattern) {
                add(&String::from_utf8_lossy(pattern), directive);
                continue;
            }
            for directive in DIRECTIVES.iter().filter(|directive| !directive.is(Traits::HIDDEN)) {
                let names = directive.names().filter(|name| glob::matches_ignoring_case(pattern, name.as_bytes()));
                names.for_each(|name| add(name, directive));
            }
        }
        found
    }

    /// CONFIG SET: these settings with all of the changes, or Redis's error for the first that is wrong.
    pub fn changed(&self, changes: &[[&[u8]; 2]], from_this_machine: bool) -> Result<Self, String> {
        let mut changed = self.clone();
        let mut directives: Vec<&Directive> = Vec::new();
        for [name, _] in changes {
            let shown = String::from_utf8_lossy(name);
            let directive = Directive::find(name)
                .ok_or_else(|| format!("ERR Unknown option or number of arguments for CONFIG SET - '{shown}'"))?;
            if directive.is(Traits::FIXED) {
                return Err(set_error(&shown, "can't set immutable config"));
            } else if directive.is(Traits::PROTECTED) && !self.enable_protected_configs.admits(from_this_machine) {
                return Err(set_error(&shown, "can't set protected config"));
            } else if directives.iter().any(|earlier| earlier.name == directive.name) {
                return Err(set_error(&shown, "duplicate parameter"));
            }
            directives.push(directive);
        }
        for (directive, [_, value]) in directives.iter().zip(changes) {
            let text = std::str::from_utf8(value).map_err(|_| "argument must be valid UTF-8".to_owned());
            text.and_then(|text| (directive.read)(&mut changed, text))
                .map_err(|why| set_error(&directive.name, &why))?;
        }
        for directive in directives.iter().filter(|directive| directive.is(Traits::IGNORED)) {
            tracing::warn!("CONFIG SET {} does not apply: {}", directive.name, directive.summary);
        }
        Ok(changed)
    }
}

/// The reply to a CONFIG SET that cannot be carried out.
pub fn set_error(directive: &str, reason: &str) -> String {
    format!("ERR CONFIG SET failed (possibly related to argument '{directive}') - {reason}")
}

impl Permission {
    pub fn admits(self, from_this_machine: bool) -> bool {
        self == Self::Yes || (self == Self::Local && from_this_machine)
    }
}
