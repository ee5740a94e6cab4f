//! Which scripts are known to touch only their KEYS. Those travel like any other request with such keys.

mod confinement;
mod lexer;

use std::collections::HashMap;

use kiloslot_proto::commands::ScriptBy;

pub use self::confinement::is_confined;

/// Beyond this all is forgotten, and learnt again as it is needed.
const MOST_BYTES: usize = 1 << 20;
const ENTRY_BYTES: usize = 64;
/// The length of a SHA-1 in hexadecimal.
const SHA_BYTES: usize = 40;

/// What a worker has found out. It never goes stale, since a name is a hash of the source.
#[derive(Default)]
pub struct KnownScripts {
    by_sha: HashMap<Box<[u8]>, bool>,
    by_source: HashMap<Box<[u8]>, bool>,
    bytes: usize,
}

impl KnownScripts {
    /// Whether the script of this name or source stays within its KEYS. `None` until its source has been seen.
    pub fn is_confined(&mut self, by: ScriptBy, name: &[u8]) -> Option<bool> {
        match by {
            ScriptBy::Sha => self.by_sha.get(name).copied(),
            ScriptBy::Source if name.len() <= confinement::MOST_SOURCE_BYTES => {
                self.by_source.get(name).copied().or_else(|| {
                    let is_confined = is_confined(name);
                    self.make_room(name.len());
                    self.by_source.insert(name.into(), is_confined);
                    Some(is_confined)
                })
            }
            // A function's library can be replaced.
            ScriptBy::Source | ScriptBy::FunctionName => Some(false),
        }
    }

    pub fn learn(&mut self, sha: &[u8], is_confined: bool) {
        if sha.len() == SHA_BYTES {
            self.make_room(SHA_BYTES);
            self.by_sha.insert(sha.into(), is_confined);
        }
    }

    fn make_room(&mut self, bytes: usize) {
        if self.bytes > MOST_BYTES {
            *self = Self::default();
        }
        self.bytes += bytes + ENTRY_BYTES;
    }
}
