//! Libraries of functions.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use kiloslot_proto::resp::split_words;

use crate::flags::split_shebang;
use crate::{ErrorText, ScriptFlags, quoting};

pub(crate) const BAD_NAME: &str =
    "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long";

/// A source that has been run once, by [`Interpreter::load_library`](crate::Interpreter::load_library), to learn which
/// functions it registers.
pub struct Library {
    pub name: String,
    pub source: Box<[u8]>,
    pub functions: Vec<Function>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Function {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
}

pub(crate) fn valid_name(name: &[u8]) -> Option<String> {
    let is_valid = !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_');
    is_valid.then(|| String::from_utf8_lossy(name).into_owned())
}

impl Library {
    /// The name in a source's first line, `#!lua name=…`, and the code after that line.
    pub fn read_header(source: &[u8]) -> Result<(String, &[u8]), ErrorText> {
        if !source.starts_with(b"#!") {
            return Err(b"ERR Missing library metadata".into());
        }
        let parts = split_shebang(source).and_then(|(line, code)| Some((split_words(line)?, code)));
        let (words, code) = parts.ok_or(b"ERR Invalid library metadata")?;
        let mut name = None;
        for word in &words[1..] {
            let value = word.split_at_checked(5).filter(|(key, _)| key.eq_ignore_ascii_case(b"name="));
            let (_, value) = value.ok_or_else(|| quoting("Invalid metadata value given: ", word, ""))?;
            if name.replace(value).is_some() {
                return Err(b"ERR Invalid metadata value, name argument was given multiple times".into());
            }
        }
        let name = valid_name(name.ok_or(b"ERR Library name was not given")?).ok_or(format!("ERR {BAD_NAME}"))?;
        match &words[0][2..] {
            engine if engine.eq_ignore_ascii_case(b"lua") => Ok((name, code)),
            engine => Err(quoting("Engine '", engine, "' not found")),
        }
    }
}

/// The loaded libraries. A copy is cheap and shares them.
#[derive(Clone, Default)]
pub struct Libraries {
    by_name: BTreeMap<String, Arc<Library>>,
    /// By name in lower case: each function's library, and its index there.
    functions: HashMap<Vec<u8>, (Arc<Library>, usize)>,
}

impl Libraries {
    /// The function of this name, in any case: its library, and its index there.
    pub fn function(&self, name: &[u8]) -> Option<&(Arc<Library>, usize)> {
        self.functions.get(name).or_else(|| self.functions.get(&name.to_ascii_lowercase()))
    }

    pub fn contains(&self, name: &str) -> bool {
        self.by_name.contains_key(name)
    }

    /// In the order of their names.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<Library>> + Clone {
        self.by_name.values()
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    /// Adds a library, in place of any of its name. Nothing changes if another library has one of its functions.
    pub fn insert(&mut self, library: Arc<Library>) -> Result<(), ErrorText> {
        let is_taken = |function: &&Function| {
            self.function(function.name.as_bytes()).is_some_and(|(owner, _)| owner.name != library.name)
        };
        if let Some(function) = library.functions.iter().find(is_taken) {
            return Err(format!("ERR Function {} already exists", function.name).into());
        }
        self.remove(&library.name);
        for (index, function) in library.functions.iter().enumerate() {
            self.functions.insert(function.name.to_ascii_lowercase().into(), (library.clone(), index));
        }
        self.by_name.insert(library.name.clone(), library);
        Ok(())
    }

    /// Returns whether it was there.
    pub fn remove(&mut self, name: &str) -> bool {
        let Some(library) = self.by_name.remove(name) else { return false };
        for function in &library.functions {
            self.functions.remove(function.name.to_ascii_lowercase().as_bytes());
        }
        true
    }
}
