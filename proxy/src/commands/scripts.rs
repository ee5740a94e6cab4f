//! Scripts. A server that lacks one gets it from a server that has it, so to clients there is one script cache.

use bytes::Bytes;
use futures_util::future::join_all;
use kiloslot_proto::commands::{Command, Flags};
use kiloslot_proto::link;
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::slot::SlotSet;

use crate::errand::{Errand, Target, Terms, value};
use crate::failure::Result;
use crate::link::Patience;

/// How often one EVALSHA has its script supplied. It takes more than once only if its slot moves meanwhile.
const SUPPLIES: usize = 3;
const NO_FUNCTION: &[u8] = b"-ERR Function not found\r\n";

/// EVAL, EVALSHA and FCALL. Like Redis, the proxy waits for as long as a script runs.
pub async fn run(errand: Errand) -> Result<Bytes> {
    let is_read = errand.command.is(Flags::READONLY);
    if !is_read {
        // It may write keys that it did not declare.
        errand.session().written = SlotSet::ALL;
    }
    let (home, terms) = (errand.home()?, Terms { repeatable: is_read, patience: Some(Patience::default()) });
    let call = || errand.call(home, &errand.request, terms);
    let has_keys = errand.command.keys(&errand.args()).len() > 0;
    for _ in 0..SUPPLIES {
        let reply = if has_keys { call().await } else { super::trouble::busy_with(&errand, home, call()).await }?;
        if errand.command.name.starts_with("fcall") && reply == NO_FUNCTION {
            // Its group may have been unreachable when the library was loaded.
            super::functions::copy_to_all(&errand).await?;
            break;
        }
        let is_missing =
            errand.command.name.starts_with("evalsha") && reply.starts_with(b"-NOSCRIPT No matching script");
        if !is_missing || !provide(&errand, home, errand.args().arg(1)).await? {
            return Ok(reply);
        }
    }
    call().await
}

/// Loads a script at `home` from whichever primary has it, and says whether one had.
async fn provide(errand: &Errand, home: Target, sha: &[u8]) -> Result<bool> {
    match source_of(errand, sha).await {
        Some(source) => load(errand, home, value::text(&source)).await,
        None => Ok(false),
    }
}

/// The reply of a primary that has the script.
async fn source_of(errand: &Errand, sha: &[u8]) -> Option<Bytes> {
    let request = OwnedRequest::from_args([link::SCRIPT, &sha.to_ascii_lowercase()]);
    let replies = join_all(errand.groups().into_iter().map(|group| errand.try_briefly(Target::Group(group), &request)));
    replies.await.into_iter().flatten().find(|reply| reply.starts_with(b"$") && !value::is_null(reply))
}

pub async fn show(errand: Errand) -> Result<Bytes> {
    Ok(source_of(&errand, errand.args().arg(2)).await.ok_or("NOSCRIPT No matching script.")?)
}

async fn load(errand: &Errand, home: Target, source: &[u8]) -> Result<bool> {
    let request = OwnedRequest::from_args([b"SCRIPT", &b"LOAD"[..], source]);
    Ok(value::checked(errand.call(home, &request, Terms::REPEATABLE).await?).is_ok())
}

/// Sees to it that a transaction's home has the scripts that it names: afterwards would be too late.
pub async fn provide_for_block(errand: &Errand, home: Target, block: &[(&Command, OwnedRequest)]) -> Result<()> {
    let mut shas = Vec::new();
    for (command, request) in block {
        match command.name {
            "script|load" => _ = load(errand, home, request.request().arg(2)).await?,
            "evalsha" | "evalsha_ro" => shas.push(request.request().arg(1)),
            _ => {}
        }
    }
    shas.sort_unstable();
    shas.dedup();
    if !shas.is_empty() {
        let request = OwnedRequest::from_args([&[b"SCRIPT", &b"EXISTS"[..]], &shas[..]].concat());
        let present = errand.call(home, &request, Terms::REPEATABLE).await?;
        for (sha, _) in shas.iter().zip(value::elements(&present)).filter(|(_, flag)| value::integer(flag) == 0) {
            provide(errand, home, sha).await?;
        }
    }
    Ok(())
}

pub async fn exists(errand: Errand) -> Result<Bytes> {
    let mut found = vec![0; errand.args().len() - 2];
    for reply in errand.call_primaries(&errand.request, Terms::REPEATABLE).await? {
        let reply = value::checked(reply)?;
        found.iter_mut().zip(value::elements(&reply)).for_each(|(found, flag)| *found |= value::integer(flag));
    }
    errand.reply(|out| {
        out.array(found.len());
        found.iter().for_each(|&flag| out.integer(flag));
    })
}

/// The answer of the server where something runs.
pub async fn kill(errand: Errand) -> Result<Bytes> {
    let replies = errand.call_primaries(&errand.request, Terms::REPEATABLE).await?;
    Ok(replies.into_iter().min_by_key(|reply| reply.starts_with(b"-NOTBUSY")).unwrap_or_default())
}

pub async fn function_stats(errand: Errand) -> Result<Bytes> {
    let replies = errand.call_primaries(&errand.request, Terms::REPEATABLE).await?;
    Ok(replies.into_iter().min_by_key(|reply| value::is_null(value::element(reply, 1))).unwrap_or_default())
}
