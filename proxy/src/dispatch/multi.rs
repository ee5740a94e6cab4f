//! A MULTI block's way through the proxy: queued, sent to its home, and completed with the proxy's own commands.

use bytes::{Buf, Bytes};
use kiloslot_proto::commands::{Command, Control, Flags};
use kiloslot_proto::resp::{Reply, Request, write_header};
use kiloslot_proto::session::{Block, Multi, QUEUED, Replies};

use super::dispatcher::BlockTail;
use super::handlers::{Ran, own};
use super::turn::Turn;
use crate::clients::Flow;
use crate::commands::{access, probes, transaction};
use crate::failure::{Failure, Result};
use crate::value;

/// A request must stay below 4 GB.
const MOST_BLOCK_BYTES: usize = u32::MAX as usize / 2;

impl Turn<'_> {
    pub(super) fn queue(&mut self, command: &'static Command, request: &Request, shared: Option<&Bytes>) -> Flow {
        if self.dispatcher.gates.may_be_full() {
            if !self.is_settled() {
                return Flow::Wait;
            }
            let task = self.task(command, own(request, shared));
            self.tasks.start(self.client.id(), probes::check_memory(task));
            self.begin_task(command, None);
        } else if let Err(failure) = self.add_to_block(command, request) {
            return self.reject(Some(command), failure);
        } else {
            self.answer(None, QUEUED);
        }
        Flow::Taken
    }

    pub(super) fn queue_unless_full(
        &mut self,
        command: &'static Command,
        request: &Request,
        refusal: Option<Failure>,
    ) -> Result<Bytes> {
        self.dispatcher.gates.set_may_be_full(refusal.is_some());
        let outcome = refusal.map_or_else(|| self.add_to_block(command, request), Err);
        outcome.inspect_err(|it| drop(self.client.session.multi.reject(None, it.text()))).map(|()| QUEUED.into())
    }

    fn add_to_block(&mut self, command: &'static Command, request: &Request) -> Result<()> {
        Multi::check_queued(command)?;
        self.check_plan(self.dispatcher.plans.of_request(command, request), command)?;
        let (session, limits) = (&mut self.client.session, &self.dispatcher.view.limits);
        session.last_command = Some(command);
        session.multi.queue(command, request, limits.input_bytes.min(MOST_BLOCK_BYTES), limits.databases as usize)?;
        // The proxy's own commands count when it runs them.
        if !command.is(Flags::ABOUT_PROCESS) {
            self.count(Some(command), QUEUED);
        }
        Ok(())
    }

    /// EXEC, DISCARD and UNWATCH.
    pub(super) fn control_transaction(
        &mut self,
        command: &'static Command,
        request: &Request,
        out: &mut Reply,
    ) -> Result<Ran> {
        match command.control {
            Control::Exec => return self.exec(command, request).map(|()| Ran::InTask),
            Control::Discard => self.client.session.multi.discard()?,
            _ => {}
        }
        self.client.session.drop_watches(self.links);
        out.ok();
        Ok(Ran::Done)
    }

    fn exec(&mut self, command: &'static Command, request: &Request) -> Result<()> {
        let (id, was_open) = (self.client.id(), self.client.session.multi.is_open());
        let (block, env) = (self.client.session.multi.take(), self.dispatcher.env(id, self.pushes.tracking()));
        let block =
            block.map_err(Failure::from).and_then(|it| access::admit_block(self.client, &env, &it).map(|()| it));
        if block.is_err() && was_open {
            self.client.session.drop_watches(self.links);
        }
        let block = block?;
        block.iter().for_each(|(command, request)| self.note_writes(command, &request));
        let task = self.task(command, own(request, None));
        self.tasks.start(id, transaction::exec(task, block, self.client.session.watches.clone()));
        Ok(())
    }

    /// Gives the home's reply, or nothing if the proxy has its own part in that.
    pub(super) fn take_exec_reply(&mut self, block: Box<Block>, outcome: Result<Bytes>) -> Result<Bytes> {
        self.client.session.drop_watches(self.links);
        let mut remote = outcome?;

        let concerns_proxy = |command: &Command| command.is(Flags::ABOUT_PROCESS) || command.control == Control::Select;
        if value::is_null(&remote) || remote.starts_with(b"-") || !block.iter().any(|it| concerns_proxy(it.0)) {
            return Ok(remote);
        }
        remote.advance(remote.iter().position(|&byte| byte == b'\n').map_or(0, |end| end + 1));
        let mut reply = Vec::new();
        write_header(&mut reply, b'*', block.len());
        self.dispatcher.block_tails.insert(self.client.id(), BlockTail { block, done: 0, remote, reply });
        Ok(Bytes::new())
    }

    /// Takes the reply of a task. If that was part of a block, it goes on: it follows the block's SELECTs, and puts the
    /// replies of the proxy's own commands among the home's. Gives the client's reply, unless another task has begun.
    pub(super) fn continue_block(&mut self, latest: Bytes) -> Option<Bytes> {
        let Some(mut tail) = self.dispatcher.block_tails.remove(&self.client.id()) else { return Some(latest) };
        let BlockTail { block, done, remote, reply } = &mut tail;
        reply.extend_from_slice(&latest);
        let has_stopped = block.iter().skip(*done).any(|(command, request)| {
            *done += 1;
            if command.is(Flags::ABOUT_PROCESS) {
                let ran =
                    self.run(self.dispatcher.plans.of_request(command, &request), command, (&request, None), reply);
                if self.client.session.replies == Replies::SkipNext {
                    self.client.session.replies = Replies::Skip;
                }
                return ran == Ran::InTask;
            }
            let theirs =
                value::split_first(remote).unwrap_or(Bytes::from_static(b"-ERR the server sent too few replies\r\n"));
            if let Some(db) = command.selected_database(&request, usize::MAX).filter(|_| theirs == value::OK) {
                self.client.session.db = db as u32;
            }
            reply.extend_from_slice(&theirs);
            false
        });
        if !has_stopped {
            return Some(tail.reply.into());
        }
        self.dispatcher.block_tails.insert(self.client.id(), tail);
        None
    }
}
