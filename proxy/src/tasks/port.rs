//! All that passes between tasks and their worker.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use kiloslot_proto::link::Cancel;
use kiloslot_proto::resp::OwnedRequest;
use kiloslot_proto::slot::SlotSet;
use tokio::sync::oneshot;

use super::homes::{Homes, Visit};
use crate::clock::{Clock, Micros};
use crate::failure::Result;
use crate::ids::ClientId;
use crate::links::{Call, Receipt, Sender};
use crate::process::Process;
use crate::routes::{Routes, Target};
use crate::stats::Recorder;

/// One for all tasks of a worker.
pub struct Port {
    pub process: Arc<Process>,
    pub clock: Clock,
    pub stats: Recorder,
    pub request_timeout: Micros,
    pub routes: RefCell<Rc<Routes>>,
    pub homes: RefCell<Homes>,
    /// They are carried out before the pass ends, and so by the routes that the task saw.
    pub actions: RefCell<Vec<(ClientId, Action)>>,
}

/// What a task can ask of its worker.
pub enum Action {
    Call(Target, Sender, Call),
    /// To every server that is not a primary, with no wait for the replies.
    TellReplicas(Sender, OwnedRequest),
    /// Fails if the group of one of these slots is down.
    CheckReachable(Box<SlotSet>, oneshot::Sender<Result<()>>),
    ConfirmReceipt(Receipt),
    /// New routes end it early.
    Sleep(Micros, oneshot::Sender<()>),
    /// See [`Task::send_part`](super::Task::send_part).
    SendPart(Option<Bytes>, oneshot::Sender<usize>),
    /// From now on the client counts as blocked, and its wait can be cut short.
    Block,
}

/// What a task can learn of its client.
#[derive(Default)]
pub struct Status {
    /// The client sends no more.
    pub has_left: Cell<bool>,
    /// It is blocked, and not for ever.
    pub has_timeout: Cell<bool>,
    pub cancelled: Cell<Option<Cancel>>,
    /// Nobody is left to hear that the wait was cut short, or it would be taken for a timeout.
    pub is_abandoned: Cell<bool>,
    pub visit: Cell<Option<Visit>>,
}
