//! The server's end of a link. docs/protocols.md has the rules.

use std::collections::VecDeque;
use std::mem::replace;

use bytes::Bytes;
use kiloslot_proto::buffer::BY_REFERENCE_BYTES;
use kiloslot_proto::commands::{self, Command, Flags, id};
use kiloslot_proto::link::{self, Cancel, Context, LinkKind, Notice, Refusal, number};
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::slot::SlotSet;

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
    Unwatch(OwnedRequest),
}

impl Calls {
    pub fn has_queued(&self) -> bool {
        !self.queue.is_empty()
    }
}

/// `KS.LINK version kind proxy-id [secret]`
fn open_link(engine: &mut Engine, session: &mut Session, args: &mut Args, out: &mut Reply) -> Result<()> {
    if number(args.bytes()?) != Some(link::VERSION) {
        return Err(Error::new(format_args!("this server speaks version {} of the link protocol", link::VERSION)));
    }
    let (kind, name) = (LinkKind::parse(args.bytes()?).ok_or(Error::SYNTAX)?, args.bytes()?);
    let is_trusted = match &*engine.topology.borrow() {
        Some(topology) => args.peek().is_some_and(|secret| topology.secret.matches(secret)),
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
    session.kind = if kind == LinkKind::Shared { Kind::Shared } else { Kind::Calls };
    (session.authenticated, session.name) = (true, Bytes::copy_from_slice(name));
    out.ok();
    Ok(())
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
