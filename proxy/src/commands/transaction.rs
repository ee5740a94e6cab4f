//! MULTI and WATCH. The proxy collects the block, and its home runs it as one call.

use bytes::Bytes;
use kiloslot_proto::commands::{Command, Flags};
use kiloslot_proto::link;
use kiloslot_proto::resp::{OwnedRequest, Reply, Request, write_command, write_header};
use kiloslot_proto::slot::{SlotSet, slot_of};

use super::connection::database;
use super::{Plan, scripts};
use crate::client::ClientId;
use crate::dispatch::{above_level, refusal};
use crate::errand::{Errand, Retries, Target, Terms, value};
use crate::failure::Result;
use crate::link::{LinkId, Patience};
use crate::worker::Worker;

#[derive(Default)]
pub struct Transaction {
    pub(super) queued: Vec<(&'static Command, OwnedRequest)>,
    pub bytes: usize,
    pub writes: bool,
    /// The database that the queued commands leave selected, if they change it.
    pub selects: Option<usize>,
    /// A command was rejected, so EXEC will be.
    pub is_doomed: bool,
}

/// A server's token for watched keys.
pub struct Watched {
    token: Vec<u8>,
    slot: u16,
    link: LinkId,
    incarnation: u64,
}

impl Transaction {
    pub fn len(&self) -> usize {
        self.queued.len()
    }
}

pub fn multi(worker: &mut Worker, id: ClientId, _: &Request, out: &mut Reply) -> Result<()> {
    let transaction = &mut worker.clients[id].session.transaction;
    if transaction.is_some() {
        return Err("ERR MULTI calls can not be nested".into());
    }
    *transaction = Some(Box::default());
    out.ok();
    Ok(())
}

pub fn discard(worker: &mut Worker, id: ClientId, _: &Request, out: &mut Reply) -> Result<()> {
    worker.clients[id].session.transaction.as_ref().ok_or("ERR DISCARD without MULTI")?;
    worker.discard_transaction(id);
    out.ok();
    Ok(())
}

pub fn unwatch(worker: &mut Worker, id: ClientId, _: &Request, out: &mut Reply) -> Result<()> {
    worker.drop_watches(id);
    out.ok();
    Ok(())
}

pub async fn watch(errand: Errand) -> Result<Bytes> {
    if errand.session().transaction.is_some() {
        return Err("ERR WATCH inside MULTI is not allowed".into());
    }
    let mut keys: Vec<_> = errand.args().args().skip(1).map(|key| (slot_of(key), key)).collect();
    let mut retries = Retries::default();
    while let Some(&(slot, _)) = keys.first() {
        let Some(link) = errand.worker().call_link(Target::Slot(slot))? else {
            retries.pause(&errand).await?;
            continue;
        };
        let (slots, incarnation) = {
            let worker = errand.worker();
            (worker.routes.of_slot(slot).slots, worker.links[link].incarnation)
        };
        let share = keys.iter().filter(|(slot, _)| slots.contains(*slot)).map(|(_, key)| *key);
        let request = OwnedRequest::from_args(Vec::from_iter([link::WATCH].into_iter().chain(share)));
        match errand.attempt_on(link, &request, Terms::REPEATABLE).await? {
            Some(reply) => {
                let token = value::text(&value::checked(reply)?).into();
                errand.session().watched.push(Watched { token, slot, link, incarnation });
                keys.retain(|(slot, _)| !slots.contains(*slot));
            }
            None => retries.pause(&errand).await?,
        }
    }
    Ok(value::OK)
}

pub async fn exec(errand: Errand) -> Result<Bytes> {
    let transaction = errand.session().transaction.take().ok_or("ERR EXEC without MULTI")?;
    let outcome = commit(&errand, &transaction).await;
    errand.worker().drop_watches(errand.client);
    match outcome? {
        reply if value::is_null(&reply) || reply.starts_with(b"-") => {
            errand.worker().trouble.may_be_full |=
                reply.starts_with(b"-EXECABORT Transaction discarded because of: OOM");
            Ok(reply)
        }
        reply => finish(&errand, *transaction, reply).await,
    }
}

/// Whether a queued command is about the connection, the proxy or the servers' state rather than about data. Those
/// run here, once the others have committed.
fn runs_in_proxy(command: &Command) -> bool {
    match command.family {
        "connection" => !matches!(command.name, "select" | "ping" | "echo"),
        "pubsub" => command.name.ends_with("subscribe"),
        "server" => !command.is(Flags::WRITE | Flags::READONLY) && command.name != "time",
        "scripting" => command.is_subcommand(),
        "cluster" | "transactions" => true,
        _ => false,
    }
}

async fn commit(errand: &Errand, transaction: &Transaction) -> Result<Bytes> {
    if transaction.is_doomed {
        return Err("EXECABORT Transaction discarded because of previous errors.".into());
    }
    errand.worker().admit_block(errand.client, &transaction.queued)?;
    let remote = || transaction.queued.iter().filter(|(command, _)| !runs_in_proxy(command));
    let key_slots = remote().flat_map(|(command, request)| {
        let args = request.request();
        command.keys(&args).map(move |key| slot_of(args.arg(key.position)))
    });
    let first_watched = errand.session().watched.first().map(|watched| watched.slot);
    let home = key_slots.clone().next().or(first_watched).map_or(Target::Any, Target::Slot);
    errand.reach(key_slots.collect(), transaction.writes)?;

    let has_script = remote().any(|(command, _)| command.family == "scripting");
    if has_script {
        errand.session().written = SlotSet::ALL;
        scripts::provide_for_block(errand, home, &transaction.queued).await?;
    }
    let request = {
        let session = errand.session();
        let count = session.watched.len().to_string();
        let tokens = session.watched.iter().map(|watched| &watched.token[..]);
        let frames = remote().map(|(_, request)| &request.frame()[..]);
        OwnedRequest::from_args(Vec::from_iter([link::EXEC, count.as_bytes()].into_iter().chain(tokens).chain(frames)))
    };
    let terms = Terms { repeatable: !transaction.writes, patience: has_script.then(Patience::default) };
    errand.call(home, &request, terms).await
}

/// Follows the block's SELECTs, and puts the replies of the proxy's own commands among the home's.
async fn finish(errand: &Errand, transaction: Transaction, reply: Bytes) -> Result<Bytes> {
    if !transaction.queued.iter().any(|(command, _)| runs_in_proxy(command) || command.name == "select") {
        return Ok(reply);
    }
    let (mut out, mut remote) = (Vec::new(), value::elements(&reply));
    write_header(&mut out, b'*', transaction.len());
    for (command, request) in transaction.queued {
        let plan = errand.worker().plans[command.id];
        match plan {
            Plan::Local(run) if runs_in_proxy(command) => {
                errand.worker().run_local(errand.client, command, &request.request(), run, &mut out);
            }
            Plan::Errand(run) if runs_in_proxy(command) => {
                out.extend(run(errand.with(command, request)).await.unwrap_or_else(|failure| failure.to_reply()));
            }
            _ => {
                let reply = remote.next().unwrap_or(b"-ERR the server sent too few replies\r\n");
                if command.name == "select" && reply == value::OK {
                    errand.session().db = database(request.request().arg(1), u32::MAX)?;
                }
                out.extend_from_slice(reply);
            }
        }
    }
    Ok(out.into())
}

impl Worker {
    /// Adds a command to the client's open transaction.
    pub fn enqueue(&mut self, id: ClientId, command: &'static Command, request: OwnedRequest) -> Result<()> {
        if command.is(Flags::NO_MULTI) {
            return Err("ERR Command not allowed inside a transaction".into());
        }
        match self.plans[command.id] {
            Plan::Refused(why) => return Err(refusal(command, why)),
            Plan::AboveLevel => return Err(above_level(command, &self.view)),
            _ => {}
        }
        let session = &mut self.clients[id].session;
        session.last_command = Some(command);
        let Some(transaction) = session.transaction.as_mut().filter(|block| !block.is_doomed) else { return Ok(()) };
        transaction.bytes += request.frame().len() + size_of::<(&Command, OwnedRequest)>();
        // A request must stay below 4 GB.
        if transaction.bytes > self.view.limits.input_bytes.min(u32::MAX as usize / 2) {
            transaction.queued = Vec::new();
            return Err("ERR the transaction is larger than client-query-buffer-limit".into());
        }
        transaction.writes |= command.is(Flags::WRITE | Flags::MAY_REPLICATE);
        let databases = self.shared.config.databases as usize;
        transaction.selects = command.selected_database(&request.request(), databases).or(transaction.selects);
        transaction.queued.push((command, request));
        Ok(())
    }

    pub fn discard_transaction(&mut self, id: ClientId) {
        self.clients[id].session.transaction = None;
        self.drop_watches(id);
    }

    fn drop_watches(&mut self, id: ClientId) {
        for watched in std::mem::take(&mut self.clients[id].session.watched) {
            let link = self.links.get_mut(watched.link);
            if let Some(link) = link.filter(|link| link.incarnation == watched.incarnation && link.is_open()) {
                write_command(link.output.tail(), &[link::UNWATCH, &watched.token]);
                self.flush_later(watched.link);
            }
        }
    }
}
