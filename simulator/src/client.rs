//! A client of the proxies. It sends requests, and says of each when it was under way and whether it ran.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use anyhow::{Result, bail};
use kiloslot_host::time::{sleep, timeout};
use tokio::sync::Notify;

use crate::cluster::{Cluster, Role, Seat};
use crate::connection::{Connection, Frame, encode, items_of, text_of};
use crate::draw;
use crate::world::now;
use crate::world::trace::{self, Detail, count};

/// Longer than any fault and the healing after it.
const LONGEST_WAIT: Duration = Duration::from_secs(200);
/// What a script says that fails on purpose, after its writes.
pub const DELIBERATE_ERROR: &str = "fails on purpose";

/// Commands that count as one, such as a MULTI block. The last one's reply is the request's.
#[derive(Clone, Default)]
pub struct Request(pub Vec<Vec<String>>);

#[macro_export]
macro_rules! words {
    ($($word:expr),* $(; $rest:expr)?) => {
        Vec::from_iter([$($word.to_string()),*].into_iter()$(.chain($rest.into_iter().map(|word| word.to_string())))?)
    };
}

impl Request {
    pub fn of(words: Vec<String>) -> Self {
        Self(vec![words])
    }

    pub fn block(commands: impl IntoIterator<Item = Vec<String>>) -> Self {
        Self([words!["MULTI"]].into_iter().chain(commands).chain([words!["EXEC"]]).collect())
    }
}

impl std::fmt::Display for Request {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let command =
            |words: &Vec<String>| Vec::from_iter(words.iter().take(12).map(|it| format!("{it:.24}"))).join(" ");
        f.write_str(&Vec::from_iter(self.0.iter().map(command)).join("; "))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Done(Frame),
    NotRun,
    /// It may have run, or may yet.
    Unknown,
}

#[derive(Clone, Debug)]
pub struct Answer {
    pub start: Duration,
    pub end: Duration,
    pub outcome: Outcome,
}

impl Answer {
    pub fn reply(&self) -> Option<&Frame> {
        if let Outcome::Done(reply) = &self.outcome { Some(reply) } else { None }
    }
}

/// Clients idle most of the time, so that runs are short. They all work at once when something is about to happen.
#[derive(Default)]
pub struct Tempo {
    rushed_steps: Cell<u32>,
    has_stopped: Cell<bool>,
    changed: Notify,
    complaint: RefCell<Option<anyhow::Error>>,
}

impl Tempo {
    pub fn rush(&self, steps: u32) {
        self.rushed_steps.set(self.rushed_steps.get().max(steps));
        self.changed.notify_waiters();
    }

    /// Ends the run, for something that is never right.
    pub fn complain(&self, error: anyhow::Error) {
        self.complaint.borrow_mut().get_or_insert(error);
    }

    pub fn take_complaint(&self) -> Option<anyhow::Error> {
        self.complaint.take()
    }

    pub fn stop(&self) {
        self.has_stopped.set(true);
        self.changed.notify_waiters();
    }

    /// Returns false when the clients are to stop.
    pub async fn pause(&self, usual: Duration) -> bool {
        if self.rushed_steps.get() == 0 && !self.has_stopped.get() {
            let _ = timeout(draw::up_to(2 * usual), self.changed.notified()).await;
        }
        self.rushed_steps.set(self.rushed_steps.get().saturating_sub(1));
        !self.has_stopped.get()
    }
}

pub struct Client {
    pub cluster: &'static Cluster,
    pub name: String,
    pub database: u32,
    /// It hangs up on a reply that takes longer.
    pub patience: Option<Duration>,
    /// `None` is any, drawn for each connection.
    pub proxy: Option<&'static Seat>,
    connection: Option<Connection>,
}

impl Client {
    pub fn new(cluster: &'static Cluster, name: String, database: u32) -> Self {
        Self { cluster, name, database, patience: None, proxy: None, connection: None }
    }

    pub fn is_connected(&self) -> bool {
        self.connection.is_some()
    }

    pub fn hang_up(&mut self) {
        self.connection = None;
    }

    pub async fn connect(&self) -> Option<Connection> {
        let proxy = self.proxy.or_else(|| draw::any(self.cluster.with_role(Role::Proxy)))?;
        let mut connection = Connection::open(proxy.addr.get()).await.ok()?;
        let selected = self.database == 0
            || text_of(&connection.call(&["SELECT", &self.database.to_string()]).await.ok()?) == "OK";
        selected.then_some(connection)
    }

    pub async fn call(&mut self, request: &Request) -> Result<Answer> {
        Ok(self.pipeline(std::slice::from_ref(request)).await?.remove(0))
    }

    /// For a cluster that has healed, and for requests that are safe to repeat.
    pub async fn insist(&mut self, requests: &[Request]) -> Result<Vec<Frame>> {
        for _ in 0..40 {
            let answers = self.pipeline(requests).await?;
            match answers.iter().map(|answer| answer.reply().cloned()).collect() {
                Some(replies) => return Ok(replies),
                None => sleep(Duration::from_millis(500)).await,
            }
        }
        bail!("a healthy cluster does not serve {}", requests[0])
    }

    /// The error is for a reply that is never right.
    pub async fn pipeline(&mut self, requests: &[Request]) -> Result<Vec<Answer>> {
        let (start, mut answers) = (now(), Vec::new());
        let Some(mut connection) = (if self.is_connected() { self.connection.take() } else { self.connect().await })
        else {
            sleep(Duration::from_millis(100)).await;
            return Ok(vec![Answer { start, end: now(), outcome: Outcome::NotRun }; requests.len()]);
        };
        let exchange = self.exchange(&mut connection, requests, &mut answers);
        match timeout(self.patience.unwrap_or(LONGEST_WAIT), exchange).await {
            Ok(Ok(true)) => self.connection = Some(connection),
            Ok(Ok(false)) if !self.cluster.plan.allows_errors() => bail!("{} was disconnected", self.name),
            Ok(Err(error)) => return Err(error),
            Err(_) if self.patience.is_none() => bail!("{} gets no reply to {}", self.name, requests[answers.len()]),
            Ok(Ok(false)) | Err(_) => {
                count("reply", "none: the connection has ended");
                trace::line(Detail::Events, &self.name, format_args!("has no reply to {}", requests[answers.len()]));
            }
        }
        answers.resize(requests.len(), Answer { start, end: now(), outcome: Outcome::Unknown });
        Ok(answers)
    }

    /// Returns false if the connection is lost.
    async fn exchange(
        &self,
        connection: &mut Connection,
        requests: &[Request],
        answers: &mut Vec<Answer>,
    ) -> Result<bool> {
        let (start, mut bytes, has_gaps) = (now(), Vec::new(), draw::percent(20));
        for (index, request) in requests.iter().enumerate() {
            trace::line(Detail::Requests, &self.name, format_args!("sends {request}"));
            request.0.iter().for_each(|words| encode(&mut bytes, words));
            let is_last = index + 1 == requests.len();
            if (has_gaps || is_last) && connection.write(&std::mem::take(&mut bytes)).await.is_err() {
                return Ok(false);
            } else if has_gaps && !is_last {
                sleep(draw::up_to(self.cluster.plan.physics.latency)).await;
            }
        }
        for request in requests {
            let mut reply = Frame::Null;
            for _ in &request.0 {
                let Ok(next) = connection.read().await else { return Ok(false) };
                // The first error is the reason for which a block is discarded.
                if !matches!(reply, Frame::Error(_)) {
                    reply = next;
                }
            }
            answers.push(Answer { start, end: now(), outcome: self.judge(request, reply)? });
        }
        Ok(true)
    }

    fn judge(&self, request: &Request, reply: Frame) -> Result<Outcome> {
        let error =
            items_of(&reply).iter().find_map(|item| if let Frame::Error(text) = item { Some(text) } else { None });
        let Some(error) = error.filter(|error| !error.contains(DELIBERATE_ERROR)) else {
            if trace::shows(Detail::Requests) {
                let text = text_of(&reply);
                let shown = text.get(text.len().saturating_sub(100)..).unwrap_or_default();
                trace::line(Detail::Requests, &self.name, format_args!("{request} gives {shown:?}"));
            }
            count("reply", "done");
            return Ok(Outcome::Done(reply));
        };
        trace::line(Detail::Events, &self.name, format_args!("{request} gives {error}"));
        let known = [
            ("ERR outcome unknown", Outcome::Unknown),
            ("the command ran, but may be lost", Outcome::Unknown),
            ("ERR unavailable", Outcome::NotRun),
            ("MISCONF", Outcome::NotRun),
            ("NOREPLICAS", Outcome::NotRun),
            ("OOM command", Outcome::NotRun),
        ];
        match known.into_iter().find(|(text, _)| error.contains(text)) {
            // An error within an array would be a block that ran in part.
            Some((text, outcome)) if self.cluster.plan.allows_errors() && matches!(reply, Frame::Error(_)) => {
                count("reply", text);
                Ok(outcome)
            }
            _ => bail!("{} was told {:.300} for {request}", self.name, text_of(&reply)),
        }
    }
}
