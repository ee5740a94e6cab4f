//! SLOWLOG and COMMANDLOG: the logs of slow commands, of large requests and of large replies.

use std::collections::VecDeque;

use bytes::Bytes;
use kiloslot_data::config::{Config, Directive, Traits};
use kiloslot_proto::commands::{Command, Flags};
use kiloslot_proto::resp::{Reply, Request};
use kiloslot_proto::topology::Level;
use kiloslot_store::UnixMs;

use crate::ids::ConnectionId;
use crate::session::{Kind, Session};
#[derive(Default)]
pub struct CommandLog {
    /// The newest first.
    entries: VecDeque<LoggedCommand>,
    max_len: usize,
    next_id: u64,
    last_stamp: u64,
}

pub struct LoggedCommand {
    pub id: u64,
    pub at: UnixMs,
    /// Microseconds or bytes, as the log has it.
    pub cost: u64,
    pub args: Vec<Vec<u8>>,
    pub addr: Bytes,
    pub name: Bytes,
    /// Its Unix time in microseconds, made unique. A proxy gets it for the id, and so can put all servers' in order.
    stamp: u64,
    /// The link and the number of the request there, if it came with no client's name.
    unnamed: Option<(ConnectionId, u64)>,
}

impl CommandLog {
    /// Says whether the link must be asked for the client.
    #[cold]
    pub fn add(
        &mut self,
        config: &Config,
        session: &Session,
        command: &Command,
        request: Request,
        cost: u64,
        unix_nanos: u64,
    ) -> bool {
        if command.is(Flags::SKIP_SLOWLOG | Flags::INTERNAL) {
            return false;
        }
        let (most_args, most_bytes) = (config.slowlog_entry_max_argc, config.slowlog_entry_max_string_len);
        let shorten = |arg: &[u8]| match arg.split_at_checked(most_bytes).filter(|(_, rest)| !rest.is_empty()) {
            Some((start, rest)) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
            None => arg.to_vec(),
        };
        let mut args = Vec::from_iter(without_secrets(command, request).take(most_args).map(shorten));
        if request.len() > most_args {
            args[most_args - 1] = format!("... ({} more arguments)", request.len() - most_args + 1).into();
        }
        let (addr, name) = (session.addr.clone(), session.name.clone());
        let is_unnamed =
            session.kind == Kind::Shared && session.link_identity.is_none() && session.level > Level::FIRST;
        let unnamed = is_unnamed.then_some((session.connection, session.usage.commands));
        let (at, stamp) = ((unix_nanos / 1_000_000) as UnixMs, (unix_nanos / 1000).max(self.last_stamp + 1));
        self.entries.push_front(LoggedCommand { id: self.next_id, at, cost, args, addr, name, stamp, unnamed });
        self.last_stamp = stamp;
        self.next_id += 1;
        self.entries.truncate(self.max_len);
        is_unnamed
    }

    pub(super) fn name_client(&mut self, request: (ConnectionId, u64), addr: &[u8], name: &[u8]) {
        // A link's requests are named in order, so the search ends at the first that is older.
        let is_not_older =
            |entry: &&mut LoggedCommand| entry.unnamed.is_none_or(|it| it.0 != request.0 || it.1 >= request.1);
        for entry in self.entries.iter_mut().take_while(is_not_older).filter(|entry| entry.unnamed == Some(request)) {
            (entry.addr, entry.name) = (Bytes::copy_from_slice(addr), Bytes::copy_from_slice(name));
        }
    }

    /// The newest first.
    pub fn entries(&self) -> impl ExactSizeIterator<Item = &LoggedCommand> {
        self.entries.iter()
    }

    pub(crate) fn clear(&mut self) {
        self.entries.clear();
    }

    pub fn set_max_len(&mut self, max_len: usize) {
        self.max_len = max_len;
        self.entries.truncate(max_len);
    }

    pub(crate) fn write(&self, count: usize, is_for_link: bool, out: &mut Reply) {
        out.array(count.min(self.entries.len()));
        for entry in self.entries.iter().take(count) {
            out.array(6);
            let id = if is_for_link { entry.stamp } else { entry.id };
            [id as i64, entry.at / 1000, entry.cost as i64].into_iter().for_each(|number| out.integer(number));
            out.bulks(&entry.args);
            out.bulk(&entry.addr);
            out.bulk(&entry.name);
        }
    }
}

/// A request's arguments as MONITOR and the slow log may show them.
pub(crate) fn without_secrets<'a>(command: &Command, request: Request<'a>) -> impl Iterator<Item = &'a [u8]> {
    let is_secret_setting =
        |name: &[u8]| Directive::find(name).is_some_and(|it| it.is(Traits::SECRET) || it.name == "masteruser");
    command.without_secrets(request, is_secret_setting)
}
