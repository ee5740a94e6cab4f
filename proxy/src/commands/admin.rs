//! Commands about the servers, which go to one of them or to all.

use bytes::Bytes;
use kiloslot_monitor::proxies::Ask;
use kiloslot_proto::commands::Flags;
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::{Reply, Request};

use super::handler::Env;
use crate::clients::Client;
use crate::failure::{Failure, Result};
use crate::links::Deadlines;
use crate::peers::ask_all;
use crate::routes::Target;
use crate::tasks::{CallOptions, Task};
use crate::value;

const DEFAULT_SLOW_LOG_ENTRIES: i64 = 10;

pub async fn on_any_primary(task: Task) -> Result<Bytes> {
    task.call(Target::Any, &task.request, options(&task)).await
}

/// Gives the first error, or else the first reply.
pub async fn on_every_primary(task: Task) -> Result<Bytes> {
    Ok(from_every_primary(&task).await?.swap_remove(0))
}

/// For what replication does not carry.
pub async fn on_every_server(task: Task) -> Result<Bytes> {
    task.tell_replicas(&task.request);
    on_every_primary(task).await
}

pub async fn from_every_primary(task: &Task) -> Result<Vec<Bytes>> {
    task.call_primaries(&task.request, options(task)).await?.into_iter().map(value::checked).collect()
}

fn options(task: &Task) -> CallOptions {
    CallOptions { repeatable: !task.command.is(Flags::WRITE), deadlines: None }
}

/// It takes as long as the data is big.
pub async fn save(task: Task) -> Result<Bytes> {
    let options = CallOptions { repeatable: true, deadlines: Some(Deadlines::default()) };
    let replies = task.call_primaries(&task.request, options).await?;
    Ok(replies.into_iter().min_by_key(|reply| !reply.starts_with(b"-")).unwrap_or_default())
}
/// BGSAVE CANCEL has done its work if any server was saving.
pub async fn background_save(task: Task) -> Result<Bytes> {
    if !task.args().arg_is(1, "cancel") {
        return on_every_primary(task).await;
    }
    let replies = task.call_primaries(&task.request, CallOptions::REPEATABLE).await?;
    Ok(replies.into_iter().min_by_key(|reply| reply.starts_with(b"-")).unwrap_or_default())
}

pub async fn sum(task: Task) -> Result<Bytes> {
    let sum = from_every_primary(&task).await?.iter().map(|reply| value::integer(reply)).sum();
    task.reply(|out| out.integer(sum))
}

pub async fn least(task: Task) -> Result<Bytes> {
    Ok(from_every_primary(&task).await?.into_iter().min_by_key(|reply| value::integer(reply)).unwrap_or_default())
}

pub async fn reset_stats(task: Task) -> Result<Bytes> {
    let proxies = ask_all::<()>(task.process(), Ask::ResetStats).await;
    proxies.and(on_every_primary(task).await)
}

/// The newest entries of all primaries. To a link, a server gives an entry's time in microseconds as its id.
pub async fn slow_log(task: Task) -> Result<Bytes> {
    let replies = from_every_primary(&task).await?;
    let mut entries: Vec<_> = replies.iter().flat_map(|reply| value::elements(reply)).collect();
    entries.sort_by_key(|entry| std::cmp::Reverse([1, 0].map(|at| value::integer(value::element(entry, at)))));
    let wanted = task.args().get(2).and_then(parse_integer).unwrap_or(DEFAULT_SLOW_LOG_ENTRIES);
    entries.truncate(usize::try_from(wanted).unwrap_or(usize::MAX));
    task.reply(|out| value::write_array(&entries, out))
}

/// Only what can neither stop a server nor damage its data is passed on. Its `enable-debug-command` still applies.
pub async fn debug(task: Task, is_on_this_machine: bool) -> Result<Bytes> {
    let args = task.args();
    match (args.arg(1).to_ascii_lowercase().as_slice(), args.len()) {
        _ if !is_on_this_machine => {
            Err(Failure::not_through_proxy(task.command, "it is passed on only for clients on the proxy's machine"))
        }
        (b"object" | b"listpack", 3) => {
            task.call(Target::Slot(task.routes().slot_of(args.arg(2))), &task.request, CallOptions::REPEATABLE).await
        }
        (b"help" | b"protocol" | b"error" | b"stringmatch-len", _) => on_any_primary(task).await,
        (b"sleep" | b"set-active-expire", _) | (b"reload", 2) => on_every_primary(task).await,
        _ => Err(Failure::not_through_proxy(
            task.command,
            "of its forms only OBJECT, LISTPACK, RELOAD, SLEEP and SET-ACTIVE-EXPIRE are passed on",
        )),
    }
}

pub fn role(_: &mut Client, _: &Env, _: &Request, out: &mut Reply) -> Result<()> {
    out.array(3);
    out.bulk("master");
    out.integer(0);
    out.array(0);
    Ok(())
}
