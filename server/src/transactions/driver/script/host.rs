//! What the interpreter of a script across groups calls: the mirror first, and then the driver.

use std::sync::Arc;

use kiloslot_engine::engine::script::logs_for;
use kiloslot_host::mpsc as blocking;
use kiloslot_host::time::unix_time;
use kiloslot_lua::{Destinations, Host, Stop};
use kiloslot_proto::acl::User;
use kiloslot_proto::commands::{Command, Flags, Renames, id};
use kiloslot_proto::resp::{OwnedRequest, Reply, Request};
use kiloslot_proto::session::Block;
use tokio::sync::mpsc;

use super::mirror::{Mirror, Miss};
use crate::mailbox::Sender;
use crate::transactions::attempts::RunningScript;
use crate::transactions::driver::home::Event;
use crate::transactions::wire::Setting;

/// A script on a thread of its own hands its guesses over when they come to this.
const MOST_GUESS_BYTES: usize = 1 << 20;

pub struct ScriptHost {
    pub mirror: Option<Box<Mirror>>,
    pub guesses: Guesses,
    pub setting: Setting,
    pub databases: usize,
    /// `None` if the user is gone.
    pub user: Option<Arc<User>>,
    pub renames: Option<Arc<Renames>>,
    pub events: Sender<Event>,
    pub thread: Thread,
}

pub enum Thread {
    /// The driver's, where the script must not wait or take long. It counts commands and polls.
    Driver { steps_left: u32, miss: Option<Miss> },
    /// When the attempt ends, the channels close and the script is aborted.
    Own {
        questions: mpsc::UnboundedSender<Question>,
        answers: blocking::Receiver<Vec<u8>>,
        running: Arc<RunningScript>,
    },
}

/// The commands that the mirror has answered, and their groups have yet to run.
#[derive(Default)]
pub struct Guesses {
    pub commands: Block,
    /// For each, how it is to be understood and what it must reply. `None` if it is only shown to monitors.
    pub replies: Vec<(Setting, Option<Vec<u8>>)>,
}

/// Answered with the command's reply, or with nothing.
pub struct Question {
    pub guesses: Guesses,
    pub call: Option<RemoteCall>,
}

pub struct RemoteCall {
    pub setting: Setting,
    pub command: &'static Command,
    pub request: OwnedRequest,
    pub is_permitted: bool,
}

impl ScriptHost {
    fn guess(&mut self, command: &'static Command, request: Request, out: &mut Reply) -> Result<(), Miss> {
        const TIME: usize = id("time");
        let (mirror, mark) = (self.mirror.as_mut().ok_or(Miss::Beyond)?, out.mark());
        if command.id == TIME {
            let now = unix_time();
            out.array(2);
            out.bulk_integer(now.as_secs());
            out.bulk_integer(now.subsec_micros());
        } else if command.selected_database(&request, self.databases).is_some() {
            out.ok();
        } else {
            mirror.run(self.setting.db, command, request, out)?;
        }
        self.guesses.commands.push(command, &request);
        self.guesses.replies.push((self.setting, (command.id != TIME).then(|| out.written_since(mark).to_vec())));
        Ok(())
    }

    fn ask(&mut self, call: Option<RemoteCall>, why: Miss) -> Result<Vec<u8>, Stop> {
        match &mut self.thread {
            Thread::Driver { miss, .. } => {
                *miss = Some(why);
                Err(Stop::Abort)
            }
            Thread::Own { questions, answers, .. } => {
                if let (Some(mirror), Some(call)) = (&mut self.mirror, &call)
                    && call.command.is(Flags::WRITE)
                {
                    mirror.forget(call.setting.db, call.command, call.request.request());
                }
                let sent = questions.send(Question { guesses: std::mem::take(&mut self.guesses), call });
                sent.ok().and_then(|()| answers.recv().ok()).ok_or(Stop::Abort)
            }
        }
    }
}

impl Host for ScriptHost {
    fn call(&mut self, command: &'static Command, request: Request, out: &mut Reply) -> Result<(), Stop> {
        self.poll()?;
        self.setting.is_resp3 = out.is_resp3();
        let is_permitted = self.permits(command, request);
        match if is_permitted { self.guess(command, request, out) } else { Err(Miss::Beyond) } {
            Ok(()) if self.guesses.commands.bytes() > MOST_GUESS_BYTES => _ = self.ask(None, Miss::Beyond)?,
            Ok(()) => {}
            Err(miss) => {
                let call = RemoteCall { setting: self.setting, command, request: request.into(), is_permitted };
                out.raw(&self.ask(Some(call), miss)?);
            }
        }
        let selected = command.selected_database(&request, self.databases).filter(|_| is_permitted);
        self.setting.db = selected.unwrap_or(self.setting.db);
        Ok(())
    }

    fn refused(&mut self, command: Option<&'static Command>, error: &[u8]) {
        let error = error.to_vec();
        self.events
            .send(Event::Consult(Box::new(move |engine| engine.stats_mut().counts.count_rejection(command, &error))));
    }

    fn permits(&mut self, command: &'static Command, request: Request) -> bool {
        let may = |user: &Arc<User>| user.check(command, &request, self.setting.db).is_ok();
        !command.accepts(request.len()) || self.user.as_ref().is_some_and(may)
    }

    fn renames(&self) -> Option<&Renames> {
        self.renames.as_deref()
    }

    fn set_destinations(&mut self, destinations: Destinations) {
        self.events.send(Event::Consult(Box::new(move |engine| _ = logs_for(engine, destinations))));
    }

    fn poll(&mut self) -> Result<(), Stop> {
        match &mut self.thread {
            Thread::Driver { steps_left, .. } => {
                steps_left.checked_sub(1).map(|left| *steps_left = left).ok_or(Stop::Abort)
            }
            Thread::Own { running, .. } if running.is_killed() => Err(Stop::Killed),
            Thread::Own { questions, .. } if questions.is_closed() => Err(Stop::Abort),
            Thread::Own { .. } => Ok(()),
        }
    }
}
