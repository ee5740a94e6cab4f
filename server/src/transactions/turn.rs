//! Running a round's steps on a branch's private copies.

use kiloslot_data::args::Args;
use kiloslot_data::db::{Caller, Db, Events, Holder, entry_bytes};
use kiloslot_data::error::{Error, Result};
use kiloslot_engine::codec::parse_frame;
use kiloslot_engine::engine::{Call, Host, account, execute, show_monitors};
use kiloslot_engine::ids::Ticket;
use kiloslot_engine::session::Session;
use kiloslot_engine::shard::{Origin, PrivateCopies, Source, Within};
use kiloslot_proto::commands::{self, Command, Flags, Touches};
use kiloslot_proto::resp::{OwnedRequest, Reply};
use kiloslot_store::{Entry, Held, Key, UnixMs};

use super::big_values::BigValues;
use super::wire::{BIG_VALUE_BYTES, Blob, Dumped, Outcome, Part, Round, Setting, Step};

/// Beyond this, requests that share a transaction are better off apart, where each waits for its client to read.
const MOST_SHARED_REPLY_BYTES: usize = 4 * kiloslot_proto::link::RUN_REPLY_BYTES;

/// What a branch's steps work on.
#[derive(Default)]
pub(super) struct Workspace {
    pub private: PrivateCopies,
    /// Those that its steps have selected.
    pub databases: Vec<usize>,
    /// Time stands still for it, so that none of its keys expires half-way.
    now: Option<UnixMs>,
    /// Before a turn, the values that it puts, decoded. After it, those that it has fetched and that are yet to be encoded.
    pub big_values: BigValues,
}

/// A round that has its locks. A step may be any command, so it is the server that runs it.
pub struct Turn {
    pub(super) ticket: Ticket,
    pub(super) round: Round,
    pub(super) holder: Holder,
    pub(super) workspace: Workspace,
    /// `None` if a step has failed. What has run cannot be taken back by itself, so the attempt must end.
    pub(super) outcomes: Option<Vec<Outcome>>,
    session: Session,
    is_shared: bool,
    parsed: Vec<Parsed>,
}

pub(super) type Parsed = Option<(&'static Command, OwnedRequest)>;

pub(super) fn parse(step: &Step) -> Result<Parsed> {
    let Step::Command { frame, .. } = step else { return Ok(None) };
    let request = parse_frame(frame).ok_or(Error::SYNTAX)?;
    Ok(Some((commands::resolve_public(&request.request()).map_err(Error::with_code)?, request)))
}

/// The keys that a step names.
pub(super) fn names_of<'a>(step: &'a Step, parsed: &'a Parsed) -> impl Iterator<Item = &'a [u8]> {
    let (name, command) = match step {
        Step::Lock(name) | Step::Fetch { name, .. } | Step::Put { name, .. } | Step::Peek { name, .. } => {
            (Some(name), None)
        }
        Step::Command { part: Part::Whole | Part::Piece, .. } => (None, parsed.as_ref()),
        _ => (None, None),
    };
    let keys = |(command, request): &'a (&Command, OwnedRequest)| {
        command.keys(&request.request()).map(|key| request.request().arg(key.position))
    };
    name.map(|name| name.as_slice()).into_iter().chain(command.into_iter().flat_map(keys))
}

impl Turn {
    pub(super) fn new(
        ticket: Ticket,
        session: Session,
        round: Round,
        is_shared: bool,
        parsed: Vec<Parsed>,
        holder: Holder,
        workspace: Workspace,
    ) -> Self {
        Self { ticket, round, holder, workspace, outcomes: None, session, is_shared, parsed }
    }

    pub fn run(&mut self, host: &mut impl Host) {
        let (Self { round, holder, workspace, outcomes: result, session, is_shared, parsed, .. }, shard) =
            (self, &mut host.engine().shard);
        let origin =
            Origin { source: Source::Branch, now: *workspace.now.get_or_insert(shard.origin().now), ..shard.origin() };
        let may_stray = parsed.iter().flatten().any(|(command, _)| command.touches != Touches::NamedKeys);
        let names = round.steps.iter().zip(&*parsed).flat_map(|(step, parsed)| names_of(step, parsed));
        shard.enter_private(*holder, &mut workspace.private, (!may_stray).then_some(names));
        let mut total = 0;
        let outcomes = round.steps.iter().zip(parsed).enumerate().map(|(at, (step, parsed))| {
            let mut big_value = workspace.big_values.remove(&at);
            let mut outcome =
                run_step(host, session, origin, (step, parsed), &mut workspace.databases, &mut big_value)?;
            match big_value {
                // A vote's answer must wait for the log, and so is given here.
                Some(entry) if round.votes => outcome.value = Some(Dumped::of(entry.held(), entry.deadline())),
                entry => workspace.big_values.extend(entry.map(|entry| (at, entry))),
            }
            let (data, len) = (host.engine().shard.data(), outcome.reply.len());
            if data.trial_has_missed() {
                return Err(Error::fixed("ERR it used a key that it had not locked"));
            }
            let stand_in = data.stand_in_for_reply(len, total + len);
            if *is_shared && (stand_in.is_some() || total + len > MOST_SHARED_REPLY_BYTES) {
                return Err(Error::fixed("ERR the replies of several requests are too long together"));
            } else if let Some(error) = stand_in {
                outcome.reply = Blob::new();
                Reply::new(&mut outcome.reply, session.protocol).error(error.text());
            }
            total += outcome.reply.len();
            Ok(outcome)
        });
        let outcomes: Result<_> = outcomes.collect();
        host.engine().shard.leave_private(&mut workspace.private);
        *result = outcomes.inspect_err(|error| tracing::warn!("a step of a transaction failed: {error}")).ok();
    }
}

fn run_step(
    host: &mut impl Host,
    session: &mut Session,
    origin: Origin,
    (step, parsed): (&Step, &Parsed),
    databases: &mut Vec<usize>,
    big_value: &mut Option<Entry>,
) -> Result<Outcome> {
    let (shard, mut outcome) = (&mut host.engine().shard, Outcome::default());
    let db = match *step {
        Step::Command { setting: Setting { db, .. }, .. }
        | Step::Fetch { db, .. }
        | Step::Put { db, .. }
        | Step::Peek { db, .. } => db,
        Step::As(ref client) => {
            client.lend_to(session);
            return Ok(outcome);
        }
        Step::NoTouch => {
            session.no_touch = true;
            return Ok(outcome);
        }
        Step::Time => return Ok(Outcome { reply: origin.now.to_string().into_bytes().into(), ..outcome }),
        Step::Lock(_) | Step::LockAll(_) | Step::Check(_) => return Ok(outcome),
    };
    shard.data().database_number(db as i64)?;
    if !databases.contains(&db) {
        databases.push(db);
    }
    match (step, parsed) {
        (&Step::Command { setting, part, .. }, Some((command, request))) => {
            (session.db, session.protocol) = (db, setting.protocol());
            let origin = Origin { within: if setting.in_script { Within::Script } else { Within::Block }, ..origin };
            let (request, out) = (request.request(), &mut Reply::new(&mut outcome.reply, session.protocol));
            let started = shard.clock_mut().read();
            if part != Part::Shown {
                outcome.wait =
                    execute(host, Call { session, origin, args: &mut Args::new(command, request, None), out })
                        .map(Into::into);
            }
            match part {
                Part::Piece => {}
                // A script was counted when it first ran, and was dropped.
                Part::Shown if command.is(Flags::SKIP_MONITOR) => {
                    show_monitors(host.engine(), session, origin, command, request)
                }
                Part::Whole | Part::Shown => {
                    account(host.engine(), session, origin, command, request, (part == Part::Whole).then_some(started))
                }
            }
        }
        (Step::Fetch { name, with_value, .. }, _) => {
            let caller = Caller { no_touch: session.no_touch, ..Caller::default() };
            outcome.value = fetch(shard.open(origin, db, caller), Key::new(name), *with_value, big_value)
        }
        (Step::Peek { name, most_bytes, .. }, _) => {
            outcome = peek(shard.open(origin, db, Default::default()), Key::new(name), *most_bytes)
        }
        (Step::Put { name, value, events, .. }, _) => {
            put(shard.open(origin, db, Default::default()), Key::new(name), value.as_ref(), big_value.take(), events)?
        }
        _ => {}
    }
    Ok(outcome)
}

/// Without its value, a key that exists is given as the empty string.
fn fetch(mut db: Db, key: Key, with_value: bool, big_value: &mut Option<Entry>) -> Option<Dumped> {
    db.expire_due_fields(key, usize::MAX);
    let dumped = match with_value {
        true => db.lookup(key).and_then(|entry| {
            *big_value = is_bigger(entry, BIG_VALUE_BYTES).then(|| entry.clone());
            big_value.is_none().then(|| Dumped::of(entry.held(), entry.deadline()))
        }),
        false => db.lookup_quietly(key).map(|entry| Dumped::of(Held::String(b""), entry.deadline())),
    };
    db.finish();
    dumped
}

fn is_bigger(entry: &Entry, bytes: usize) -> bool {
    matches!(entry.held(), Held::Collection(value) if value.len() > bytes) || entry_bytes(entry) > bytes
}

fn peek(db: Db, key: Key, most_bytes: usize) -> Outcome {
    let outcome = match db.lookup_quietly(key) {
        Some(entry) if is_bigger(entry, most_bytes) => Outcome::too_big(),
        entry => Outcome { value: entry.map(|it| Dumped::of(it.held(), it.deadline())), ..Outcome::default() },
    };
    db.finish();
    outcome
}

fn put(mut db: Db, key: Key, value: Option<&Dumped>, decoded: Option<Entry>, events: &[(u32, String)]) -> Result<()> {
    if let Some(value) = value {
        db.insert(key, decoded.map_or_else(|| value.restore(key.name, db.config()), Ok)?);
        let deadline = value.deadline.unwrap_or(0).to_string();
        db.emit(&[b"RESTORE", key.name, deadline.as_bytes(), &value.payload, b"REPLACE", b"ABSTTL"]);
    } else {
        db.remove(key);
        db.emit(&[b"DEL", key.name]);
    }
    db.changed(key, Events::empty(), "");
    events.iter().for_each(|(class, event)| db.notify(key, Events::from_bits_truncate(*class), event));
    db.finish();
    Ok(())
}
