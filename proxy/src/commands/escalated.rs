//! Requests that the scheduler has found to need a call: one command, script or block, or a run of them.

use kiloslot_proto::commands::Control;

use super::handler::Completion;
use super::scripts;
use crate::failure::Result;
use crate::links::Deadlines;
use crate::scheduler::Escalated;
use crate::tasks::{CallOptions, Task};
use crate::value;

pub async fn run_escalated(task: Task, escalated: Escalated) -> Result<Completion> {
    if task.command.is_script() {
        return scripts::run(task).await.map(Completion::from);
    }
    let Escalated { slots: (first, all), only_reads, has_script, .. } = escalated;
    let home = task.home_of([first].into_iter().chain(all.iter())).await;
    let options = CallOptions { repeatable: only_reads, deadlines: has_script.then(Deadlines::default) };
    match home {
        _ if task.command.control != Control::Run => Ok(task.call(home?, &task.request, options).await?.into()),
        Ok(home) => {
            Ok(Completion::Run(task.attempt(home, &task.request, options).await?.map(value::checked).transpose()?))
        }
        // Some of its requests may not need the group that is down.
        Err(_) => Ok(Completion::Run(None)),
    }
}
