//! From a request to its handler, and what becomes of one that cannot run.

use kiloslot_data::args::Args;
use kiloslot_data::error::{Error, Result};
use kiloslot_proto::acl::Place;
use kiloslot_proto::commands::{self, Across, Command, Control, Flags, Touches};
use kiloslot_proto::link::{MAX_AGE_MICROS, MESSAGE_SLOT, Notice, Refusal};
use kiloslot_proto::resp::{Reply, Request};
use kiloslot_proto::session::Block;
use kiloslot_proto::slot::{SlotSet, slot_of};
use kiloslot_proto::topology::Level;
use kiloslot_store::Key;

use super::routes::{Runner, Wrapper};
use super::run::{run, run_inline};
use super::{Call, Engine, Host, multi, script};
use crate::session::{Kind, Session};
use crate::shard::{Origin, SEES_DATA, Shard, Source, Stop, pop_id};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    Taken,
    /// The request stays in the connection's input, to be tried again.
    Park,
}

const MOST_BACKED_UP_BYTES: usize = 32 << 20;
const BIG_REPLY_BYTES: usize = 128 << 10;
const NOT_OWNER: Error = Error::fixed("NOTOWNER this server does not own the slot of a key: connect to a proxy");

/// Runs a request and commits what it did. `key` is its only key, if that is known.
#[inline]
pub fn dispatch(
    host: &mut impl Host,
    session: &mut Session,
    command: &'static Command,
    request: Request,
    key: Option<Key>,
    out: &mut Reply,
) -> Result<(), Stop> {
    let engine = host.engine();

    check_session(engine, session, command, request)?;
    if session.multi.queues(command) {
        return multi::queue(engine, session, command, request, out);
    }
    match engine.routes[command.id] {
        Runner::Wrapper(Wrapper::Exec) => return multi::exec(host, session, request, out),
        Runner::Wrapper(Wrapper::SentExec) => return multi::exec_sent(host, session, request, out),
        Runner::Wrapper(Wrapper::Part) => return run_part(host, session, request, out),
        _ => {}
    }
    let origin = engine.shard.check_gates(session, script::flags_of(engine, command, request))?;
    admit(&engine.shard, session, command, request, key, out)?;
    session.saw_data |= command.is(SEES_DATA);
    let is_on_trial = match command.touches {
        Touches::NamedKeys => false,
        // What is committed can be counted and listed, whatever is locked.
        Touches::WholeKeyspace if !session.is_link() && !command.is(Flags::WRITE) => false,
        _ if session.kind == Kind::Shared && engine.programs.lacks(command, request) => {
            return Err(Refusal::Call.into());
        }
        _ => engine.shard.begin_trial(session.is_link(), session.kind == Kind::Shared),
    };
    let (mark, position) = (out.mark(), out.position());
    let mut call = Call { session, origin, args: &mut Args::new(command, request, key), out };
    let wait = run_inline(host, call.reborrow()).filter(|_| call.may_wait());
    let shard = &mut host.engine().shard;
    if is_on_trial {
        shard.end_trial(session.is_link()).inspect_err(|_| out.truncate(mark))?;
    }
    if let Some(wait) = wait {
        out.truncate(mark);
        shard.block(session, command, request, *wait, None);
    } else if let Some(id) = pop_id(session, command) {
        shard.keep_receipt(id, out.written_since(mark));
    }
    shard.commit_as(Source::Client, session.client_id);
    if session.backed_up_bytes > MOST_BACKED_UP_BYTES && may_drop_reply(session, command, out.position() - position) {
        out.truncate(mark);
        return Err(Refusal::Big.into());
    }
    Ok(())
}

/// One client's reads of big values must not keep all others on its link waiting, least of all if it does not read.
#[cold]
fn may_drop_reply(session: &Session, command: &Command, bytes: usize) -> bool {
    session.kind == Kind::Shared
        && session.level >= Level::SECOND
        && command.is(Flags::READONLY)
        && bytes >= BIG_REPLY_BYTES
}

/// Whether this session may send this command at all.
#[inline]
fn check_session(engine: &mut Engine, session: &mut Session, command: &Command, request: Request) -> Result<()> {
    if !session.authenticated {
        engine.access.check_stranger(session, command, engine.config())?;
    }
    if engine.access.has_limits() && session.kind == Kind::Client {
        let place = if session.multi.is_open() { Place::Multi } else { Place::TopLevel };
        let permission = engine.check_permission(session, command, request, place);
        permission.map_err(|denial| Error::with_code(denial.error(command)))?;
    }
    if !session.subscriptions.is_empty() { check_subscriber(session, command) } else { Ok(()) }
}

fn check_subscriber(session: &Session, command: &Command) -> Result<()> {
    if session.kind == Kind::Client && session.subscriptions.is_subscriber() {
        kiloslot_proto::session::check_subscriber(command, session.protocol).map_err(Error::with_code)?;
    }
    if session.kind == Kind::Client && session.subscriptions.is_monitor() && command.is(SEES_DATA) {
        return Err(Error::fixed("ERR Replica can't interact with the keyspace"));
    }
    Ok(())
}

/// Checks the keys that a request names. Tells a proxy that splits a read how young the slots' stamps are.
#[inline]
fn admit(
    shard: &Shard,
    session: &Session,
    command: &Command,
    request: Request,
    key: Option<Key>,
    out: &mut Reply,
) -> Result<(), Stop> {
    let barred = session.refused.as_deref();
    match key {
        Some(key) => shard.admit_key(barred, key.slot, || key.hash, command.is(Flags::WRITE), true),
        None if barred.is_some_and(|barred| barred_by(session, command, request).intersects(barred)) => {
            Err(Refusal::Order.into())
        }
        None if !shard.is_grouped() => Ok(()),
        None => {
            // A proxy may send a call to the owner of any of its keys.
            let is_owned = |key: commands::Key| shard.ownership().owned().contains(slot_of(request.arg(key.position)));
            let is_home = matches!(session.kind, Kind::Call(_)) && command.keys(&request).any(is_owned);
            shard.admit_keys(barred, command, request, &mut !is_home)?;
            if session.kind == Kind::Shared && is_split_read(command) {
                let age = shard.ownership().stamp_age(request.skip(1).args().map(slot_of));
                let micros = age.map(|age| age.as_micros() as u64).filter(|&micros| micros <= MAX_AGE_MICROS);
                micros.into_iter().for_each(|micros| write_notice(Notice::Age { micros }, out));
            }
            Ok(())
        }
    }
}

/// The slots that refusing a request bars on a shared link. A proxy of the first level sends a message by its
/// channel's slot.
fn barred_by(session: &Session, command: &Command, request: Request) -> SlotSet {
    let mut block = Block::default();
    match command.control {
        Control::Publish(_) if session.level < Level::SECOND => SlotSet::from_iter([slot_of(request.arg(1))]),
        Control::Publish(_) => SlotSet::from_iter([MESSAGE_SLOT]),
        Control::Exec if command.is(Flags::INTERNAL) && block.read_exec(request).is_ok() => {
            block.keys().map(slot_of).collect()
        }
        _ => command.keys(&request).map(|key| slot_of(request.arg(key.position))).collect(),
    }
}

fn is_split_read(command: &Command) -> bool {
    matches!(command.across, Across::Split(_)) && command.touches == Touches::NamedKeys && command.is(Flags::READONLY)
}

fn write_notice(notice: Notice, out: &mut Reply) {
    let mut bytes = Vec::new();
    notice.write(&mut bytes);
    out.raw(&bytes);
}

/// `KS.PART slots command...`
fn run_part(host: &mut impl Host, session: &mut Session, request: Request, out: &mut Reply) -> Result<(), Stop> {
    let (slots, request) = (SlotSet::from_bytes(request.arg(1)).ok_or(Error::SYNTAX)?, request.skip(2));
    let command = commands::resolve_public(&request).map_err(Error::with_code)?;
    if command.touches != Touches::WholeKeyspace {
        return Err(Error::fixed("ERR only a command on the whole keyspace can be run in parts").into());
    }
    let (shard, writes) = (&mut host.engine().shard, command.is(Flags::WRITE));
    let origin = Origin { scope: Some(&slots), ..shard.check_gates(session, command.flags)? };
    if let Some(refusal) = slots.iter().find_map(|slot| shard.ownership().refusal(slot, writes)) {
        return Err(refusal.into());
    } else if writes && shard.locks().touch(&slots) {
        return Err(Refusal::Locked.into());
    }
    session.saw_data = true;
    run(host, Call { session, origin, args: &mut Args::new(command, request, None), out });
    host.engine().shard.commit();
    Ok(())
}

/// Answers a request that did not run, in the way of the session's kind.
#[cold]
pub fn turn_away(
    engine: &mut Engine,
    session: &mut Session,
    command: &'static Command,
    request: Request,
    stop: Stop,
    out: &mut Reply,
) -> Flow {
    let refusal = match stop {
        Stop::Error(error) => {
            reject(engine, session, Some(command), error, out);
            return Flow::Taken;
        }
        Stop::Refused(refusal) => refusal,
        Stop::Beyond if session.kind == Kind::Shared && command.is_script() => Refusal::Call,
        Stop::Beyond => Refusal::Moved,
    };
    if session.is_link() {
        if session.kind == Kind::Shared {
            let barred = barred_by(session, command, request);
            **session.refused.get_or_insert_default() |= barred;
        }
        write_notice(Notice::Refused(refusal), out);
        return Flow::Taken;
    }
    let error = match refusal {
        Refusal::Moved => NOT_OWNER,
        Refusal::Loading => Error::LOADING,
        _ => return Flow::Park,
    };
    reject(engine, session, Some(command), error, out);
    Flow::Taken
}

/// Answers with an error before the command has started, which dooms a MULTI block.
#[cold]
pub fn reject(
    engine: &mut Engine,
    session: &mut Session,
    command: Option<&'static Command>,
    error: Error,
    out: &mut Reply,
) {
    let aborted = session.multi.reject(command, error.text());
    if command.is_some_and(|command| command.control == Control::Exec) {
        multi::discard(engine, session);
    }
    let text = aborted.as_deref().unwrap_or(error.text());
    engine.stats.counts.count_rejection(command, text);
    out.error(text);
}
