//! Client-side caching: who has read which key, and so must be told when it changes. A server keeps a [`Tracker`] for
//! its own clients, and each worker of a proxy one for its.

mod options;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use self::options::Mode;
pub use self::options::{NO_SUCH_TARGET, Options};
use crate::commands::{Command, Flags};
use crate::resp::{Protocol, Reply, Request};

/// `Id` finds a client quickly, and `Target` the connection that it redirects to.
pub struct Tracker<Id, Target> {
    clients: BTreeMap<Id, Tracked<Target>>,
    /// It may still name clients that have left. At worst that sends a later one an invalidation too many.
    readers: HashMap<Box<[u8]>, BTreeSet<Id>>,
    /// The sum of their sizes.
    items: usize,
    prefixes: BTreeMap<Vec<u8>, BTreeSet<Id>>,
}

pub struct Tracked<Target> {
    /// What CLIENT ID says, by which its own writes are known.
    number: u64,
    options: Options,
    pub target: Option<Target>,
    pub is_target_gone: bool,
    /// CLIENT CACHING has turned the rule around for the next command.
    is_excepted: bool,
}

impl<Target> Tracked<Target> {
    pub fn skips_own_writes(&self) -> bool {
        self.options.no_loop
    }

    pub fn is_broadcast(&self) -> bool {
        self.options.mode == Mode::Broadcast
    }

    /// Splits changed keys into messages as Redis does: one for each prefix, or else one for each key.
    pub fn batches<K: AsRef<[u8]> + Ord>(&self, mut keys: Vec<K>) -> Vec<Vec<K>> {
        if self.options.mode == Mode::Broadcast {
            keys.sort();
            keys.dedup();
        }
        let mut batches: Vec<Vec<K>> = Vec::new();
        for key in keys {
            let prefix = self.options.prefixes.iter().find(|prefix| key.as_ref().starts_with(prefix));
            match batches.last_mut() {
                Some(batch) if prefix.is_some_and(|prefix| batch[0].as_ref().starts_with(prefix)) => batch.push(key),
                _ => batches.push(vec![key]),
            }
        }
        batches
    }

    /// The id that it redirects to, or 0.
    pub fn redirect(&self) -> u64 {
        self.options.redirect.unwrap_or(0)
    }
}

impl<Id, Target> Default for Tracker<Id, Target> {
    fn default() -> Self {
        Self { clients: BTreeMap::new(), readers: HashMap::new(), items: 0, prefixes: BTreeMap::new() }
    }
}

impl<Id: Copy + Ord, Target> Tracker<Id, Target> {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.clients.is_empty()
    }

    /// The fields of INFO: for the section on clients, and then three for that of statistics.
    pub fn counts(&self) -> [(&'static str, usize); 4] {
        [
            ("tracking_clients", self.clients.len()),
            ("tracking_total_keys", self.readers.len()),
            ("tracking_total_items", self.items),
            ("tracking_total_prefixes", self.prefixes.len()),
        ]
    }

    pub fn get(&self, id: Id) -> Option<&Tracked<Target>> {
        self.clients.get(&id)
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut Tracked<Target>> {
        self.clients.get_mut(&id)
    }

    /// CLIENT TRACKING ON. The error is the reply.
    pub fn enable(&mut self, id: Id, number: u64, mut options: Options, target: Option<Target>) -> Result<(), Vec<u8>> {
        options.follow(self.get(id).map(|earlier| &earlier.options))?;
        for prefix in &options.prefixes {
            self.prefixes.entry(prefix.clone()).or_default().insert(id);
        }
        self.clients.insert(id, Tracked { number, options, target, is_target_gone: false, is_excepted: false });
        Ok(())
    }

    pub fn disable(&mut self, id: Id) {
        for prefix in self.clients.remove(&id).iter().flat_map(|client| &client.options.prefixes) {
            if self.prefixes.get_mut(prefix).is_some_and(|ids| ids.remove(&id) && ids.is_empty()) {
                self.prefixes.remove(prefix);
            }
        }
        if self.is_empty() {
            *self = Self::default();
        }
    }

    /// Remembers the keys that a client's command reads. Of a script, those that it declares.
    pub fn note_read(&mut self, id: Id, command: &Command, request: &Request) {
        let is_wanted = |client: &Tracked<Target>| match client.options.mode {
            Mode::Broadcast => false,
            Mode::OptIn => client.is_excepted,
            Mode::Plain | Mode::OptOut => !client.is_excepted,
        };
        if self.get(id).is_some_and(is_wanted) && (command.is(Flags::READONLY) || command.is_script()) {
            for key in command.keys(request) {
                self.items += usize::from(self.readers.entry(request.arg(key.position).into()).or_default().insert(id));
            }
        }
    }

    pub fn has_read(&self, id: Id, key: &[u8]) -> bool {
        self.readers.get(key).is_some_and(|readers| readers.contains(&id))
    }

    /// Takes back [`Tracker::note_read`] for one key.
    pub fn forget_read(&mut self, id: Id, key: &[u8]) {
        let Some(readers) = self.readers.get_mut(key) else { return };
        self.items -= usize::from(readers.remove(&id));
        if readers.is_empty() {
            self.readers.remove(key);
        }
    }

    /// A command outside any MULTI block or script has ended, and with it the effect of CLIENT CACHING.
    pub fn end_command(&mut self, id: Id, command: &Command) {
        if let Some(client) = self.clients.get_mut(&id).filter(|_| !command.is(Flags::KEEPS_CACHING)) {
            client.is_excepted = false;
        }
    }

    /// Who must hear that the client with the number `writer` has changed a key.
    pub fn changed(&mut self, key: &[u8], writer: u64) -> BTreeSet<Id> {
        let mut told = self.readers.remove(key).unwrap_or_default();
        let is_quiet = |id: &Id| self.clients.get(id).is_none_or(|it| it.options.no_loop && it.number == writer);
        // The writer stays a reader: it may have read the key again before this news came.
        let kept = BTreeSet::from_iter(told.iter().copied().filter(|id| self.clients.contains_key(id) && is_quiet(id)));
        self.items -= told.len() - kept.len();
        told.extend(self.prefixes.iter().filter(|(prefix, _)| key.starts_with(prefix)).flat_map(|(_, ids)| ids));
        told.retain(|id| !is_quiet(id));
        if !kept.is_empty() {
            self.readers.insert(key.into(), kept);
        }
        told
    }

    /// Any key may have changed. Gives every client.
    pub fn all_changed(&mut self) -> Vec<Id> {
        (self.readers, self.items) = Default::default();
        self.clients.keys().copied().collect()
    }

    /// Keys to invalidate, so that at most `most` are remembered; 0 means no limit. Room is made for many at a time.
    pub fn excess(&self, most: usize) -> Vec<Box<[u8]>> {
        let count = if most == 0 || self.readers.len() <= most { 0 } else { self.readers.len() - most + most / 128 };
        self.readers.keys().take(count).cloned().collect()
    }

    /// Answers CLIENT CACHING, GETREDIR and TRACKINGINFO. The error is the reply.
    pub fn answer(&mut self, id: Id, request: &Request, out: &mut Reply) -> Result<(), &'static str> {
        let redirect = self.get(id).map_or(-1, |client| client.redirect() as i64);
        if request.arg_is(1, "getredir") {
            out.integer(redirect);
        } else if request.arg_is(1, "caching") {
            let client = self.clients.get_mut(&id).ok_or(options::CACHING_WITHOUT_TRACKING)?;
            client.options.mode.check_caching(request)?;
            client.is_excepted = true;
            out.ok();
        } else {
            let client = self.get(id);
            let flags = client.map_or(vec!["off"], |it| it.options.flags(it.is_excepted, it.is_target_gone));
            out.map(3);
            out.bulk("flags");
            out.set(flags.len());
            flags.iter().chain(&["redirect"]).for_each(|word| out.bulk(word));
            out.integer(redirect);
            out.bulk("prefixes");
            out.bulks(client.map_or(&[][..], |client| &client.options.prefixes));
        }
        Ok(())
    }

    /// The client's letters in CLIENT LIST, and its `redir` field.
    pub fn describe(&self, id: Id) -> (String, i64) {
        let Some(client) = self.get(id) else { return (String::new(), -1) };
        let letters = [('t', true), ('R', client.is_target_gone), ('B', client.options.mode == Mode::Broadcast)];
        (letters.iter().filter(|(_, is_set)| *is_set).map(|(letter, _)| letter).collect(), client.redirect() as i64)
    }
}

/// The message that invalidates these keys, or all for `None`. In RESP2 only a subscriber can take one.
pub fn invalidation(keys: Option<&[impl AsRef<[u8]>]>, protocol: Protocol) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut out = Reply::new(&mut bytes, protocol);
    let words: &[&str] = if out.is_resp3() { &["invalidate"] } else { &["message", "__redis__:invalidate"] };
    out.push(words.len() + 1);
    words.iter().for_each(|word| out.bulk(word));
    match keys {
        Some(keys) => out.bulks(keys),
        None => out.null(),
    }
    bytes
}

/// The RESP3 push that says that the connection with this id no longer takes a client's invalidations.
pub fn broken_redirect(target: u64) -> Vec<u8> {
    format!(">2\r\n$21\r\ntracking-redir-broken\r\n:{target}\r\n").into()
}
