//! Running handlers, and taking up what tasks end with.

use bytes::Bytes;

use futures_util::future::join_all;
use kiloslot_proto::commands::{Command, Flags, Touches};
use kiloslot_proto::resp::{OwnedRequest, Reply, Request};
use kiloslot_proto::slot::SlotSet;

use super::turn::Turn;
use crate::clients::Flow;
use crate::commands::{Completion, Plan, run_escalated};
use crate::failure::{Failure, Result};
use crate::links::Confirmation;
use crate::scheduler::Escalated;
use crate::tasks::Task;
use crate::value;

/// A longer ECHO waits for its turn, so that the replies that are kept stay small.
const MOST_IN_PLACE_BYTES: usize = 1024;

/// How far a handler has got.
#[derive(PartialEq, Eq)]
pub(super) enum Ran {
    /// Its reply is written.
    Done,
    InTask,
}

impl Turn<'_> {
    /// Runs a handler. Most must wait until the client's earlier requests are answered.
    pub(super) fn run_alone(
        &mut self,
        plan: Plan,
        command: &'static Command,
        request: &Request,
        shared: Option<&Bytes>,
    ) -> Flow {
        let is_in_place = matches!(plan, Plan::InPlace(_)) && request.frame().len() <= MOST_IN_PLACE_BYTES;
        if !is_in_place && !self.is_settled() {
            return Flow::Wait;
        }
        let mut reply = std::mem::take(&mut self.dispatcher.reply);
        match self.run(plan, command, (request, shared), &mut reply) {
            Ran::Done => {
                self.answer(Some(command), &reply);
                self.client.release_pushes();
            }
            Ran::InTask => self.begin_task(command, Some(command)),
        }
        reply.clear();
        self.dispatcher.reply = reply;
        Flow::Taken
    }

    /// Has the client's later requests wait for the task that has just been started.
    pub(super) fn begin_task(&mut self, command: &'static Command, ran: Option<&Command>) {
        self.scheduler.begin_task(self.client.id(), command, self.client.session.replies.drops(ran));
    }

    /// Appends the reply to `out`, or starts a task.
    pub(super) fn run(
        &mut self,
        plan: Plan,
        command: &'static Command,
        (request, shared): (&Request, Option<&Bytes>),
        out: &mut Vec<u8>,
    ) -> Ran {
        self.client.session.last_command = Some(command);
        let (start, mut reply) = (out.len(), Reply::new(out, self.client.session.protocol));
        let env = self.dispatcher.env(self.client.id(), self.pushes.tracking());
        let outcome = match plan {
            Plan::Local(run) | Plan::InPlace(run) => run(self.client, &env, request, &mut reply).map(|()| Ran::Done),
            Plan::Push(run) => run(self.client, &env, self.pushes, self.links, request, &mut reply)
                .map(|confirmations| self.reply_after(confirmations, out, start)),
            Plan::Transaction => self.control_transaction(command, request, &mut reply),
            Plan::Task(run) => {
                self.note_writes(command, request);
                let task = self.task(command, own(request, shared));
                self.tasks.start(self.client.id(), run(self.client, task));
                Ok(Ran::InTask)
            }
            Plan::Forward | Plan::Script | Plan::ByArguments | Plan::Refused(_) | Plan::AboveLevel => {
                self.check_plan(plan, command).and(Err("ERR this command has no handler in the proxy".into()))
            }
        };
        let ran = outcome.unwrap_or_else(|failure| {
            out.truncate(start);
            out.extend(self.error_reply(&failure));
            Ran::Done
        });
        if ran == Ran::Done {
            self.count(Some(command), &out[start..]);
        }
        ran
    }

    fn error_reply(&self, failure: &Failure) -> Bytes {
        if !failure.is_relayed() {
            self.dispatcher.stats.count_error(failure.text());
        }
        failure.to_reply()
    }

    /// Holds back what `out` has from `start` on, until these have come.
    fn reply_after(&mut self, confirmations: Vec<Confirmation>, out: &mut Vec<u8>, start: usize) -> Ran {
        if confirmations.is_empty() {
            return Ran::Done;
        }
        let reply = Bytes::from(out.split_off(start));
        self.tasks.start(self.client.id(), async move {
            join_all(confirmations).await;
            Ok(reply.into())
        });
        Ran::InTask
    }

    pub(super) fn task(&mut self, command: &'static Command, request: OwnedRequest) -> Task {
        self.tasks.handle(self.client.id(), self.client.session.sender(true), command, request)
    }

    /// Keeps track, for WAIT, of the slots that a task may write to.
    pub(super) fn note_writes(&mut self, command: &Command, request: &Request) {
        let (written, routes) = (&mut self.client.session.written, self.scheduler.routes());
        if !command.is(Flags::MAY_WRITE) || command.is(Flags::READONLY) {
            return;
        }
        if command.is_script() || command.touches == Touches::WholeKeyspace {
            *written = SlotSet::ALL;
        } else {
            command.keys(request).for_each(|key| written.insert(routes.slot_of(request.arg(key.position))));
        }
    }

    /// Starts the task for requests that have left the shared links.
    pub(super) fn escalate(&mut self, escalated: Escalated) {
        let task = self.task(escalated.command, escalated.request.clone());
        self.tasks.start(self.client.id(), run_escalated(task, escalated));
    }

    /// The client's task has ended.
    pub fn complete(&mut self, completion: Result<Completion>) {
        let reply = completion.and_then(|it| self.take_up(it)).unwrap_or_else(|it| Some(self.error_reply(&it)));
        if let Some(reply) = reply.and_then(|reply| self.continue_block(reply)) {
            self.scheduler.end_task(self.client.id(), &reply);
            self.deliver();
            self.client.release_pushes();
        }
        self.client.note_activity(self.dispatcher.clock.now());
    }

    /// Gives the reply, unless the scheduler has it or another task has been started for it.
    fn take_up(&mut self, completion: Completion) -> Result<Option<Bytes>> {
        match completion {
            Completion::Reply(reply) => Ok(Some(reply)),
            Completion::Run(replies) => {
                self.scheduler.end_run(self.client.id(), replies.as_ref());
                Ok(None)
            }
            Completion::ScriptRead(reply, request, is_confined) => {
                is_confined.inspect(|&it| self.dispatcher.scripts.learn(request.request().arg(1), it));
                reply.map(Some)
            }
            Completion::Watched(watches, outcome) => {
                self.client.session.watches.extend(watches);
                outcome.map(|()| Some(value::OK))
            }
            Completion::Executed(block, outcome) => self.take_exec_reply(block, outcome).map(Some),
            Completion::MemoryChecked(command, request, refusal) => {
                self.queue_unless_full(command, &request.request(), refusal).map(Some)
            }
            Completion::Monitor => Ok(self.start_monitoring()),
            Completion::Monitoring(outcome) => {
                outcome.inspect_err(|_| self.stop_monitoring()).map(|()| Some(value::OK))
            }
            Completion::Tracking(None) => {
                self.pushes.stop_tracking(self.client, self.links);
                Ok(Some(value::OK))
            }
            // It is answered once every primary has promised its changes.
            Completion::Tracking(Some((options, target))) => {
                let confirmations = self.pushes.start_tracking(self.client, options, target, self.links)?;
                let ran = self.reply_after(confirmations, &mut value::OK.to_vec(), 0);
                Ok((ran == Ran::Done).then_some(value::OK))
            }
        }
    }
}

pub(super) fn own(request: &Request, shared: Option<&Bytes>) -> OwnedRequest {
    OwnedRequest::from_parts(
        shared.cloned().unwrap_or_else(|| Bytes::copy_from_slice(request.frame())),
        request.spans(),
    )
}
