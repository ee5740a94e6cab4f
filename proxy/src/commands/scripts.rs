//! Scripts. A server that lacks one gets it from a server that has it, so to clients there is one script cache.

use bytes::Bytes;

use kiloslot_proto::commands::{self, Flags, ScriptBy};
use kiloslot_proto::link;
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::session::Block;

use super::handler::Completion;
use crate::failure::Result;
use crate::links::Deadlines;
use crate::routes::Target;
use crate::tasks::{CallOptions, Task};
use crate::value;

/// How often one EVALSHA has its script supplied. It takes more than once only if its slot moves meanwhile.
const SUPPLIES: usize = 3;
const NO_FUNCTION: &[u8] = b"-ERR Function not found\r\n";

/// EVAL, EVALSHA and FCALL. Like Redis, the proxy waits for as long as a script runs.
pub async fn run(task: Task) -> Result<Bytes> {
    let is_read = task.command.is(Flags::READONLY);
    let (home, options) =
        (task.home().await?, CallOptions { repeatable: is_read, deadlines: Some(Deadlines::default()) });
    let call = || task.call(home, &task.request, options);
    let has_keys = task.command.keys(&task.args()).len() > 0;
    for _ in 0..SUPPLIES {
        let reply = if has_keys { call().await } else { super::probes::watch_for_busy(&task, home, call()).await }?;
        if task.command.script == Some(ScriptBy::FunctionName) && reply == NO_FUNCTION {
            // Its group may have been unreachable when the library was loaded.
            super::functions::copy_to_all(&task).await?;
            break;
        }
        let is_missing =
            task.command.script == Some(ScriptBy::Sha) && reply.starts_with(b"-NOSCRIPT No matching script");
        if !is_missing || !provide(&task, home, task.args().arg(1)).await? {
            return Ok(reply);
        }
    }
    call().await
}

/// An EVALSHA of a script that this worker has not read yet.
pub async fn run_and_read(task: Task) -> Result<Completion> {
    let (home, reply) = (task.home().await?, run(task.clone()).await);
    let mut is_confined = None;
    if reply.as_ref().is_ok_and(|reply| !reply.starts_with(b"-NOSCRIPT")) {
        let request = OwnedRequest::from_args([link::SCRIPT, &task.args().arg(1).to_ascii_lowercase()]);
        let source = task.try_briefly(home, &request).await.filter(is_source);
        is_confined = source.map(|source| crate::scripts::is_confined(value::text(&source)));
    }
    Ok(Completion::ScriptRead(reply, task.request, is_confined))
}

fn is_source(reply: &Bytes) -> bool {
    reply.starts_with(b"$") && !value::is_null(reply)
}

/// Loads a script at `home` from whichever primary has it, and says whether one had.
async fn provide(task: &Task, home: Target, sha: &[u8]) -> Result<bool> {
    match source_of(task, sha).await {
        Some(source) => load(task, home, value::text(&source)).await,
        None => Ok(false),
    }
}

/// The reply of a primary that has the script.
async fn source_of(task: &Task, sha: &[u8]) -> Option<Bytes> {
    let request = OwnedRequest::from_args([link::SCRIPT, &sha.to_ascii_lowercase()]);
    task.try_primaries(&request).await.into_iter().find(is_source)
}

pub async fn show(task: Task) -> Result<Bytes> {
    Ok(source_of(&task, task.args().arg(2)).await.ok_or("NOSCRIPT No matching script.")?)
}

async fn load(task: &Task, home: Target, source: &[u8]) -> Result<bool> {
    let request = OwnedRequest::from_args([b"SCRIPT", &b"LOAD"[..], source]);
    Ok(value::checked(task.call(home, &request, CallOptions::REPEATABLE).await?).is_ok())
}

/// Sees to it that a transaction's home has the scripts that it names: afterwards would be too late.
pub async fn provide_for_block(task: &Task, home: Target, block: &Block) -> Result<()> {
    let mut shas = Vec::new();
    for (command, request) in block.iter() {
        if command.id == const { commands::id("script|load") } {
            load(task, home, request.arg(2)).await?;
        } else if command.script == Some(ScriptBy::Sha) {
            shas.push(request.arg(1));
        }
    }
    shas.sort_unstable();
    shas.dedup();
    if !shas.is_empty() {
        let request = OwnedRequest::from_args([&[b"SCRIPT", &b"EXISTS"[..]], &shas[..]].concat());
        let present = task.call(home, &request, CallOptions::REPEATABLE).await?;
        for (sha, _) in shas.iter().zip(value::elements(&present)).filter(|(_, flag)| value::integer(flag) == 0) {
            provide(task, home, sha).await?;
        }
    }
    Ok(())
}

pub async fn exists(task: Task) -> Result<Bytes> {
    let mut found = vec![0; task.args().len() - 2];
    for reply in task.call_primaries(&task.request, CallOptions::REPEATABLE).await? {
        let reply = value::checked(reply)?;
        found.iter_mut().zip(value::elements(&reply)).for_each(|(found, flag)| *found |= value::integer(flag));
    }
    task.reply(|out| {
        out.array(found.len());
        found.iter().for_each(|&flag| out.integer(flag));
    })
}

/// The answer of the server where something runs.
pub async fn kill(task: Task) -> Result<Bytes> {
    let replies = task.call_primaries(&task.request, CallOptions::REPEATABLE).await?;
    Ok(replies.into_iter().min_by_key(|reply| reply.starts_with(b"-NOTBUSY")).unwrap_or_default())
}

pub async fn function_stats(task: Task) -> Result<Bytes> {
    let replies = task.call_primaries(&task.request, CallOptions::REPEATABLE).await?;
    Ok(replies.into_iter().min_by_key(|reply| value::is_null(value::element(reply, 1))).unwrap_or_default())
}
