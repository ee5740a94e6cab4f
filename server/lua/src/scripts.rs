//! The sources of scripts, by SHA-1.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use kiloslot_proto::resp::split_words;

use crate::flags::split_shebang;
use crate::{ErrorText, ScriptFlags, quoting};

/// Scripts that came by EVAL alone are forgotten, oldest first, beyond either limit. An application that builds a new
/// script for each call would otherwise fill the memory.
const MOST_PASSING_SCRIPTS: usize = 10_000;
const MOST_PASSING_BYTES: usize = 64 << 20;

/// A SHA-1 in lower-case hexadecimal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Sha([u8; 40]);

impl Sha {
    pub fn of(source: &[u8]) -> Self {
        let digest = sha1_smol::Sha1::from(source).digest().bytes();
        let nibble = |index: usize| digest[index / 2] >> (4 - index % 2 * 4) & 15;
        Self(std::array::from_fn(|index| b"0123456789abcdef"[usize::from(nibble(index))]))
    }

    /// From a client's text, in either case.
    pub fn parse(text: &[u8]) -> Option<Self> {
        Some(Self(<[u8; 40]>::try_from(text).ok()?.map(|digit| digit.to_ascii_lowercase())))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

pub struct Script {
    pub sha: Sha,
    pub source: Box<[u8]>,
    /// `None` without a `#!lua` line: such a script is judged command by command.
    pub flags: Option<ScriptFlags>,
    code_start: usize,
}

impl Script {
    /// Reads the `#!` line, if there is one. The code is not compiled yet.
    pub fn parse(source: &[u8]) -> Result<Self, ErrorText> {
        let (flags, code_start) = if source.starts_with(b"#!") {
            let (line, _) = split_shebang(source).ok_or(b"ERR Invalid script shebang")?;
            (Some(declared_flags(line)?), line.len())
        } else {
            (None, 0)
        };
        Ok(Self { sha: Sha::of(source), source: source.into(), flags, code_start })
    }

    pub(crate) fn code(&self) -> &[u8] {
        &self.source[self.code_start..]
    }
}

fn declared_flags(line: &[u8]) -> Result<ScriptFlags, ErrorText> {
    let words = split_words(line).unwrap_or_default();
    let (engine, options) = words.split_first().ok_or(b"ERR Invalid engine in script shebang")?;
    if engine != b"#!lua" {
        return Err(quoting("Unexpected engine in script shebang: ", engine, ""));
    }
    let mut flags = ScriptFlags::empty();
    for option in options {
        let list = option.strip_prefix(b"flags=").ok_or_else(|| quoting("Unknown lua shebang option: ", option, ""))?;
        for name in list.split(|&byte| byte == b',').filter(|_| !list.is_empty()) {
            flags |=
                ScriptFlags::named(name).ok_or_else(|| quoting("Unexpected flag in script shebang: ", name, ""))?;
        }
    }
    Ok(flags)
}

#[derive(Default)]
pub struct Scripts {
    /// Each script, and whether it stays until SCRIPT FLUSH.
    by_sha: HashMap<Sha, (Arc<Script>, bool)>,
    /// Those that came by EVAL, oldest first, with their sizes.
    passing: VecDeque<(Sha, usize)>,
    passing_bytes: usize,
    bytes: usize,
}

impl Scripts {
    pub fn get(&self, sha: &Sha) -> Option<&Arc<Script>> {
        self.by_sha.get(sha).map(|(script, _)| script)
    }

    /// Keeps a script for good, as SCRIPT LOAD promises. Returns whether that is news.
    pub fn load(&mut self, script: Arc<Script>) -> bool {
        let (_, is_loaded) = self.by_sha.entry(script.sha).or_insert_with(|| {
            self.bytes += script.source.len();
            (script, false)
        });
        !std::mem::replace(is_loaded, true)
    }

    /// Keeps a script that came by EVAL, for as long as there is room.
    pub fn remember(&mut self, script: Arc<Script>) {
        if self.by_sha.contains_key(&script.sha) {
            return;
        }
        let size = script.source.len();
        while (self.passing.len() >= MOST_PASSING_SCRIPTS || self.passing_bytes + size > MOST_PASSING_BYTES)
            && let Some((oldest, size)) = self.passing.pop_front()
        {
            self.passing_bytes -= size;
            if let Some((_, false)) = self.by_sha.get(&oldest) {
                self.by_sha.remove(&oldest);
                self.bytes -= size;
            }
        }
        self.passing.push_back((script.sha, size));
        self.passing_bytes += size;
        self.bytes += size;
        self.by_sha.insert(script.sha, (script, false));
    }

    /// Those that stay until SCRIPT FLUSH.
    pub fn loaded(&self) -> impl Iterator<Item = &Arc<Script>> {
        self.by_sha.values().filter(|(_, is_loaded)| *is_loaded).map(|(script, _)| script)
    }

    pub fn count(&self) -> usize {
        self.by_sha.len()
    }

    /// The size of all sources.
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scripts_that_were_never_loaded_make_room() {
        let script = |number: usize| Arc::new(Script::parse(format!("return {number}").as_bytes()).unwrap());
        let mut scripts = Scripts::default();
        scripts.remember(script(0));
        assert!(scripts.load(script(0)) && !scripts.load(script(0)));
        (1..=MOST_PASSING_SCRIPTS + 1).for_each(|number| scripts.remember(script(number)));
        assert_eq!([0, 1, 2].map(|number| scripts.get(&script(number).sha).is_some()), [true, false, true]);
        assert_eq!(scripts.count(), MOST_PASSING_SCRIPTS + 1);
    }
}
