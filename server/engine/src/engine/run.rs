//! Calling a command's handler, and keeping the books.

use std::io::Write;

use kiloslot_data::db::{Caller, Record, Wait};
use kiloslot_data::error::Error;
use kiloslot_proto::commands::{Command, Flags, Touches};
use kiloslot_proto::link::Topic;
use kiloslot_proto::resp::Request;

use super::routes::Runner;
use super::{Call, Engine, Host, script};
use crate::session::{Kind, Session};
use crate::shard::{Event, News, Origin, Source};
use crate::stats::command_log::without_secrets;
use crate::stats::costs::Cost;

/// [`execute`] and [`account`]. It passes no gate, and the caller commits.
#[inline(never)]
pub(super) fn run(host: &mut impl Host, call: Call) -> Option<Box<Wait>> {
    run_inline(host, call)
}

/// [`run`] for a client's request. Handing the call down through separate functions would add a tenth to a GET.
#[inline(always)]
pub(super) fn run_inline(host: &mut impl Host, mut call: Call) -> Option<Box<Wait>> {
    let (started, position) = (host.engine().shard.clock().unix_nanos(), call.out.position());
    let wait = execute(host, call.reborrow());
    let (engine, command, request) = (host.engine(), call.args.command(), call.args.request());
    // Keys that arrive in a move are no news to statistics and monitors.
    if call.origin.source != Source::Move {
        account(engine, call.session, call.origin, command, request, started);
        let reply_bytes = call.out.position() - position;
        if reply_bytes.max(request.frame().len()) >= engine.stats.costs.notable_bytes() {
            note_cost(engine, call, reply_bytes, started);
        }
    }
    wait
}

/// [`run`] inside a script or a MULTI block. Once a trial has missed a key, replies are worthless and the caller should
/// give up.
pub(super) fn run_nested(host: &mut impl Host, call: Call) {
    host.engine().shard.clock_mut().read();
    run(host, call);
}

/// Calls the handler, and writes its error if it has one. Gives what the command would wait for.
#[inline(always)]
pub fn execute(host: &mut impl Host, mut call: Call) -> Option<Box<Wait>> {
    let (engine, command, mark) = (host.engine(), call.args.command(), call.out.mark());
    let outcome = match engine.routes[command.id] {
        Runner::Data(handler) => {
            let session = &*call.session;
            let has_key_limits = command.touches == Touches::AnyKey
                && engine.access.has_key_limits(session, command, call.args.request());
            let caller = Caller { no_touch: session.no_touch, has_key_limits, ..Caller::default() };
            let mut db = engine.shard.open(call.origin, session.db, caller);
            let outcome = handler(&mut db, call.args, call.out);
            let wait = db.finish_command(call.args.request());
            outcome.map(|()| wait)
        }
        Runner::Engine(handler) => handler(engine, call.reborrow()).map(|()| None),
        Runner::Script => script::run(host, call.reborrow()).map(|()| None),
        Runner::Host => host.run_command(call.reborrow()).map(|()| None),
        Runner::Wrapper(_) => Err(Error::fixed("ERR this command cannot run inside another")),
    };
    outcome.unwrap_or_else(|error| {
        call.out.truncate(mark);
        call.out.error(error.text());
        host.engine().stats.counts.count_failure(command, Some(error.text()));
        None
    })
}

/// Enters a command that has run since `started` into the statistics, the slow log, tracking and the monitors.
#[inline(always)]
pub fn account(
    engine: &mut Engine,
    session: &Session,
    origin: Origin,
    command: &'static Command,
    request: Request,
    started: u64,
) {
    let Engine { shard, stats, .. } = engine;
    let took = shard.clock_mut().read_unless_alike().map(|now| now.saturating_sub(started));
    stats.counts.count_call(command, took);
    let micros = took.unwrap_or(0) / 1000;
    if stats.heat.is_due() {
        stats.heat.sample(session.db, command.keys(&request).map(|key| request.arg(key.position)));
    }
    if micros >= shard.config().slowlog_log_slower_than as u64 && !origin.is_in_script() {
        stats.slow_log.add(shard.config(), session, command, request, micros, shard.clock().unix_ms());
    }
    if !engine.trackers.is_empty() {
        track(engine, session, origin, command, request);
    }
    if engine.subscriptions.has_monitors() && !command.is(Flags::ADMIN | Flags::SKIP_MONITOR | Flags::INTERNAL) {
        show_monitors(engine, session, origin, command, request);
    }
}

#[cold]
fn note_cost(
    Engine { shard, stats, .. }: &mut Engine,
    Call { session, origin, args, .. }: Call,
    reply_bytes: usize,
    started: u64,
) {
    // The script's own call stands for its commands, and a log is no client.
    if !origin.is_in_script() && session.kind != Kind::Log {
        let nanos = shard.clock_mut().read().saturating_sub(started);
        let cost = Cost { session, command: args.command(), request: args.request(), reply_bytes, nanos };
        stats.costs.note(shard.config(), &cost, shard.clock().unix_ms());
    }
}

#[cold]
fn track(
    Engine { shard, trackers, .. }: &mut Engine,
    session: &Session,
    origin: Origin,
    command: &Command,
    request: Request,
) {
    trackers.note_read(session.connection, command, &request);
    if !origin.is_nested() && !session.multi.is_open() {
        trackers.end_command(session.connection, command);
    }
    let excess = trackers.excess(shard.config().tracking_table_max_keys);
    if !excess.is_empty() {
        shard.outbox_mut().push(Event::Told(News::Untracked(excess)));
    }
}

/// Shows a command to the monitors once it commits. A script calls this for itself, before its own commands.
#[cold]
pub fn show_monitors(engine: &mut Engine, session: &Session, origin: Origin, command: &Command, request: Request) {
    if !engine.subscriptions.has_monitors() || !engine.shard.announces(origin.source) {
        return;
    }
    let micros = engine.shard.clock().unix_nanos() / 1000;
    let mut line = format!("{}.{:06} [{} ", micros / 1_000_000, micros % 1_000_000, session.db).into_bytes();
    line.extend_from_slice(if origin.is_in_script() { b"lua" } else { &session.addr });
    line.push(b']');
    for arg in without_secrets(command, request) {
        line.extend_from_slice(b" \"");
        for &byte in arg {
            let _ = match byte {
                7 => write!(line, "\\a"),
                8 => write!(line, "\\b"),
                b'\'' => write!(line, "'"),
                _ => write!(line, "{}", byte.escape_ascii()),
            };
        }
        line.push(b'"');
    }
    engine.shard.journal().push(Record::Message { topic: Topic::Monitor, channel: b"", payload: &line });
}
