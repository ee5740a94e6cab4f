//! Pub/sub: a message arrives at most once, and not at all if it was refused. A subscriber that stays connected misses
//! none, except those of a primary that has failed.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, ensure};
use kiloslot_host::task::{AbortHandle, spawn_local};
use kiloslot_host::time::sleep;
use kiloslot_proto::topology::Topology;

use super::{Step, Workload, pipeline_depth};
use crate::client::{Answer, Client, Outcome, Request};
use crate::connection::{items_of, text_of};
use crate::draw::{one_of, percent};
use crate::words;
use crate::world::now;

const CHANNELS: [&str; 3] = ["news", "more news", "other news"];
const SCRIPT: &str =
    "redis.call('incr', KEYS[1]) redis.call('publish', ARGV[1], ARGV[2]) return redis.call('incr', KEYS[2])";
/// Enough for any message to arrive in a cluster that has healed.
const DELIVERY_TIME: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Messages {
    /// A message is its place here.
    published: RefCell<Vec<Option<Answer>>>,
    sessions: RefCell<Vec<Session>>,
    subscribers: RefCell<Vec<AbortHandle>>,
}

struct Session {
    name: String,
    subscribed_at: Duration,
    received: Vec<usize>,
    is_connected: bool,
}

impl Messages {
    async fn subscribe(&self, client: &Client) -> Option<()> {
        let mut connection = client.connect().await?;
        let has_pattern = percent(50);
        let confirmed = match has_pattern {
            true => connection.call(&["PSUBSCRIBE", "*news"]).await.ok()?,
            false => connection.call(&["SUBSCRIBE", CHANNELS[0], CHANNELS[1], CHANNELS[2]]).await.ok()?,
        };
        let mut pushed = confirmed;
        let place = self.sessions.borrow().len();
        let session = Session {
            name: client.name.clone(),
            subscribed_at: Duration::MAX,
            received: Vec::new(),
            is_connected: true,
        };
        self.sessions.borrow_mut().push(session);
        loop {
            match &Vec::from_iter(items_of(&pushed).iter().map(text_of))[..] {
                [kind, .., message] if kind.ends_with("message") => {
                    self.sessions.borrow_mut()[place].received.push(message.parse().expect("a message is a number"));
                }
                [_, _, count] if has_pattern || count == "3" => self.sessions.borrow_mut()[place].subscribed_at = now(),
                [_, _, _] => {}
                _ => break,
            }
            let Ok(next) = connection.read().await else { break };
            pushed = next;
        }
        self.sessions.borrow_mut()[place].is_connected = false;
        Some(())
    }

    fn check_session(&self, client: &Client, session: &Session) -> Result<()> {
        let (published, name, cluster) = (self.published.borrow(), &session.name, client.cluster);
        let mut received = BTreeSet::new();
        for &message in &session.received {
            ensure!(received.insert(message), "a message is doubled: {name} got {message} twice");
            let was_refused = published[message].as_ref().is_some_and(|answer| answer.outcome == Outcome::NotRun);
            ensure!(!was_refused, "a message that was refused has arrived: {name} got {message}");
        }
        ensure!(session.is_connected || cluster.plan.allows_errors(), "{name} was disconnected");
        let loses_primary = |before: &Topology, after: &Topology| {
            let run = |topology: &Topology, id| Some(topology.groups.get(id)?.serving()?.run);
            before.groups.keys().any(|id| run(before, id) != run(after, id))
        };
        for (message, answer) in published.iter().enumerate().filter(|_| session.is_connected) {
            let Some(answer) = answer.as_ref().filter(|it| it.reply().is_some() && it.start > session.subscribed_at)
            else {
                continue;
            };
            let is_excused =
                || cluster.plan.allows_errors() && cluster.timeline.has_changed_since(answer.start, loses_primary);
            ensure!(
                received.contains(&message) || is_excused(),
                "a message is lost: {name} missed {message}, of {:.6?}",
                answer.end
            );
        }
        Ok(())
    }
}

fn publication(message: usize) -> Request {
    let (channel, key) = (one_of(&CHANNELS), || format!("p{}", fastrand::u8(..8)));
    let publish = words!["PUBLISH", channel, message];
    match fastrand::u8(..4) {
        0 => Request::block([words!["INCR", key()], publish, words!["INCR", key()]]),
        1 => Request::of(words!["EVAL", SCRIPT, 2, key(), key(), channel, message]),
        _ => Request::of(publish),
    }
}

impl Workload for Messages {
    fn name(&self) -> &'static str {
        "messages"
    }

    fn prepare<'a>(&'static self, client: &'a mut Client) -> Step<'a> {
        let start = |number| {
            let client = Client::new(client.cluster, format!("subscriber{number}"), 0);
            let keep_subscribed = async move {
                loop {
                    self.subscribe(&client).await;
                    sleep(Duration::from_millis(300)).await;
                }
            };
            spawn_local(keep_subscribed).abort_handle()
        };
        self.subscribers.replace((0..2).map(start).collect());
        Box::pin(async { Ok(()) })
    }

    fn step<'a>(&'static self, client: &'a mut Client, _only_reads: bool) -> Step<'a> {
        Box::pin(async move {
            let (first, depth) = (self.published.borrow().len(), pipeline_depth());
            self.published.borrow_mut().resize(first + depth, None);
            let answers = client.pipeline(&Vec::from_iter((first..first + depth).map(publication))).await?;
            self.published.borrow_mut().splice(first..first + depth, answers.into_iter().map(Some));
            Ok(())
        })
    }
    fn finish<'a>(&'static self, client: &'a mut Client) -> Step<'a> {
        Box::pin(async move {
            for _ in 0..6 {
                self.step(client, false).await?;
            }
            sleep(DELIVERY_TIME + Duration::from_millis(client.cluster.plan.request_timeout_ms).min(5 * DELIVERY_TIME))
                .await;
            self.subscribers.take().iter().for_each(AbortHandle::abort);
            Ok(())
        })
    }

    fn check<'a>(&'static self, client: &'a mut Client) -> Step<'a> {
        let outcome = self.sessions.borrow().iter().try_for_each(|session| self.check_session(client, session));
        Box::pin(async { outcome })
    }
}
