//! Commands about the servers, which go to one of them or to all.

use bytes::Bytes;
use kiloslot_proto::commands::Flags;
use kiloslot_proto::number::parse_integer;
use kiloslot_proto::resp::{Reply, Request};
use kiloslot_proto::slot::slot_of;

use crate::client::ClientId;
use crate::dispatch::refusal;
use crate::errand::{Errand, Target, Terms, value};
use crate::failure::Result;
use crate::stats::Stats;
use crate::worker::Worker;

const DEFAULT_SLOW_LOG_ENTRIES: i64 = 10;

pub async fn on_any_primary(errand: Errand) -> Result<Bytes> {
    errand.call(Target::Any, &errand.request, terms(&errand)).await
}

/// Gives the first error, or else the first reply.
pub async fn on_every_primary(errand: Errand) -> Result<Bytes> {
    Ok(from_every_primary(&errand).await?.swap_remove(0))
}

/// For what replication does not carry.
pub async fn on_every_server(errand: Errand) -> Result<Bytes> {
    errand.tell_replicas(&errand.request);
    on_every_primary(errand).await
}

pub async fn from_every_primary(errand: &Errand) -> Result<Vec<Bytes>> {
    errand.call_primaries(&errand.request, terms(errand)).await?.into_iter().map(value::checked).collect()
}

fn terms(errand: &Errand) -> Terms {
    // A save takes as long as the data is big.
    let patience = (errand.command.name == "save").then(Default::default);
    Terms { repeatable: !errand.command.is(Flags::WRITE), patience }
}

/// BGSAVE CANCEL has done its work if any server was saving.
pub async fn background_save(errand: Errand) -> Result<Bytes> {
    if !errand.args().arg_is(1, "cancel") {
        return on_every_primary(errand).await;
    }
    let replies = errand.call_primaries(&errand.request, Terms::REPEATABLE).await?;
    Ok(replies.into_iter().min_by_key(|reply| reply.starts_with(b"-")).unwrap_or_default())
}

pub async fn sum(errand: Errand) -> Result<Bytes> {
    let sum = from_every_primary(&errand).await?.iter().map(|reply| value::integer(reply)).sum();
    errand.reply(|out| out.integer(sum))
}

pub async fn least(errand: Errand) -> Result<Bytes> {
    Ok(from_every_primary(&errand).await?.into_iter().min_by_key(|reply| value::integer(reply)).unwrap_or_default())
}

pub async fn reset_stats(errand: Errand) -> Result<Bytes> {
    errand.shared().ask_all(|worker| worker.stats = Stats::default()).await;
    on_every_primary(errand).await
}

/// The newest entries of all primaries. Each server numbers its own, so an id may come more than once.
pub async fn slow_log(errand: Errand) -> Result<Bytes> {
    let replies = from_every_primary(&errand).await?;
    let mut entries: Vec<_> = replies.iter().flat_map(|reply| value::elements(reply)).collect();
    entries.sort_by_key(|entry| std::cmp::Reverse(value::integer(value::element(entry, 1))));
    let wanted = errand.args().get(2).and_then(parse_integer).unwrap_or(DEFAULT_SLOW_LOG_ENTRIES);
    entries.truncate(usize::try_from(wanted).unwrap_or(usize::MAX));
    errand.reply(|out| {
        out.array(entries.len());
        entries.iter().for_each(|entry| out.raw(entry));
    })
}

/// Only what can neither stop a server nor damage its data is passed on. Its `enable-debug-command` still applies.
pub async fn debug(errand: Errand) -> Result<Bytes> {
    let args = errand.args();
    match (args.arg(1).to_ascii_lowercase().as_slice(), args.len()) {
        _ if !errand.worker().clients[errand.client].is_on_this_machine() => {
            Err(refusal(errand.command, "it is passed on only for clients on the proxy's machine"))
        }
        (b"object" | b"listpack", 3) => {
            errand.call(Target::Slot(slot_of(args.arg(2))), &errand.request, Terms::REPEATABLE).await
        }
        (b"help" | b"protocol" | b"error" | b"stringmatch-len", _) => on_any_primary(errand).await,
        (b"sleep" | b"set-active-expire", _) | (b"reload", 2) => on_every_primary(errand).await,
        _ => Err(refusal(
            errand.command,
            "of its forms only OBJECT, LISTPACK, RELOAD, SLEEP and SET-ACTIVE-EXPIRE are passed on",
        )),
    }
}

pub fn role(_: &mut Worker, _: ClientId, _: &Request, out: &mut Reply) -> Result<()> {
    out.array(3);
    out.bulk("master");
    out.integer(0);
    out.array(0);
    Ok(())
}
