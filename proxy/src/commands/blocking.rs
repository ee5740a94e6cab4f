//! Commands that wait. They wait at a server, as calls, so any number of them share one connection.

use bytes::Bytes;
use futures_util::future::join_all;
use kiloslot_proto::client::parse_timeout_ms;
use kiloslot_proto::commands::{Command, Flags};
use kiloslot_proto::link::{self, Cancel};
use kiloslot_proto::number::{parse_double, parse_integer};
use kiloslot_proto::resp::{OwnedRequest, Request};
use kiloslot_proto::slot::slot_of;
use kiloslot_proto::topology::{GroupId, Level};

use crate::errand::{Errand, Retries, Target, Terms, value};
use crate::failure::{Failure, NOT_AN_INTEGER, Result};
use crate::link::{Outcome, Patience};
use crate::worker::{MILLISECOND, Micros, SECOND};

const UNBLOCKED: &str = "UNBLOCKED client unblocked via CLIENT UNBLOCK";

/// The position of the time after BLOCK, in XREAD and XREADGROUP.
pub fn block_option(command: &Command, request: &Request) -> Option<usize> {
    let first_key = command.keys(request).next()?.position;
    let (mut at, mut found) = (1, None);
    while at < first_key {
        found = request.arg_is(at, "block").then_some(at + 1).or(found);
        at += if request.arg_is(at, "group") { 3 } else { 2 - usize::from(request.arg_is(at, "noack")) };
    }
    found
}

fn milliseconds(argument: &[u8]) -> Result<Micros> {
    Ok(parse_timeout_ms(argument)?.saturating_mul(MILLISECOND))
}

/// How long the command is to wait; `None` is for ever. A server answers at once if it cannot read the time.
fn timeout(command: &Command, request: &Request) -> Option<Micros> {
    let micros = match command.name {
        "xread" | "xreadgroup" => milliseconds(request.get(block_option(command, request)?)?).ok()?,
        name => {
            let at = if name.ends_with("mpop") { 1 } else { request.len() - 1 };
            (parse_double(request.arg(at))? * SECOND as f64).ceil() as Micros
        }
    };
    (micros > 0).then_some(micros)
}

/// Waits at the first key's owner, and at the next owner whenever the call is handed back or its server dies.
pub async fn block(errand: Errand) -> Result<Bytes> {
    let ends_at = timeout(errand.command, &errand.args()).map(|span| errand.worker().now.saturating_add(span));
    let give_up_at = ends_at.map(|end| end.saturating_add(errand.worker().request_timeout));
    let (home, request) = (errand.home()?, pin_stream_ends(&errand).await?);
    errand.set_blocking();
    let (mut patience, mut retries) = (Patience { give_up_at, cancel_at: None }, Retries::default());
    let reply = loop {
        let tried_at = errand.worker().now;
        if let Some(reply) = wait_once(&errand, home, &request, patience).await? {
            break reply;
        }
        let now = errand.worker().now;
        let ended_by = errand.blocking().and_then(|blocking| blocking.ended_by);
        if ended_by == Some(Cancel::Error) {
            return Err(UNBLOCKED.into());
        } else if ended_by.is_some() || ends_at.is_some_and(|end| end <= now) {
            break errand.reply(|out| out.null_array())?;
        }
        // The next server would start the time afresh.
        patience.cancel_at = ends_at;
        if now - tried_at > SECOND / 10 {
            retries = Retries::default();
        }
        retries.pause(&errand).await?;
    };
    let is_abandoned = errand.blocking().is_some_and(|blocking| blocking.is_abandoned);
    Ok(if is_abandoned && value::is_null(&reply) { Bytes::new() } else { reply })
}

/// `None` if the command has not run.
async fn wait_once(errand: &Errand, home: Target, request: &OwnedRequest, patience: Patience) -> Result<Option<Bytes>> {
    let has_receipts = errand.worker().view.topology.level() > Level::FIRST;
    let is_pop = errand.command.is(Flags::WRITE);
    if !is_pop || !has_receipts {
        return errand.attempt(home, request, Terms { repeatable: !is_pop, patience: Some(patience) }).await;
    }
    let Some(link) = errand.worker().call_link(home)? else { return Ok(None) };
    let (group, number) = {
        let link = &mut errand.worker().links[link];
        (link.group, link.ask_for_receipts())
    };
    match errand.exchange(link, request, Some(patience)).await {
        (call, Outcome::Reply(reply)) => {
            errand.worker().confirm_receipt_on(link, call);
            Ok(Some(reply))
        }
        (_, Outcome::NotRun) => Ok(None),
        (call, Outcome::Lost(failure)) => recall(errand, group, number, call).await.map_err(|_| failure),
        (_, Outcome::TimedOut(failure)) => Err(failure),
    }
}

/// Asks whoever leads the group now for the reply to a pop whose link was lost.
async fn recall(errand: &Errand, group: GroupId, number: u64, call: u64) -> Result<Option<Bytes>, Failure> {
    let question = [link::RECALL, number.to_string().as_bytes(), call.to_string().as_bytes()].map(<[u8]>::to_vec);
    let receipt = errand.ask(Target::Group(group), &question.each_ref().map(Vec::as_slice)).await?;
    if value::is_null(&receipt) {
        return Ok(None);
    }
    let mut worker = errand.worker();
    if let Ok(Some(link)) = worker.call_link(Target::Group(group)) {
        worker.links[link].confirm_receipt(number, call);
        worker.flush_later(link);
    }
    Ok(Some(receipt.slice_ref(value::text(&receipt))))
}

/// Replaces each `$` in XREAD with the id that it stands for now. A second attempt would otherwise miss the entries
/// that came between the two.
async fn pin_stream_ends(errand: &Errand) -> Result<OwnedRequest> {
    if errand.command.name != "xread" {
        return Ok(errand.request.clone());
    }
    let args = errand.args();
    let keys = errand.command.keys(&args);
    let id_distance = keys.len();
    let lookups = keys.filter(|key| args.arg(key.position + id_distance) == b"$").map(|key| async move {
        let name = args.arg(key.position);
        let request = OwnedRequest::from_args([b"XREVRANGE", name, b"+", b"-", b"COUNT", b"1"]);
        (key.position + id_distance, errand.call(Target::Slot(slot_of(name)), &request, Terms::REPEATABLE).await)
    });
    let mut words: Vec<Vec<u8>> = args.args().map(Vec::from).collect();
    for (position, last_entry) in join_all(lookups).await {
        match value::checked(last_entry?).as_deref().map(|entries| value::element(value::element(entries, 0), 0)) {
            Ok([]) => words[position] = b"0-0".into(),
            Ok(id) => words[position] = value::text(id).into(),
            // XREAD will find the same fault, or may be allowed where XREVRANGE is not.
            Err(_) => {}
        }
    }
    Ok(OwnedRequest::from_args(words))
}

/// The least number of replicas that have the client's writes, over the groups that it wrote to.
pub async fn wait(errand: Errand) -> Result<Bytes> {
    parse_integer(errand.args().arg(1)).ok_or(NOT_AN_INTEGER)?;
    let replies = wait_where_written(&errand, milliseconds(errand.args().arg(2))?).await?;
    errand.reply(|out| out.integer(replies.iter().map(|reply| value::integer(reply)).min().unwrap_or(0)))
}

/// The same for each of its two counts. The servers find what is wrong with the arguments.
pub async fn wait_aof(errand: Errand) -> Result<Bytes> {
    let replies = wait_where_written(&errand, milliseconds(errand.args().arg(3)).unwrap_or(0)).await?;
    let least = |at| replies.iter().map(|reply| value::integer(value::element(reply, at))).min().unwrap_or(0);
    errand.reply(|out| {
        out.array(2);
        (0..2).for_each(|at| out.integer(least(at)));
    })
}

async fn wait_where_written(errand: &Errand, span: Micros) -> Result<Vec<Bytes>> {
    let (groups, give_up_at) = {
        let worker = errand.worker();
        let written = worker.clients[errand.client].session.written;
        let owners = worker.routes.groups.iter().filter(|route| !route.slots.is_empty());
        let wanted = owners.filter(|route| written.is_empty() || route.slots.intersects(&written));
        let give_up_at = (span > 0).then(|| (worker.now + worker.request_timeout).saturating_add(span));
        (wanted.map(|route| route.group).collect::<Vec<_>>(), give_up_at)
    };
    errand.set_blocking();
    let terms = Terms { repeatable: true, patience: Some(Patience { give_up_at, cancel_at: None }) };
    let calls = groups.into_iter().map(|group| errand.call(Target::Group(group), &errand.request, terms));
    join_all(calls).await.into_iter().map(|reply| value::checked(reply?)).collect()
}
