//! MULTI, WATCH and EXEC. The proxy collects the block, and its home runs it as one call.

use bytes::Bytes;
use kiloslot_proto::commands::Flags;
use kiloslot_proto::link;
use kiloslot_proto::resp::{OwnedRequest, Reply, Request};
use kiloslot_proto::session::Block;

use super::handler::{Completion, Env};
use super::scripts;
use crate::clients::Client;
use crate::failure::Result;
use crate::links::{Deadlines, Outcome, Receipts};
use crate::routes::Target;
use crate::session::Watch;
use crate::tasks::{Backoff, CallOptions, Task};
use crate::value;

pub fn multi(client: &mut Client, _: &Env, _: &Request, out: &mut Reply) -> Result<()> {
    client.session.multi.begin()?;
    out.ok();
    Ok(())
}

pub async fn watch(task: Task, is_allowed: Result<(), &'static str>) -> Result<Completion> {
    is_allowed?;
    let mut watches = Vec::new();
    let outcome = collect_watches(&task, &mut watches).await;
    Ok(Completion::Watched(watches, outcome))
}

/// Gets a token from each group that owns some of the keys.
async fn collect_watches(task: &Task, watches: &mut Vec<Watch>) -> Result<()> {
    let mut keys: Vec<_> = task.args().args().skip(1).map(|key| (task.routes().slot_of(key), key)).collect();
    let mut backoff = Backoff::default();
    while let Some(&(slot, _)) = keys.first() {
        let slots = task.routes().of_slot(slot).slots;
        let share = keys.iter().filter(|(slot, _)| slots.contains(*slot)).map(|(_, key)| *key);
        let request = OwnedRequest::from_args(Vec::from_iter([link::WATCH].into_iter().chain(share)));
        match task.exchange(Target::Slot(slot), &request, None, Receipts::Never).await {
            Outcome::Reply(reply, wire) => {
                let token = Bytes::copy_from_slice(value::text(&value::checked(reply)?));
                watches.push(Watch { token, slot, wire, key_count: request.request().len() - 1 });
                keys.retain(|(slot, _)| !slots.contains(*slot));
            }
            Outcome::NotRun | Outcome::Lost(..) => backoff.wait(task).await?,
            Outcome::Failed(failure) => return Err(failure),
        }
    }
    Ok(())
}

pub async fn exec(task: Task, block: Box<Block>, watches: Vec<Watch>) -> Result<Completion> {
    let outcome = commit(&task, &block, &watches).await;
    Ok(Completion::Executed(block, outcome))
}

async fn commit(task: &Task, block: &Block, watches: &[Watch]) -> Result<Bytes> {
    let routes = task.routes();
    let home = match (task.home_of(block.keys().map(|key| routes.slot_of(key))).await?, watches.first()) {
        (Target::Any, Some(watch)) => Target::Slot(watch.slot),
        (home, _) => home,
    };
    let has_script = block.iter().any(|(command, _)| command.is_script());
    if has_script {
        scripts::provide_for_block(task, home, block).await?;
    }
    let mut frame = Vec::with_capacity(block.bytes() + 64);
    block.write_exec(watches.iter().map(|watch| &watch.token[..]), &mut frame);
    let request = OwnedRequest::from_frame(frame.into()).ok_or("ERR the transaction is too large")?;
    let repeatable = !block.flags().intersects(Flags::MAY_WRITE);
    task.call(home, &request, CallOptions { repeatable, deadlines: has_script.then(Deadlines::default) }).await
}
