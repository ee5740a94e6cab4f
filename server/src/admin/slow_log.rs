//! The slow log.

use std::collections::VecDeque;

use bytes::Bytes;
use kiloslot_proto::commands::{Command, Flags};
use kiloslot_store::UnixMs;

use crate::config::Config;
use crate::engine::prelude::*;

pub const HANDLERS: &[(&str, Handler)] = &[("slowlog|get", get), ("slowlog|len", len), ("slowlog|reset", reset)];

const MAX_ARGS: usize = 32;
const MAX_ARG_BYTES: usize = 128;

#[derive(Default)]
pub struct SlowLog {
    /// The newest first.
    pub entries: VecDeque<SlowCommand>,
    next_id: u64,
}

pub struct SlowCommand {
    pub id: u64,
    pub at: UnixMs,
    pub micros: u64,
    pub args: Vec<Vec<u8>>,
    pub addr: Bytes,
    pub name: Bytes,
}

impl SlowLog {
    #[cold]
    pub fn add(
        &mut self,
        config: &Config,
        session: &Session,
        command: &Command,
        request: Request,
        micros: u64,
        at: UnixMs,
    ) {
        if command.is(Flags::SKIP_SLOWLOG | Flags::INTERNAL) {
            return;
        }
        let shorten = |arg: &[u8]| match arg.split_at_checked(MAX_ARG_BYTES).filter(|(_, rest)| !rest.is_empty()) {
            Some((start, rest)) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
            None => arg.to_vec(),
        };
        let mut args = Vec::from_iter(super::without_secrets(request).take(MAX_ARGS).map(shorten));
        if request.len() > MAX_ARGS {
            args[MAX_ARGS - 1] = format!("... ({} more arguments)", request.len() - MAX_ARGS + 1).into();
        }
        let (addr, name) = (session.addr.clone(), session.name.clone());
        self.entries.push_front(SlowCommand { id: self.next_id, at, micros, args, addr, name });
        self.next_id += 1;
        self.trim(config.slowlog_max_len);
    }

    pub fn trim(&mut self, max_len: usize) {
        self.entries.truncate(max_len);
    }
}

fn get(engine: &mut Engine, _: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    const BAD_COUNT: Error = Error::fixed("ERR count should be greater than or equal to -1");
    let count = match args.len() {
        0 => 10,
        1 => usize::try_from(args.integer_or(-1..=i64::MAX, BAD_COUNT)?).unwrap_or(usize::MAX),
        _ => return Err(args.unknown_usage()),
    };
    out.array(count.min(engine.slow_log.entries.len()));
    for entry in engine.slow_log.entries.iter().take(count) {
        out.array(6);
        [entry.id as i64, entry.at / 1000, entry.micros as i64].into_iter().for_each(|number| out.integer(number));
        out.bulks(&entry.args);
        out.bulk(&entry.addr);
        out.bulk(&entry.name);
    }
    Ok(())
}

fn len(engine: &mut Engine, _: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    out.count(engine.slow_log.entries.len());
    Ok(())
}

fn reset(engine: &mut Engine, _: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    engine.slow_log.trim(0);
    out.ok();
    Ok(())
}
