//! MONITOR. While any proxy has a monitor, each shows the requests that it takes, as they were sent. Servers add
//! scripts with their commands. At the first level a monitor sees what the servers run.

use bytes::Bytes;
use futures_util::future::join_all;
use kiloslot_host::time::unix_time;
use kiloslot_monitor::proxies::Ask;
use kiloslot_proto::client::monitor::{self, AS_SENT};
use kiloslot_proto::commands::{Command, Control, Flags};
use kiloslot_proto::link::Topic;
use kiloslot_proto::resp::Request;
use kiloslot_proto::topology::Level;

use super::turn::Turn;
use crate::clients::Flow;
use crate::commands::Completion;
use crate::peers::ask_all;

impl Turn<'_> {
    /// Gives the reply, unless a task has been started for it.
    pub(super) fn start_monitoring(&mut self) -> Option<Bytes> {
        if self.client.session.topics.is_monitor() {
            return Some(Bytes::new());
        }
        let (process, as_sent) =
            (self.dispatcher.process.clone(), self.dispatcher.view.topology.level() > Level::FIRST);
        self.client.defer_pushes();
        let confirmations =
            self.pushes.subscribe(self.client, Topic::Monitor, if as_sent { AS_SENT } else { b"" }, self.links);
        self.tasks.start(self.client.id(), async move {
            // First the servers, or they would tell the proxies that nobody listens.
            join_all(confirmations).await;
            Ok(Completion::Monitoring(if as_sent {
                ask_all::<()>(&process, Ask::Monitor).await.map(drop)
            } else {
                Ok(())
            }))
        });
        None
    }

    pub(super) fn stop_monitoring(&mut self) {
        self.pushes.unsubscribe(self.client, Topic::Monitor, AS_SENT, self.links);
        self.client.drop_deferred_pushes();
    }

    /// Takes a request and shows it. As in Redis, a block's commands are shown at EXEC.
    #[cold]
    pub(super) fn take_shown(&mut self, command: &'static Command, request: &Request, shared: Option<&Bytes>) -> Flow {
        let session = &self.client.session;
        // A script's lines go another way, and would change places with those of its neighbours.
        let may_run_script = |command: &Command| command.is_script() || command.control == Control::Exec;
        if (may_run_script(command) || session.last_command.is_some_and(may_run_script)) && !self.is_settled() {
            return Flow::Wait;
        }
        let (traffic, now) = (&mut self.dispatcher.traffic, self.dispatcher.clock.now());
        if command.is_script() && !session.multi.is_open() && !traffic.has_caught_up(self.client.id(), now) {
            return Flow::Wait;
        }
        let (login, mut db, mut lines) = (session.login(), session.db as usize, Vec::new());
        let is_allowed =
            command.is(Flags::NO_AUTH) || (login.is_authenticated() && login.check(command, request, db).is_ok());
        let is_shown = is_allowed && !command.is_script() && !session.multi.queues(command);
        let block = session.multi.block().filter(|_| command.control == Control::Exec && !session.multi.is_doomed());
        for (command, request) in block.iter().flat_map(|block| block.iter()) {
            db = command.selected_database(&request, self.dispatcher.view.limits.databases as usize).unwrap_or(db);
            lines.extend(self.line(db, command, request));
        }
        let flow = self.take_resolved(command, request, shared);
        if flow == Flow::Taken && is_shown {
            lines.extend(self.line(
                if lines.is_empty() { self.client.session.db as usize } else { db },
                command,
                *request,
            ));
            lines.into_iter().for_each(|line| self.dispatcher.traffic.add(line));
        }
        flow
    }

    fn line(&self, db: usize, command: &Command, request: Request) -> Option<Vec<u8>> {
        // CONFIG is never shown, so no setting need be hidden.
        let (args, address) = (command.without_secrets(request, |_| true), self.client.session.address());
        (!command.is(Flags::ADMIN)).then(|| monitor::line(unix_time().as_micros() as u64, db, address.as_bytes(), args))
    }
}
