//! The server's end of a link. docs/protocols.md has the rules.

use std::collections::VecDeque;
use std::mem::replace;

use bytes::Bytes;
use kiloslot_proto::buffer::BY_REFERENCE_BYTES;
use kiloslot_proto::commands::{self, Command, Flags, id};
use kiloslot_proto::link::{Address, Cancel, Context, Greeting, LinkKind, Notice, Refusal, STRANGER, number};
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::Level;

use super::prelude::*;
use super::routes::{Touches, Wrapper};
use super::{Ending, Stop, Ticket};

pub(super) const HANDLERS: &[(&str, Handler)] = &[("ks.link", open_link), ("readonly", read_only)];
pub(super) const WRAPPERS: &[(&str, Wrapper)] = &[("ks.part", part)];

/// Calls are copied and run once their link is back in the loop, so that it can be served during a long script.
#[derive(Default)]
pub(super) struct Calls {
    queue: VecDeque<Queued>,
    reply: Vec<u8>,
}

enum Queued {
    Call(Box<Session>, OwnedRequest),
    Cancel(Ticket, Cancel),
    Abandon(Ticket),
    Unwatch(OwnedRequest),
}

impl Calls {
    pub fn has_queued(&self) -> bool {
        !self.queue.is_empty()
    }
}

/// `KS.LINK level kind sender [secret [group incarnation]]`
fn open_link(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    let secret = args.request().get(4);

    let is_trusted = match &*engine.topology.borrow() {
        Some(topology) => secret.is_some_and(|secret| topology.secret.matches(secret)),
        // Outside a cluster there is no secret. A link is held to no ACL, so only one who may do anything gets one.
        None => {
            session.authenticated
                && session.from_this_machine
                && engine.is_unrestricted(session)
                && !engine.is_grouped()
        }
    };
    if !is_trusted || session.kind != Kind::Client || session.nested {
        return Err(Error::fixed("NOPERM a link needs the cluster's secret"));
    }
    let unknown = || Error::new(format_args!("this server takes the greetings of the levels up to {}", Level::TOP));
    let greeting = Greeting::parse(&args.request()).ok_or_else(unknown)?;
    if engine.is_grouped() && greeting.level() < engine.level() {
        return Err(Error::new(crate::cluster::too_old(greeting.level(), engine.level())));
    }
    greeting.address.map_or(Ok(()), |address| check_address(engine, address))?;
    session.kind = if greeting.kind == LinkKind::Shared { Kind::Shared } else { Kind::Calls };
    (session.authenticated, session.name) = (true, Bytes::copy_from_slice(greeting.sender));
    session.level = greeting.level();
    out.ok();
    Ok(())
}

/// An address that was a group's may have passed to a server of another.
fn check_address(engine: &Engine, Address { group, incarnation }: Address) -> Result<()> {
    let (own_group, own) = (engine.config().group, engine.cluster.as_ref().and_then(|it| it.folder.incarnation()));
    let whose = match own_group {
        None => "no cluster".into(),
        Some(own_group) if own_group != group => format!("group {own_group}"),
        _ if incarnation.zip(own).is_some_and(|(wanted, own)| wanted != own) => "another group of that number".into(),
        _ => return Ok(()),
    };
    Err(Error::with_code(format!("{STRANGER} the link is for group {group}, and this is a server of {whose}")))
}

fn read_only(_: &mut Engine, session: &mut Session, _: &mut Args, out: &mut Reply) -> Result<()> {
    if !session.is_link() {
        return Err(Error::fixed("ERR This instance has cluster support disabled"));
    }
    session.reads_replica = true;
    out.ok();
    Ok(())
}

/// `KS.PART slots command...`
fn part(engine: &mut Engine, session: &mut Session, request: Request, out: &mut Reply) -> Result<(), Stop> {
    let (slots, request) = (SlotSet::from_bytes(request.arg(1)).ok_or(Error::SYNTAX)?, request.skip(2));
    let command = commands::resolve_public(&request).map_err(Error::with_code)?;
    if engine.routes[command.id].touches != Touches::WholeKeyspace {
        return Err(Error::fixed("ERR only a command on the whole keyspace can be run in parts").into());
    }
    let writes = command.is(Flags::WRITE);
    engine.check_gates(session, command.flags)?;
    if let Some(refusal) = slots.iter().find_map(|slot| engine.ownership.refusal(slot, writes)) {
        return Err(refusal.into());
    } else if writes && engine.db.locks.touch(&slots) {
        return Err(Refusal::Locked.into());
    }
    let owned = std::mem::replace(&mut engine.db.scope, slots);
    engine.run(session, command, request, None, out);
    (engine.db.scope, session.saw_data) = (owned, true);
    engine.commit();
    Ok(())
}

impl Engine {
    /// Takes the requests of a link that have no reply of their own. Returns false for any other.
    pub(super) fn take_link_request(&mut self, session: &mut Session, command: &Command, request: Request) -> bool {
        const AS: usize = id("ks.as");
        const RESUME: usize = id("ks.resume");
        const CALL: usize = id("ks.call");
        const CANCEL: usize = id("ks.cancel");
        const UNWATCH: usize = id("ks.unwatch");
        const ABANDON: usize = id("ks.abandon");
        const RECEIPTS: usize = id("ks.receipts");
        const RECEIVED: usize = id("ks.received");
        let call_id = || number(request.arg(1)).filter(|_| session.kind == Kind::Calls);
        let understood = match command.id {
            AS => self.set_context(session, request),
            RESUME => {
                if let Some(refused) = &mut session.refused {
                    let slots = request.skip(1).args().filter_map(number::<u16>);
                    slots.filter(|&slot| SlotSet::ALL.contains(slot)).for_each(|slot| refused.remove(slot));
                }
                session.refused.take_if(|refused| refused.is_empty());
                Some(())
            }
            CALL => call_id().map(|id| {
                let call = Queued::Call(Box::new(session.fork(Kind::Call(id))), request.skip(2).into());
                self.calls.queue.push_back(call);
            }),
            CANCEL => call_id().map(|id| {
                let how = request.get(2).and_then(Cancel::parse).unwrap_or(Cancel::Timeout);
                self.calls.queue.push_back(Queued::Cancel(Ticket::of_call(session.connection, id), how));
            }),
            ABANDON => call_id().map(|id| {
                self.calls.queue.push_back(Queued::Abandon(Ticket::of_call(session.connection, id)));
            }),
            RECEIPTS => call_id().map(|link| session.receipts_under = Some(link)),
            RECEIVED => call_id().zip(number(request.arg(2))).map(|call| self.receipts.received(call)),
            UNWATCH => {
                self.calls.queue.push_back(Queued::Unwatch(request.into()));
                Some(())
            }
            _ => return false,
        };
        if understood.is_none() {
            // An error reply here would be taken for the next request's.
            tracing::warn!("closing the link of {}: its {} makes no sense", session.addr.escape_ascii(), command.name);
            session.closing = true;
        }
        true
    }

    /// The cluster's level has risen, so processes that speak only a lower one must not go on.
    pub fn close_links_below(&mut self, level: Level) {
        let sessions = self.clients.iter().map(|connection| &connection.session);
        let older = sessions.filter(|session| session.is_link() && session.level < level);
        Vec::from_iter(older.map(|session| session.connection)).into_iter().for_each(|id| self.kill(id));
    }

    fn set_context(&self, session: &mut Session, request: Request) -> Option<()> {
        let context = Context::parse(&request)?;
        session.db = self.db.database_number(context.db.into()).ok()?;
        session.protocol = context.protocol;
        if session.user.as_deref() != context.user {
            session.user = context.user.map(Bytes::copy_from_slice);
        }
        session.client_id = context.client.map_or(0, |client| client.id);
        if let Some((addr, name)) = context.client.map(|client| (client.addr, client.name)) {
            let replaced = (
                replace(&mut session.addr, Bytes::copy_from_slice(addr)),
                replace(&mut session.name, Bytes::copy_from_slice(name)),
            );
            session.link_identity.get_or_insert_with(|| Box::new(replaced));
        } else if let Some(own) = session.link_identity.take() {
            (session.addr, session.name) = *own;
        }
        Some(())
    }

    pub(crate) fn run_calls(&mut self) {
        if self.calls.has_queued() {
            self.read_clock();
        }
        while let Some(queued) = self.calls.queue.pop_front() {
            match queued {
                Queued::Call(mut session, request) => self.run_call(&mut session, &request),
                Queued::Cancel(ticket, how) => drop(self.end_deferred(ticket, Ending::Cancelled(how))),
                Queued::Abandon(ticket) => self.transactions.abandon(ticket),
                Queued::Unwatch(request) => request.request().skip(1).args().for_each(|token| self.drop_token(token)),
            }
        }
    }

    fn run_call(&mut self, session: &mut Session, request: &OwnedRequest) {
        let (Kind::Call(id), Some(_)) = (session.kind, self.clients.get_mut(session.connection)) else { return };
        let mut reply = std::mem::take(&mut self.calls.reply);
        let mut out = Reply::new(&mut reply, session.protocol);
        match commands::resolve(&request.request()) {
            Ok(command) => {
                if let Err(stop) = self.dispatch(session, command, request.request(), None, &mut out) {
                    self.turn_away(session, command, request.request(), stop, &mut out);
                }
            }
            Err(text) => self.reject(session, None, Error::with_code(text), &mut out),
        }
        if !session.waiting
            && let Some(link) = self.clients.for_output(session.connection, session.saw_data)
        {
            link.session.reads_replica |= session.reads_replica;
            Notice::Reply { id }.write(link.output.tail());
            match reply.len() {
                ..BY_REFERENCE_BYTES => link.output.extend(&reply),
                _ => link.output.push(std::mem::take(&mut reply).into()),
            }
        }
        reply.clear();
        self.calls.reply = reply;
    }
}
