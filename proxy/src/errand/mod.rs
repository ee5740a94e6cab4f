//! Errands: commands that take several steps, or may wait, written as `async fn`s that the worker polls.
//!
//! An errand starts when all of its client's earlier requests are answered, and nothing later starts before it ends.
//! It always runs to its end, even if the client leaves, so it never has to clean up after being dropped.

mod call;
mod executor;
pub mod value;

use std::cell::{RefCell, RefMut};
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use kiloslot_proto::commands::Command;
use kiloslot_proto::link::Cancel;
use kiloslot_proto::resp::{OwnedRequest, Reply, Request};
use tokio::sync::oneshot;

pub use self::call::{Retries, Target, Terms, at_home};
pub use self::executor::Executor;
use crate::client::{ClientId, Session};
use crate::failure::Result;
use crate::link::{LinkId, Outcome};
use crate::shared::Shared;
use crate::worker::{Micros, Worker};

/// Gives the command's whole reply.
pub type Handler = fn(Errand) -> LocalBoxFuture<'static, Result<Bytes>>;

/// What a handler works with.
pub struct Errand {
    worker: Rc<RefCell<Worker>>,
    pub client: ClientId,
    pub command: &'static Command,
    pub request: OwnedRequest,
}

/// An errand that waits for the worker to let go of itself.
pub struct Start {
    client: ClientId,
    command: &'static Command,
    request: OwnedRequest,
    handler: Handler,
}

/// What the rest of the worker knows of a client's errand.
pub struct Running {
    command: &'static Command,
    started_at: Micros,
    silent: bool,
    pub blocking: Option<Blocking>,
}

/// An errand's wait that can be cut short.
#[derive(Default)]
pub struct Blocking {
    pub calls: Vec<(LinkId, u64)>,
    pub ended_by: Option<Cancel>,
    /// The connection is closing.
    pub is_abandoned: bool,
    /// Dropped when the errand ends, which is what their receivers wait for.
    onlookers: Vec<oneshot::Sender<Outcome>>,
}

impl Errand {
    /// Must not be kept across an `await`.
    pub fn worker(&self) -> RefMut<'_, Worker> {
        self.worker.borrow_mut()
    }

    pub fn session(&self) -> RefMut<'_, Session> {
        RefMut::map(self.worker(), |worker| &mut worker.clients[self.client].session)
    }

    /// `None` unless the errand has declared itself blocking.
    pub fn blocking(&self) -> Option<RefMut<'_, Blocking>> {
        RefMut::filter_map(self.worker(), |worker| worker.clients[self.client].errand.as_mut()?.blocking.as_mut()).ok()
    }

    pub fn set_blocking(&self) {
        let mut worker = self.worker();
        if let Some(running) = &mut worker.clients[self.client].errand {
            running.blocking = Some(Blocking::default());
        }
        // The client may have left already.
        worker.touch(self.client);
    }

    fn started_at(&self, worker: &Worker) -> Micros {
        worker.clients[self.client].errand.as_ref().map_or(worker.now, |running| running.started_at)
    }

    pub fn shared(&self) -> Arc<Shared> {
        self.worker().shared.clone()
    }

    pub fn args(&self) -> Request<'_> {
        self.request.request()
    }

    /// The same client's errand for another command.
    pub fn with(&self, command: &'static Command, request: OwnedRequest) -> Self {
        Self { worker: self.worker.clone(), client: self.client, command, request }
    }

    /// Builds a reply in the client's protocol version.
    pub fn reply(&self, write: impl FnOnce(&mut Reply)) -> Result<Bytes> {
        let (mut out, protocol) = (Vec::new(), self.session().protocol);
        write(&mut Reply::new(&mut out, protocol));
        Ok(out.into())
    }
}

impl Worker {
    pub fn start_errand(
        &mut self,
        client: ClientId,
        command: &'static Command,
        request: OwnedRequest,
        handler: Handler,
        silent: bool,
    ) {
        self.clients[client].session.last_command = Some(command);
        self.clients[client].errand = Some(Running { command, started_at: self.now, silent, blocking: None });
        self.errands_to_start.push(Start { client, command, request, handler });
    }

    fn end_errand(&mut self, id: ClientId, outcome: Result<Bytes>) {
        let reply = outcome.unwrap_or_else(|failure| failure.to_reply());
        let client = &mut self.clients[id];
        let Some(running) = client.errand.take() else { return };
        self.stats.record(running.command, self.now - running.started_at, &reply);
        if !running.silent {
            client.output.push(reply);
        }
        if let Some(pushes) = client.deferred_pushes.take() {
            pushes.chunks().for_each(|chunk| client.output.extend(chunk));
        }
        client.active_at = self.now;
        self.touch(id);
    }

    /// Resolves once no server can serve the client's wait any more. `None` if it is not blocked.
    pub fn end_of_wait(&mut self, id: ClientId) -> Option<oneshot::Receiver<Outcome>> {
        let (onlooker, end) = oneshot::channel();
        self.clients[id].errand.as_mut()?.blocking.as_mut()?.onlookers.push(onlooker);
        Some(end)
    }

    /// Cuts a blocked client's wait short, and says whether it was blocked.
    pub fn unblock(&mut self, id: ClientId, how: Cancel) -> bool {
        let blocking = self.clients[id].errand.as_mut().and_then(|running| running.blocking.as_mut());
        let Some(blocking) = blocking.filter(|blocking| blocking.ended_by.is_none()) else { return false };
        blocking.ended_by = Some(how);
        for (link, call) in std::mem::take(&mut blocking.calls) {
            self.cancel_call(link, call, how);
        }
        true
    }
}
