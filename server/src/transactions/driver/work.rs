//! A request that the driver has been given: who sent it, what it holds, and how it ends.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use kiloslot_data::config::Config;
use kiloslot_engine::engine::Engine;
use kiloslot_engine::engine::script::ScriptRun;
use kiloslot_engine::ids::Ticket;
use kiloslot_engine::session::Session;
use kiloslot_engine::shard::{Ending, Origin, PopId, pop_id};
use kiloslot_host::time::Instant;
use kiloslot_proto::acl::User;
use kiloslot_proto::commands::{Command, Control, Flags, Touches};
use kiloslot_proto::link::Refusal;
use kiloslot_proto::resp::{Reply, Request};
use kiloslot_proto::session::Block;
use tokio::sync::Notify;

use crate::transactions::wire::{Client, Setting, Waiting};

/// A bigger request is a transaction by itself.
const MOST_SHARED_BYTES: usize = 512 << 10;

pub struct Work {
    pub requester: Rc<Requester>,
    pub body: Body,
    /// It has shown that it cannot share a transaction.
    pub is_apart: bool,
    /// It has run before and was blocked, so statistics and monitors have seen it.
    pub is_woken: bool,
    /// The quickest way that is still worth trying for its scripts.
    pub manner: Manner,
}

/// How a script runs, from the quickest way to the one that always works.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Manner {
    /// On the driver's thread, against copies of all its keys.
    Inline,
    /// On a thread of its own, against copies of its small keys.
    Threaded,
    /// On a thread of its own, with each command sent to its group.
    Remote,
}

pub struct Requester {
    pub ticket: Ticket,
    pub client: Client,
    pub setting: Setting,
    pub is_link: bool,
    pub config: Arc<Config>,
    pub receipt: Option<PopId>,
    pub arrived: Instant,
    /// It has left. What it sent still runs, but does not wait for a group that keeps it waiting.
    pub has_left: Cell<bool>,
    /// The id of its client, while that may be tracking keys and no script of the request has read one.
    pub unread_for: Cell<Option<u64>>,
    ending: Cell<Option<Ending>>,
    interrupt: RefCell<Option<Arc<Notify>>>,
}

pub struct Body {
    pub commands: Block,
    pub form: Form,
    /// `None` unless each of its scripts was ready to run when it arrived.
    pub scripts: Option<Scripts>,
}

pub enum Form {
    One,
    /// With its WATCH tokens.
    Block(Vec<Vec<u8>>),
    /// A client's pipelined requests: the commands of each, and whether it is a block.
    Run(Vec<(Range<usize>, bool)>),
}

#[derive(Default)]
pub struct Scripts {
    pub runs: Vec<ScriptRun>,
    pub user: Option<Arc<User>>,
}

pub enum Verdict {
    Reply(Vec<u8>),
    Refused(Refusal),
    Cancelled(Ending),
    /// A blocking command has found nothing.
    Waits(Waiting),
}

impl Requester {
    pub fn new(ticket: Ticket, session: &Session, command: &Command, config: Arc<Config>) -> Self {
        Requester {
            ticket,
            client: Client::of(session),
            setting: Setting::new(session.db, session.protocol),
            is_link: session.is_link(),
            config,
            receipt: pop_id(session, command),
            arrived: Instant::now(),
            has_left: Cell::new(false),
            unread_for: Cell::new(None),
            ending: Cell::new(None),
            interrupt: RefCell::new(None),
        }
    }

    pub fn ending(&self) -> Option<Ending> {
        self.ending.get()
    }

    /// Gives up, unless the transaction is being decided.
    pub fn end(&self, ending: Ending) {
        self.ending.set(self.ending.get().or(Some(ending)));
        self.interrupt.take().inspect(|interrupt| interrupt.notify_one());
    }

    pub fn on_ending(&self, interrupt: &Arc<Notify>) {
        self.interrupt.replace(Some(interrupt.clone()));
    }

    pub fn reply(&self, write: impl FnOnce(&mut Reply)) -> Verdict {
        let mut bytes = Vec::new();
        write(&mut Reply::new(&mut bytes, self.setting.protocol()));
        Verdict::Reply(bytes)
    }
}

impl Body {
    pub fn one(command: &'static Command, request: Request) -> Body {
        let mut commands = Block::default();
        commands.push(command, &request);
        Body { commands, form: Form::One, scripts: Some(Scripts::default()) }
    }

    /// `None` if the request cannot be a transaction. A direct client's keyspace is this server's, so only its plain
    /// commands can.
    pub fn of(engine: &mut Engine, session: &Session, command: &'static Command, request: Request) -> Option<Body> {
        let mut commands = Block::default();
        let is_possible = if command.touches == Touches::NamedKeys { command.has_keys() } else { session.is_link() };
        let form = match command.control {
            Control::Run => Form::Run(commands.read_run(request)?),
            Control::Exec if command.is(Flags::INTERNAL) => {
                Form::Block(commands.read_exec(request).ok()?.into_iter().map(Vec::from).collect())
            }
            _ if command.is(Flags::INTERNAL) => return None,
            _ if is_possible => {
                commands.push(command, &request);
                Form::One
            }
            _ => return None,
        };
        Some(Body { scripts: Scripts::of(engine, session, &commands), commands, form })
    }

    pub fn only_command(&self) -> Option<(&'static Command, Request<'_>)> {
        self.commands.iter().next().filter(|_| matches!(self.form, Form::One))
    }

    pub fn is_run(&self) -> bool {
        matches!(self.form, Form::Run(_))
    }

    /// Those that its commands name.
    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.commands.keys()
    }

    pub fn script_runs(&self) -> &[ScriptRun] {
        self.scripts.as_ref().map_or(&[], |scripts| &scripts.runs)
    }
}

impl Scripts {
    fn of(engine: &mut Engine, session: &Session, commands: &Block) -> Option<Scripts> {
        let mut scripts = commands.iter().filter(|(command, _)| command.is_script()).peekable();
        if scripts.peek().is_none() {
            return Some(Scripts::default());
        }
        // SCRIPT LOAD in a block changes what a later name stands for.
        let leaves_programs =
            |command: &Command| command.has_keys() || command.is_script() || command.control != Control::None;
        if !commands.iter().all(|(command, _)| leaves_programs(command)) {
            return None;
        }
        let origin = Origin { is_out_of_memory: !engine.shard.make_room(), ..engine.shard.origin() };
        let runs = scripts.map(|(command, request)| ScriptRun::prepare(engine, session, origin, command, request).ok());
        Some(Scripts { runs: runs.collect::<Option<_>>()?, user: engine.access().user(session) })
    }
}

impl Work {
    pub fn new(requester: Rc<Requester>, body: Body) -> Self {
        let manner = if body.scripts.is_some() { Manner::Inline } else { Manner::Remote };
        Work { requester, body, is_apart: false, is_woken: false, manner }
    }

    /// Whether it is a run whose scripts would each keep all its keys locked while they wait for groups.
    pub fn is_slow_run(&self) -> bool {
        self.body.is_run() && self.manner != Manner::Inline
    }

    /// Whether it may be committed as one with the requests of others. A watch cannot: it would miss their changes.
    pub fn is_shareable(&self) -> bool {
        let Body { commands, form, .. } = &self.body;
        !self.is_apart
            && self.manner == Manner::Inline
            && !matches!(form, Form::Block(tokens) if !tokens.is_empty())
            && commands.bytes() <= MOST_SHARED_BYTES
            && commands.iter().all(|(command, _)| command.touches == Touches::NamedKeys || command.is_script())
    }
}
