//! A client's line in CLIENT LIST.

use std::fmt;

use super::Class;
use crate::commands::Command;
use crate::link::Topic;
use crate::resp::Protocol;

pub struct Line<'a> {
    pub id: u64,
    pub class: Class,
    pub addr: String,
    pub local_addr: String,
    pub descriptor: i32,
    pub name: &'a [u8],
    pub age_seconds: u64,
    pub idle_seconds: u64,
    pub flags: String,
    pub db: usize,
    /// The number of names for each of [`Line::TOPICS`].
    pub subscriptions: [usize; 3],
    /// The commands and the bytes in an open MULTI block.
    pub block: Option<(usize, usize)>,
    pub input_bytes: usize,
    pub input_room: usize,
    pub output_bytes: usize,
    /// What the connection costs beyond its buffers.
    pub fixed_bytes: usize,
    pub last_command: Option<&'static Command>,
    pub user: &'a [u8],
    pub redirect: i64,
    pub protocol: Protocol,
    /// CLIENT CAPA REDIRECT.
    pub follows_redirects: bool,
    /// The library's name and version, where they are kept.
    pub library: Option<(&'a [u8], &'a [u8])>,
    pub watched_keys: usize,
    pub thread: usize,
    pub usage: Usage,
}

/// What a connection has done since it was opened.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub commands: u64,
    /// Only proxies count them.
    pub errors: u64,
}

impl Line<'_> {
    pub const TOPICS: [Topic; 3] = [Topic::Channel, Topic::Pattern, Topic::Shard];

    pub(super) fn shown_flags(&self) -> &str {
        if self.flags.is_empty() { "N" } else { &self.flags }
    }

    /// The letters that are set.
    pub fn flags(letters: &[(char, bool)]) -> String {
        letters.iter().filter(|(_, is_set)| *is_set).map(|(letter, _)| letter).collect()
    }
}

/// With the line's end.
impl fmt::Display for Line<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { id, addr, local_addr, descriptor, age_seconds, idle_seconds, db, redirect, .. } = self;
        let Self { input_bytes, input_room, output_bytes, subscriptions: [channels, patterns, shards], .. } = self;
        let (queued, queued_bytes) = self.block.map_or((-1, 0), |(commands, bytes)| (commands as i64, bytes));
        let text = String::from_utf8_lossy;
        write!(
            f,
            "id={id} addr={addr} laddr={local_addr} fd={descriptor} name={} age={age_seconds} idle={idle_seconds} \
             flags={} db={db} sub={channels} psub={patterns} ssub={shards} multi={queued} qbuf={input_bytes} \
             qbuf-free={input_room} argv-mem=0 multi-mem={queued_bytes} rbs=0 rbp=0 obl=0 oll=0 omem={output_bytes} \
             tot-mem={} events={} cmd={} user={} redir={redirect} resp={}",
            text(self.name),
            self.shown_flags(),
            self.fixed_bytes + input_bytes + input_room + queued_bytes + output_bytes,
            if *output_bytes > 0 { "rw" } else { "r" },
            self.last_command.map_or("NULL", |command| command.name),
            text(self.user),
            self.protocol as u8,
        )?;
        if let Some((name, version)) = self.library {
            write!(f, " lib-name={} lib-ver={}", text(name), text(version))?;
        }
        // Redis 7.0's fields keep their places, so `watch` stands later than in Redis 8.
        let (Self { watched_keys, thread, .. }, Usage { input_bytes, output_bytes, commands, .. }) = (self, self.usage);
        writeln!(
            f,
            " watch={watched_keys} io-thread={thread} tot-net-in={input_bytes} tot-net-out={output_bytes} \
             tot-cmds={commands}"
        )
    }
}
