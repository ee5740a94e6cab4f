//! Calling a command's handler, and keeping the books.

use std::time::Duration;

use kiloslot_data::db::{Caller, Record, Wait};
use kiloslot_data::error::Error;
use kiloslot_lua::Sha;
use kiloslot_proto::audit;
use kiloslot_proto::client::monitor::{self, AS_SENT};
use kiloslot_proto::commands::{Audit, Command, Flags, ScriptBy, Touches};
use kiloslot_proto::link::Topic;
use kiloslot_proto::resp::Request;

use super::routes::Runner;
use super::{Call, Engine, Host, script};
use crate::session::{Kind, Session};
use crate::shard::{Origin, Source, Within};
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
    // Keys that arrive in a move, or come back from the disk, are no news to statistics and monitors.
    if !matches!(call.origin.source, Source::Move | Source::File) {
        account(engine, call.session, call.origin, command, request, Some(started));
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
    if let Some(kind) = command.audit
        && outcome.is_ok()
    {
        note_change(host.engine(), kind, &call);
    }
    outcome.unwrap_or_else(|error| {
        call.out.truncate(mark);
        call.out.error(error.text());
        host.engine().stats.counts.count_failure(command, Some(error.text()));
        None
    })
}

/// Enters a command that has run since `started` into the statistics, the slow log, tracking and the monitors. One
/// with no such time runs in pieces, and is timed by whoever joins those.
#[inline(always)]
pub fn account(
    engine: &mut Engine,
    session: &Session,
    origin: Origin,
    command: &'static Command,
    request: Request,
    started: Option<u64>,
) {
    let Engine { shard, stats, .. } = engine;
    let took = shard.clock_mut().read_unless_alike().map(|now| now.saturating_sub(started.unwrap_or(now)));
    stats.counts.count_call(command, took);
    let micros = took.unwrap_or(0) / 1000;
    if session.kind == Kind::Log || origin.is_in_script() {
        stats.counts.count_as_no_request();
    } else if stats.heat.is_due() {
        stats.heat.sample(session.db, command.keys(&request).map(|key| request.arg(key.position)));
    }
    if micros >= stats.slow_micros() && started.is_some() && !origin.is_in_script() {
        let event = if command.is(Flags::FAST) { "fast-command" } else { "command" };
        shard.delays_mut().note(event, Duration::from_micros(micros));
        note_slow(engine, session, command, request, micros);
    }
    if !engine.trackers.is_empty() {
        track(engine, session, origin, command, request);
    }
    if engine.subscriptions.has_monitors() && !command.is(Flags::ADMIN | Flags::SKIP_MONITOR | Flags::INTERNAL) {
        show_monitors(engine, session, origin, command, request);
    }
}

/// Has operators told of a command once it commits.
#[cold]
fn note_change(Engine { shard, .. }: &mut Engine, kind: Audit, Call { session, origin, args, .. }: &Call) {
    let is_ours_to_tell = match origin.source {
        Source::Client if session.kind == Kind::Client => true,
        // A proxy tells of what it passes on to all servers. Keys change at every group, and one speaks for all.
        Source::Client | Source::Branch => kind.changes_keys() && shard.ownership().owned().contains(0),
        _ => false,
    };
    if is_ours_to_tell && shard.is_grouped() {
        let sender = audit::Sender { user: session.user_name(), addr: &session.addr, db: session.db };
        let mut message = audit::describe(args.command(), &args.request(), &sender);
        message += if origin.is_in_script() { ", in a script" } else { "" };
        shard.journal().push(Record::Audited { audit: kind, message: message.as_bytes() });
    }
}

/// Enters a command in the slow log, if it took long enough.
#[cold]
pub fn note_slow(
    Engine { shard, stats, .. }: &mut Engine,
    session: &Session,
    command: &Command,
    request: Request,
    micros: u64,
) {
    // What has missed a key is dropped, and runs again.
    if micros >= shard.config().slowlog_log_slower_than as u64 && !shard.data().trial_has_missed() {
        stats.has_unnamed |=
            stats.slow_log.add(shard.config(), session, command, request, micros, shard.clock().unix_nanos());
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
        stats.has_unnamed |= stats.costs.note(shard.config(), &cost, shard.clock().unix_nanos());
    }
}

#[cold]
fn track(engine: &mut Engine, session: &Session, origin: Origin, command: &Command, request: Request) {
    let trackers = &mut engine.trackers;
    // A script has seen to that itself.
    if !command.is_script() {
        trackers.note_read(session.connection, command, &request);
    }
    if !origin.is_nested() && !session.multi.is_open() {
        trackers.end_command(session.connection, command);
    }
    engine.trim_tracking(engine.config().tracking_table_max_keys);
}

/// Shows a command to the monitors once it commits. A script calls this for itself, before its own commands.
#[cold]
pub fn show_monitors(engine: &mut Engine, session: &Session, origin: Origin, command: &Command, request: Request) {
    if !engine.subscriptions.has_monitors() || !engine.shard.announces(origin.source) {
        return;
    }
    let (micros, sender) =
        (engine.shard.clock().unix_nanos() / 1000, if origin.is_in_script() { b"lua" } else { &session.addr[..] });
    let line = monitor::line(micros, session.db, sender, without_secrets(command, request));
    let is_as_sent = !session.is_link() || origin.is_in_script() || stands_for_proxy(engine, origin, command, request);
    for channel in [&b""[..]].into_iter().chain(is_as_sent.then_some(AS_SENT)) {
        if engine.subscriptions.clients(Topic::Monitor, channel) > 0 {
            engine.shard.journal().push(Record::Message { topic: Topic::Monitor, channel, payload: &line });
        }
    }
}

/// A proxy shows what its clients send, but for a script outside a block: that must stand just before its own commands.
/// One that is missing here will be supplied and sent again.
fn stands_for_proxy(engine: &Engine, origin: Origin, command: &Command, request: Request) -> bool {
    let is_missing = || Sha::parse(request.arg(1)).is_none_or(|sha| engine.programs.scripts.get(&sha).is_none());
    let is_alone = origin.within == Within::Nothing || origin.source == Source::Branch;
    command.is_script() && is_alone && !(command.script == Some(ScriptBy::Sha) && is_missing())
}
