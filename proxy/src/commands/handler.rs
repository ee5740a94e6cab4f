//! The kinds of handler. Each is given only what its commands need.

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use kiloslot_proto::client::Line;
use kiloslot_proto::commands::Command;
use kiloslot_proto::resp::{OwnedRequest, Reply, Request};
use kiloslot_proto::session::Block;
use kiloslot_proto::tracking::Options;

use crate::clients::Client;
use crate::clock::Micros;
use crate::failure::{Failure, Result};
use crate::ids::ClientRef;
use crate::links::{Confirmation, Links};
use crate::process::Process;
use crate::pushes::Pushes;
use crate::session::Watch;
use crate::tasks::Task;
use crate::view::View;

/// It concerns only its client, and is answered at once.
pub type LocalHandler = fn(&mut Client, &Env, &Request, &mut Reply) -> Result<()>;

/// It changes what its client is pushed. The reply waits for the confirmations that it gives.
pub type PushHandler =
    fn(&mut Client, &Env, &mut Pushes, &mut Links, &Request, &mut Reply) -> Result<Vec<Confirmation>>;

/// It needs servers, other workers or the coordinator. The client is there only to be looked at before it starts.
pub type TaskHandler = fn(&Client, Task) -> LocalBoxFuture<'static, Result<Completion>>;

/// What a handler may read.
pub struct Env<'a> {
    pub view: &'a View,
    pub process: &'a Process,
    pub now: Micros,
    /// The client's tracking, as CLIENT LIST shows it.
    pub tracking: (String, i64),
}

impl Env<'_> {
    pub fn describe<'a>(&self, client: &'a Client) -> Line<'a> {
        let thread = self.process.worker_of(client.session.number());
        Line { thread, ..client.describe(self.now, false, self.tracking.clone()) }
    }
}

/// How a task ends. All but a reply leave something to do to the client's state.
pub enum Completion {
    Reply(Bytes),
    /// The replies to the first requests of a run, as an array. `None` if it was refused.
    Run(Option<Bytes>),
    /// An EVALSHA's reply, with its request and, if its source was found, whether that stays within its KEYS.
    ScriptRead(Result<Bytes>, OwnedRequest, Option<bool>),
    /// Those that it got before a failure count too.
    Watched(Vec<Watch>, Result<()>),
    /// The home's reply, which lacks the commands that the proxy runs itself.
    Executed(Box<Block>, Result<Bytes>),
    /// This command is to be queued, unless its server refused for want of memory.
    MemoryChecked(&'static Command, OwnedRequest, Option<Failure>),
    /// The client is to subscribe for MONITOR.
    Monitor,
    /// It has, and all proxies have been told.
    Monitoring(Result<()>),
    /// CLIENT TRACKING ON, with the client that it redirects to; or OFF.
    Tracking(Option<(Options, Option<ClientRef>)>),
}

impl From<Bytes> for Completion {
    fn from(reply: Bytes) -> Self {
        Self::Reply(reply)
    }
}
