//! Commands that wait. They wait at a server, as calls, so any number of them share one connection.

use bytes::Bytes;
use futures_util::future::join_all;
use kiloslot_proto::client::parse_timeout_ms;
use kiloslot_proto::commands::{Awaited, Command, Flags, Timeout};
use kiloslot_proto::link::{self, Cancel};
use kiloslot_proto::number::{parse_double, parse_integer};
use kiloslot_proto::resp::{OwnedRequest, Request};
use kiloslot_proto::slot::SlotSet;
use kiloslot_proto::topology::Level;

use crate::clock::{MILLISECOND, Micros, SECOND};
use crate::failure::{NOT_AN_INTEGER, Result};
use crate::links::{Deadlines, Outcome, Receipt, Receipts};
use crate::routes::Target;
use crate::tasks::{Backoff, CallOptions, Task};
use crate::value;

const UNBLOCKED: &str = "UNBLOCKED client unblocked via CLIENT UNBLOCK";

fn milliseconds(argument: &[u8]) -> Result<Micros> {
    Ok(parse_timeout_ms(argument)?.saturating_mul(MILLISECOND))
}

/// How long the command is to wait; `None` is for ever. A server answers at once if it cannot read the time.
fn timeout(command: &Command, request: &Request) -> Option<Micros> {
    let time = request.get(command.timeout_position(request)?)?;
    let micros = match command.wait?.0 {
        Timeout::BlockOption => milliseconds(time).ok()?,
        Timeout::FirstArgument | Timeout::LastArgument => (parse_double(time)? * SECOND as f64).ceil() as Micros,
    };
    (micros > 0).then_some(micros)
}

/// Waits at the owner of one of its keys, and at the next owner whenever the call is handed back or its server dies.
pub async fn block(task: Task) -> Result<Bytes> {
    let ends_at = timeout(task.command, &task.args()).map(|span| task.now().saturating_add(span));
    let give_up_at = ends_at.map(|end| end.saturating_add(task.request_timeout()));
    let (home, request) = (task.home().await?, pin_stream_ends(&task).await?);
    task.set_blocked(ends_at.is_some());
    let (mut deadlines, mut backoff) = (Deadlines { give_up_at, cancel_at: None }, Backoff::default());
    let reply = loop {
        let tried_at = task.now();
        if let Some(reply) = wait_once(&task, home, &request, deadlines).await? {
            break reply;
        }
        let now = task.now();
        let ended_by = task.cancelled();
        if ended_by == Some(Cancel::Error) {
            return Err(UNBLOCKED.into());
        } else if ended_by.is_some() || ends_at.is_some_and(|end| end <= now) {
            break task.reply(|out| out.null_array())?;
        }
        // The next server would start the time afresh.
        deadlines.cancel_at = ends_at;
        if now - tried_at > SECOND / 10 {
            backoff = Backoff::default();
        }
        backoff.wait(&task).await?;
    };
    Ok(if task.is_abandoned() && value::is_null(&reply) { Bytes::new() } else { reply })
}

/// `None` if the command has not run.
async fn wait_once(task: &Task, home: Target, request: &OwnedRequest, deadlines: Deadlines) -> Result<Option<Bytes>> {
    let has_receipts = task.process().view().topology.level() > Level::FIRST;
    let is_pop = task.command.is(Flags::WRITE);
    if !is_pop || !has_receipts {
        return task.attempt(home, request, CallOptions { repeatable: !is_pop, deadlines: Some(deadlines) }).await;
    }
    match task.exchange(home, request, Some(deadlines), Receipts::Wanted).await {
        Outcome::Reply(reply, _) => Ok(Some(reply)),
        Outcome::NotRun => Ok(None),
        Outcome::Lost(failure, Some(receipt)) => recall(task, receipt).await.map_err(|_| failure),
        Outcome::Lost(failure, None) | Outcome::Failed(failure) => Err(failure),
    }
}

/// Asks whoever leads the group now for the reply to a pop whose link was lost.
async fn recall(task: &Task, receipt: Receipt) -> Result<Option<Bytes>> {
    let [connection, call] = [receipt.connection, receipt.call].map(|number| number.to_string());
    let kept = task.ask(Target::Group(receipt.group), &[link::RECALL, connection.as_bytes(), call.as_bytes()]).await?;
    if value::is_null(&kept) {
        return Ok(None);
    }
    task.confirm_receipt(receipt);
    Ok(Some(kept.slice_ref(value::text(&kept))))
}
/// Replaces each `$` in XREAD with the id that it stands for now. A second attempt would otherwise miss the entries
/// that came between the two.
async fn pin_stream_ends(task: &Task) -> Result<OwnedRequest> {
    if !matches!(task.command.wait, Some((_, Awaited::Stream))) {
        return Ok(task.request.clone());
    }
    let args = task.args();
    let keys = task.command.keys(&args);
    let id_distance = keys.len();
    let lookups = keys.filter(|key| args.arg(key.position + id_distance) == b"$").map(|key| async move {
        let name = args.arg(key.position);
        let request = OwnedRequest::from_args([b"XREVRANGE", name, b"+", b"-", b"COUNT", b"1"]);
        let owner = Target::Slot(task.routes().slot_of(name));
        (key.position + id_distance, task.call(owner, &request, CallOptions::REPEATABLE).await)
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
pub async fn wait(task: Task, written: SlotSet) -> Result<Bytes> {
    parse_integer(task.args().arg(1)).ok_or(NOT_AN_INTEGER)?;
    let replies = wait_where_written(&task, written, milliseconds(task.args().arg(2))?).await?;
    task.reply(|out| out.integer(replies.iter().map(|reply| value::integer(reply)).min().unwrap_or(0)))
}

/// The same for each of its two counts. The servers find what is wrong with the arguments.
pub async fn wait_aof(task: Task, written: SlotSet) -> Result<Bytes> {
    let replies = wait_where_written(&task, written, milliseconds(task.args().arg(3)).unwrap_or(0)).await?;
    let least = |at| replies.iter().map(|reply| value::integer(value::element(reply, at))).min().unwrap_or(0);
    task.reply(|out| {
        out.array(2);
        (0..2).for_each(|at| out.integer(least(at)));
    })
}

async fn wait_where_written(task: &Task, written: SlotSet, span: Micros) -> Result<Vec<Bytes>> {
    let routes = task.routes();
    let wanted = routes.owners().filter(|route| written.is_empty() || route.slots.intersects(&written));
    let give_up_at = (span > 0).then(|| (task.now() + task.request_timeout()).saturating_add(span));
    task.set_blocked(span > 0);
    let options = CallOptions { repeatable: true, deadlines: Some(Deadlines { give_up_at, cancel_at: None }) };
    let calls = wanted.map(|route| task.call(Target::Group(route.group), &task.request, options));
    join_all(calls).await.into_iter().map(|reply| value::checked(reply?)).collect()
}
