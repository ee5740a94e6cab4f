//! Queuing and running MULTI blocks.

use kiloslot_data::args::Args;
use kiloslot_data::error::{Error, Result};
use kiloslot_proto::acl::Place;
use kiloslot_proto::commands::{self, Command, Flags, Touches, id};
use kiloslot_proto::resp::{Reply, Request};
use kiloslot_proto::session::{Block, Multi, QUEUED};

use super::run::{account, run_nested};
use super::script::flags_of;
use super::{Call, Engine, Host};
use crate::session::Session;
use crate::shard::{Origin, Source, Stop, Within};

pub(super) fn queue(
    engine: &mut Engine,
    session: &mut Session,
    command: &'static Command,
    request: Request,
    out: &mut Reply,
) -> Result<(), Stop> {
    Multi::check_queued(command).map_err(Error::fixed)?;
    // Queuing takes memory, whatever the command does.
    engine.shard.check_gates(session, flags_of(engine, command, request) | Flags::DENY_OOM)?;
    let config = engine.config();
    session.multi.queue(command, &request, config.client_query_buffer_limit, config.databases).map_err(Error::fixed)?;
    out.raw(QUEUED);
    Ok(())
}

/// Forgets the session's block and what it watches.
pub(super) fn discard(engine: &mut Engine, session: &mut Session) {
    session.multi.end();
    session.watch.take().into_iter().for_each(|watch| engine.shard.watches_mut().close(watch));
}

pub(super) fn exec(host: &mut impl Host, session: &mut Session, request: Request, out: &mut Reply) -> Result<(), Stop> {
    let (engine, command) = (host.engine(), &commands::ALL[const { id("exec") }]);
    if let Some(busy) = &engine.shard.gates().busy {
        return Err(busy.clone().into());
    }
    let started = engine.shard.clock().unix_nanos();
    let (was_open, watch) = (session.multi.is_open(), session.watch);
    match session.multi.take() {
        Ok(block) => {
            if let Err(stop) = run_block(host, session, &block, watch.as_slice(), out) {
                session.multi.reopen(block);
                return Err(stop);
            }
        }
        Err(text) => {
            engine.stats.counts.count_failure(command, Some(text.as_bytes()));
            out.error(text);
        }
    }
    if was_open {
        discard(host.engine(), session);
    }
    let engine = host.engine();
    account(engine, session, engine.shard.origin(), command, request, Some(started));
    engine.shard.commit_as(Source::Client, session.client_id);
    Ok(())
}

/// `KS.EXEC`
pub(super) fn exec_sent(
    host: &mut impl Host,
    session: &mut Session,
    request: Request,
    out: &mut Reply,
) -> Result<(), Stop> {
    let mut block = Block::default();
    let tokens = block.read_exec(request).map_err(Error::with_code)?;
    let watches = tokens.iter().map(|token| host.engine().shard.watches().watch_of(token));
    let watches = watches.collect::<Option<Vec<u64>>>().ok_or(Stop::Beyond)?;
    let outcome = run_block(host, session, &block, &watches, out);
    let shard = &mut host.engine().shard;
    if matches!(outcome, Ok(()) | Err(Stop::Error(_))) {
        watches.into_iter().for_each(|watch| shard.watches_mut().close(watch));
    }
    shard.commit_as(Source::Client, session.client_id);
    outcome
}

/// What the block asks of the gates.
fn demands(engine: &Engine, block: &Block) -> Flags {
    let may_replicate = block.iter().any(|(command, it)| flags_of(engine, command, it).contains(Flags::MAY_REPLICATE));
    let flags = if may_replicate { block.flags() } else { block.flags() - Flags::MAY_REPLICATE };
    // A script would be refused at its first write, when the writes before it have been made.
    let is_script = |command: &Command| command.is_script() && command.is(Flags::MAY_REPLICATE);
    let mut writers = block.iter().filter(|(command, _)| command.is(Flags::WRITE) || is_script(command));
    let has_later_script = writers.next().is_some() && writers.any(|(command, _)| is_script(command));
    flags | Flags::READONLY | if has_later_script { Flags::DENY_OOM } else { Flags::empty() }
}

fn run_block(
    host: &mut impl Host,
    session: &mut Session,
    block: &Block,
    watches: &[u64],
    out: &mut Reply,
) -> Result<(), Stop> {
    let flags = demands(host.engine(), block);
    let shard = &mut host.engine().shard;
    let origin = shard.check_gates(session, flags)?;
    let origin = Origin { within: Within::Block, has_passed_gates: shard.write_error().is_none(), ..origin };
    session.saw_data = true;
    for &watch in watches {
        if !shard.watch_holds(watch, origin.now)? {
            out.null_array();
            return Ok(());
        }
    }
    if shard.is_grouped() {
        // With watches, the proxy may have chosen this server by one of their keys.
        let mut is_first = !session.is_link();
        for (command, request) in block.iter() {
            shard.admit_keys(session.refused.as_deref(), command, request, &mut is_first)?;
        }
    }
    let may_stray = block.iter().any(|(command, _)| command.touches != Touches::NamedKeys);
    let (is_on_trial, mark, db) = (may_stray && shard.begin_trial(session.is_link(), false), out.mark(), session.db);
    run_commands(host, session, origin, block, out);
    if is_on_trial && let Err(stop) = host.engine().shard.end_trial(session.is_link()) {
        out.truncate(mark);
        session.db = db;
        return Err(stop);
    }
    Ok(())
}

fn run_commands(host: &mut impl Host, session: &mut Session, origin: Origin, block: &Block, out: &mut Reply) {
    let (first, start) = (out.mark(), out.position());
    out.array(block.len());
    for (command, request) in block.iter() {
        let (engine, mark, position) = (host.engine(), out.mark(), out.position());
        // A proxy has done this for its client.
        let is_checked = session.is_link() || !engine.access.has_limits();
        match (!is_checked).then(|| engine.check_permission(session, command, request, Place::Multi)) {
            Some(Err(denial)) => out.error(denial.error_in_exec()),
            _ => run_nested(host, Call { session, origin, args: &mut Args::new(command, request, None), out }),
        }
        // A script that SHUTDOWN cut short has taken back the block so far, and the rest must not be logged.
        let shard = &host.engine().shard;
        if shard.data().trial_has_missed() || shard.gates().stopping {
            break;
        }
        // A value that goes by reference takes no room here, but it does in a proxy.
        let [len, total] = match session.is_link() {
            true => [position, start].map(|since| out.position() - since),
            false => [mark, first].map(|mark| out.written_since(mark).len()),
        };
        if let Some(error) = shard.data().stand_in_for_reply(len, total) {
            out.truncate(mark);
            out.error(error.text());
        }
    }
}
