//! Giving commands, scripts and blocks to the scheduler, where none of them holds up the requests behind it.

use bytes::Bytes;
use kiloslot_proto::commands::{Command, Control, Flags, Touches};
use kiloslot_proto::resp::Request;
use kiloslot_proto::session::Block;

use super::turn::Turn;
use crate::clients::Flow;
use crate::commands::Plan;
use crate::scheduler::{Reach, Submission, Submitted};
use crate::session::TrackingMode;

impl Turn<'_> {
    #[inline]
    pub(super) fn forward(&mut self, command: &'static Command, request: &Request, shared: Option<&Bytes>) -> Flow {
        let submission = Submission { command, request: *request, shared, reach: Reach::NamedKeys };
        self.submit(&submission).unwrap_or_else(|| self.run_alone(Plan::AT_HOME, command, request, shared))
    }

    pub(super) fn forward_script(
        &mut self,
        command: &'static Command,
        request: &Request,
        shared: Option<&Bytes>,
    ) -> Flow {
        let Some(by) = command.script.filter(|_| self.may_forward_more() && command.keys(request).len() > 0) else {
            return self.run_alone(Plan::SCRIPT, command, request, shared);
        };
        let reach = match self.dispatcher.scripts.is_confined(by, request.arg(1)) {
            // Under other names its commands are not what they seem.
            Some(true) if self.dispatcher.view.renames.is_empty() => Reach::NamedKeys,
            Some(_) => Reach::Unknown,
            None => return self.run_alone(Plan::UNREAD_SCRIPT, command, request, shared),
        };
        let submission = Submission { command, request: *request, shared, reach };
        self.submit(&submission).unwrap_or_else(|| self.run_alone(Plan::SCRIPT, command, request, shared))
    }

    /// EXEC. `None` if its block needs a task of its own.
    pub(super) fn forward_block(&mut self, command: &'static Command) -> Option<Flow> {
        let session = &self.client.session;
        let is_permitted = |block: &Block| {
            let login = session.login();
            login.is_trusted()
                || block.iter().all(|(it, request)| login.check(it, &request, session.db as usize).is_ok())
        };
        let block = session.multi.exec().ok().filter(|_| session.watches.is_empty() && self.may_forward_more())?;
        if !block.iter().all(|(command, _)| is_about_named_keys(command)) || !is_permitted(block) {
            return None;
        }
        let (block, mut frame) = (self.client.session.multi.take().ok()?, std::mem::take(&mut self.dispatcher.reply));
        block.write_exec(std::iter::empty(), &mut frame);
        let request = Request::new(&frame, &[]);
        let flow = self.submit(&Submission { command, request, shared: None, reach: Reach::Block(&block) });
        match flow {
            Some(Flow::Taken) => self.client.session.multi.recycle(block),
            Some(Flow::Wait) | None => self.client.session.multi.reopen(block),
        }
        frame.clear();
        self.dispatcher.reply = frame;
        flow
    }

    /// Whether the scheduler may have this client's scripts and blocks.
    fn may_forward_more(&self) -> bool {
        self.scheduler.routes().has_second_level() && self.client.session.tracking == TrackingMode::Off
    }

    /// `None` if it needs a task of its own.
    #[inline]
    fn submit(&mut self, submission: &Submission) -> Option<Flow> {
        match self.scheduler.submit(self.client.id(), &mut self.client.session, submission, self.links) {
            Submitted::Taken => Some(Flow::Taken),
            Submitted::Wait => Some(Flow::Wait),
            Submitted::NeedsTask => None,
        }
    }
}

fn is_about_named_keys(command: &Command) -> bool {
    command.has_keys()
        && command.touches == Touches::NamedKeys
        && command.control == Control::None
        && !command.is(Flags::ABOUT_PROCESS | Flags::ADMIN)
}
