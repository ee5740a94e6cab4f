//! SLOWLOG and COMMANDLOG: the logs of slow commands, of large requests and of large replies.

use std::collections::VecDeque;

use bytes::Bytes;
use kiloslot_proto::commands::{Command, Flags};
use kiloslot_store::UnixMs;

use crate::config::Config;
use crate::engine::prelude::*;

pub const HANDLERS: &[(&str, Handler)] = &[
    ("slowlog|get", |engine, _, args, out| {
        let count = match args.len() {
            0 => 10,
            1 => count(args)?,
            _ => return Err(args.unknown_usage()),
        };
        engine.slow_log.write(count, out);
        Ok(())
    }),
    ("slowlog|len", |engine, _, _, out| len(&engine.slow_log, out)),
    ("slowlog|reset", |engine, _, _, out| reset(&mut engine.slow_log, out)),
    ("commandlog|get", |engine, _, args, out| {
        let count = count(args)?;
        named(engine, args).map(|log| log.write(count, out))
    }),
    ("commandlog|len", |engine, _, args, out| len(named(engine, args)?, out)),
    ("commandlog|reset", |engine, _, args, out| reset(named(engine, args)?, out)),
];

#[derive(Default)]
pub struct CommandLog {
    /// The newest first.
    pub entries: VecDeque<LoggedCommand>,
    max_len: usize,
    next_id: u64,
}

pub struct LoggedCommand {
    pub id: u64,
    pub at: UnixMs,
    /// Microseconds or bytes, as the log has it.
    pub cost: u64,
    pub args: Vec<Vec<u8>>,
    pub addr: Bytes,
    pub name: Bytes,
}

impl CommandLog {
    #[cold]
    pub fn add(
        &mut self,
        config: &Config,
        session: &Session,
        command: &Command,
        request: Request,
        cost: u64,
        at: UnixMs,
    ) {
        if command.is(Flags::SKIP_SLOWLOG | Flags::INTERNAL) {
            return;
        }
        let (most_args, most_bytes) = (config.slowlog_entry_max_argc, config.slowlog_entry_max_string_len);
        let shorten = |arg: &[u8]| match arg.split_at_checked(most_bytes).filter(|(_, rest)| !rest.is_empty()) {
            Some((start, rest)) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
            None => arg.to_vec(),
        };
        let mut args = Vec::from_iter(super::without_secrets(request).take(most_args).map(shorten));
        if request.len() > most_args {
            args[most_args - 1] = format!("... ({} more arguments)", request.len() - most_args + 1).into();
        }
        let (addr, name) = (session.addr.clone(), session.name.clone());
        self.entries.push_front(LoggedCommand { id: self.next_id, at, cost, args, addr, name });
        self.next_id += 1;
        self.entries.truncate(self.max_len);
    }

    pub fn set_max_len(&mut self, max_len: usize) {
        self.max_len = max_len;
        self.entries.truncate(max_len);
    }

    fn write(&self, count: usize, out: &mut Reply) {
        out.array(count.min(self.entries.len()));
        for entry in self.entries.iter().take(count) {
            out.array(6);
            [entry.id as i64, entry.at / 1000, entry.cost as i64].into_iter().for_each(|number| out.integer(number));
            out.bulks(&entry.args);
            out.bulk(&entry.addr);
            out.bulk(&entry.name);
        }
    }
}

fn count(args: &mut Args) -> Result<usize> {
    const BAD_COUNT: Error = Error::fixed("ERR count should be greater than or equal to -1");
    Ok(usize::try_from(args.integer_or(-1..=i64::MAX, BAD_COUNT)?).unwrap_or(usize::MAX))
}

fn named<'a>(engine: &'a mut Engine, args: &mut Args) -> Result<&'a mut CommandLog> {
    match () {
        () if args.flag("SLOW") => Ok(&mut engine.slow_log),
        () if args.flag("LARGE-REQUEST") => Ok(&mut engine.insight.costs.large_requests),
        () if args.flag("LARGE-REPLY") => Ok(&mut engine.insight.costs.large_replies),
        () => Err(Error::fixed("ERR type should be one of the following: slow, large-request, large-reply")),
    }
}

fn len(log: &CommandLog, out: &mut Reply) -> Result<()> {
    out.count(log.entries.len());
    Ok(())
}

fn reset(log: &mut CommandLog, out: &mut Reply) -> Result<()> {
    log.entries.clear();
    out.ok();
    Ok(())
}
