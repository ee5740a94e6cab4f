//! The server's end of a link. docs/protocols.md has the rules.

use std::collections::VecDeque;
use std::mem::replace;

use bytes::Bytes;
use kiloslot_data::error::{Error, Result};
use kiloslot_engine::engine::{Call, Engine};
use kiloslot_engine::ids::Ticket;
use kiloslot_engine::session::{Kind, Session};
use kiloslot_engine::shard::{PopId, Shard, Stop};
use kiloslot_proto::client::monitor::AS_SENT;
use kiloslot_proto::commands::{Command, id};
use kiloslot_proto::link::{Address, Cancel, Context, Greeting, LinkKind, Notice, Refusal, STRANGER, Topic, number};
use kiloslot_proto::resp::{Mark, OwnedRequest, Reply, Request};
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::Level;

use crate::cluster::{Membership, too_old};
use crate::net::Clients;

/// Calls are copied and run once their link is back in the loop, so that it can be served during a long script.
#[derive(Default)]
pub struct CallQueue(VecDeque<Queued>);

pub enum Queued {
    Call(Box<Session>, OwnedRequest),
    Cancel(Ticket, Cancel),
    Abandon(Ticket),
    Unwatch(OwnedRequest),
}

impl CallQueue {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn pop(&mut self) -> Option<Queued> {
        self.0.pop_front()
    }

    /// Takes the requests of a link that have no reply of their own. Returns false for any other.
    pub fn take(&mut self, engine: &mut Engine, session: &mut Session, command: &Command, request: Request) -> bool {
        const AS: usize = id("ks.as");
        const RESUME: usize = id("ks.resume");
        const CALL: usize = id("ks.call");
        const CANCEL: usize = id("ks.cancel");
        const UNWATCH: usize = id("ks.unwatch");
        const ABANDON: usize = id("ks.abandon");
        const RECEIPTS: usize = id("ks.receipts");
        const RECEIVED: usize = id("ks.received");
        const WHO: usize = id("ks.who");
        let shard = &mut engine.shard;
        let call_id = || number(request.arg(1)).filter(|_| session.kind == Kind::Calls);
        let understood = match command.id {
            AS => set_context(shard, session, request),
            RESUME => {
                if let Some(refused) = &mut session.refused {
                    let slots = request.skip(1).args().filter_map(number::<u16>);
                    slots.filter(|&slot| SlotSet::ALL.contains(slot)).for_each(|slot| refused.remove(slot));
                }
                session.refused.take_if(|refused| refused.is_empty());
                session.backed_up_bytes = 0;
                Some(())
            }
            CALL => call_id().map(|id| {
                let call = Queued::Call(Box::new(session.fork(Kind::Call(id))), request.skip(2).into());
                self.0.push_back(call);
            }),
            CANCEL => call_id().map(|id| {
                let how = request.get(2).and_then(Cancel::parse).unwrap_or(Cancel::Timeout);
                self.0.push_back(Queued::Cancel(Ticket { connection: session.connection, number: id }, how));
            }),
            ABANDON => call_id().map(|id| {
                self.0.push_back(Queued::Abandon(Ticket { connection: session.connection, number: id }));
            }),
            RECEIPTS => call_id().map(|link| session.receipts_under = Some(link)),
            RECEIVED => call_id().zip(number(request.arg(2))).map(|call| shard.receipts_mut().received(call)),
            WHO => number(request.arg(1)).map(|number| {
                engine.stats_mut().name_client((session.connection, number), request.arg(2), request.arg(3));
            }),
            UNWATCH => {
                self.0.push_back(Queued::Unwatch(request.into()));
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
}

fn set_context(shard: &Shard, session: &mut Session, request: Request) -> Option<()> {
    let context = Context::parse(&request)?;
    session.db = shard.data().database_number(context.db.into()).ok()?;
    session.protocol = context.protocol;
    if session.user.as_deref() != context.user {
        session.user = context.user.map(Bytes::copy_from_slice);
    }
    session.no_touch = context.client.is_some_and(|client| client.no_touch);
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

/// `KS.LINK level kind sender [secret [group incarnation]]`
pub fn open(engine: &Engine, cluster: Option<&Membership>, Call { session, origin, args, out }: Call) -> Result<()> {
    let (secret, level) = (args.request().get(4), engine.shard.data().level());
    let is_trusted = match cluster {
        Some(cluster) => secret.is_some_and(|secret| cluster.topology().secret.matches(secret)),
        // Outside a cluster there is no secret. A link is held to no ACL, so only one who may do anything gets one.
        None => {
            session.authenticated
                && session.from_this_machine
                && engine.access().is_unrestricted(session)
                && engine.access().renames().is_empty()
        }
    };
    if !is_trusted || session.kind != Kind::Client || origin.is_nested() {
        return Err(Error::fixed("NOPERM a link needs the cluster's secret"));
    }
    let unknown = || Error::new(format_args!("this server takes the greetings of the levels up to {}", Level::TOP));
    let greeting = Greeting::parse(&args.request()).ok_or_else(unknown)?;
    if cluster.is_some() && greeting.level() < level {
        return Err(Error::new(too_old(greeting.level(), level)));
    }
    greeting.address.map_or(Ok(()), |address| check_address(cluster, address))?;
    session.kind = if greeting.kind == LinkKind::Shared { Kind::Shared } else { Kind::Calls };
    (session.authenticated, session.name) = (true, Bytes::copy_from_slice(greeting.sender));
    session.level = greeting.level();
    out.ok();
    Ok(())
}

/// An address that was a group's may have passed to a server of another.
fn check_address(cluster: Option<&Membership>, Address { group, incarnation }: Address) -> Result<()> {
    let whose = match cluster.map(|cluster| (cluster.group, cluster.folder.incarnation())) {
        None => "no cluster".into(),
        Some((own, _)) if own != group => format!("group {own}"),
        Some((_, Some(own))) if incarnation.is_some_and(|wanted| wanted != own) => {
            "another group of that number".into()
        }
        _ => return Ok(()),
    };
    Err(Error::with_code(format!("{STRANGER} the link is for group {group}, and this is a server of {whose}")))
}

/// `KS.SUB topic name clients`
pub fn subscribe(engine: &mut Engine, clients: &mut Clients, Call { session, args, out, .. }: Call) -> Result<()> {
    let topic = Topic::parse(args.bytes()?).ok_or(Error::SYNTAX)?;
    let (name, count) = (args.bytes()?, number::<u32>(args.bytes()?).ok_or(Error::NOT_INTEGER)?);
    let link = clients.get_mut(session.connection).ok_or(Error::fixed("ERR KS.SUB must be sent as a call"))?;
    engine.subscribe_link(
        &mut link.session,
        topic,
        if topic == Topic::Monitor && name != AS_SENT { b"" } else { name },
        count as usize,
    );
    out.ok();
    Ok(())
}

/// `KS.SHOW line...`
pub fn show(engine: &Engine, clients: &mut Clients, Call { args, out, .. }: Call) -> Result<()> {
    args.rest().for_each(|line| engine.show_as_sent(line, clients));
    out.count(engine.subscriptions().listeners(Topic::Monitor, AS_SENT).len());
    Ok(())
}

/// Asks the proxy, ahead of the reply that begins at `mark`, whose request has just entered a log of commands. So an
/// ordinary request need not name its client.
#[cold]
pub fn ask_for_client(engine: &mut Engine, session: &Session, mark: Mark, out: &mut Reply) {
    engine.stats_mut().has_unnamed = false;
    if session.kind == Kind::Shared && engine.shard.data().level() > Level::FIRST {
        let mut notice = Vec::new();
        Notice::Who { request: session.usage.commands }.write(&mut notice);
        out.insert(mark, |out| out.raw(&notice));
    }
}

/// The pop that `KS.RECALL link id` asks about.
pub fn recalled_pop(request: Request) -> Result<PopId> {
    number(request.arg(1)).zip(number(request.arg(2))).ok_or(Error::SYNTAX)
}

/// Writes the pop's reply, or null if it was not served and never will be. Its link has been closed.
pub fn recall(
    shard: &Shard,
    session: &mut Session,
    pop: PopId,
    may_yet_commit: bool,
    out: &mut Reply,
) -> Result<(), Stop> {
    if shard.gates().replica || may_yet_commit {
        return Err(Refusal::Locked.into());
    }
    session.saw_data = true;
    match shard.receipts().reply_to(pop) {
        None => out.null(),
        Some(Some(reply)) => out.bulk(reply),
        Some(None) => out.error("ERR it was served, and its reply was too big to keep"),
    }
    Ok(())
}
