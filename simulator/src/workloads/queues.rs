//! Lists as queues: each element that was pushed is delivered once, or is still there.
//!
//! Beside them, *idle workers* stay blocked from the start, and must be served in the end.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use kiloslot_host::task::{JoinHandle, spawn_local};
use kiloslot_host::time::{sleep, timeout};
use kiloslot_proto::topology::Level;

use super::{Step, Workload, key_names, some_of};
use crate::client::{Answer, Client, Outcome, Request};
use crate::connection::{Frame, items_of, text_of};
use crate::draw::{self, one_of};
use crate::plan::Mode;
use crate::words;

const SERVICE_TIME: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
enum Form {
    Push,
    PushToTwo,
    Pop,
    BlockingPop,
    Move,
    BlockingMove,
}

pub struct Queues {
    lists: Vec<String>,
    idle_lists: Vec<String>,
    forms: Vec<Form>,
    /// By element, whether its push has run.
    pushed: RefCell<Vec<Option<bool>>>,
    /// Each element that was delivered, and how.
    delivered: RefCell<Vec<(String, String)>>,
    /// Each may have taken an element.
    unknown_pops: Cell<usize>,
    idle_workers: RefCell<Vec<JoinHandle<Result<()>>>>,
}

impl Queues {
    pub fn draw() -> Self {
        use Form::*;
        let mut forms = some_of(&[BlockingPop, PushToTwo, Pop, Move, BlockingMove]);
        forms.extend([Push, Push, BlockingPop]);
        let (pushed, delivered, unknown_pops, idle_workers) = Default::default();
        let (lists, idle_lists) = (key_names("q", one_of(&[2, 3, 6])), key_names("idle", 3));
        Self { lists, idle_lists, forms, pushed, delivered, unknown_pops, idle_workers }
    }

    async fn push(&self, client: &mut Client, lists: &[&String]) -> Result<()> {
        let first = self.pushed.borrow().len();
        self.pushed.borrow_mut().resize(first + lists.len(), None);
        let mut commands = (first..).zip(lists).map(|(element, list)| words!["RPUSH", list, element]);
        let request = if lists.len() == 1 { Request(commands.by_ref().collect()) } else { Request::block(commands) };
        let outcome = client.call(&request).await?.outcome;
        self.pushed.borrow_mut()[first..][..lists.len()]
            .fill((outcome != Outcome::Unknown).then_some(outcome != Outcome::NotRun));
        Ok(())
    }

    async fn pop(&self, client: &mut Client, words: Vec<String>) -> Result<()> {
        let (is_blocking, request) = (words[0] == "BLPOP", Request::of(words));
        let has_receipts = client.cluster.topology().level() > Level::FIRST;
        let Answer { end, outcome, .. } = client.call(&request).await?;
        match outcome {
            Outcome::Done(Frame::Null) | Outcome::NotRun => {}
            Outcome::Done(reply) => {
                let element = items_of(&reply).last().map(text_of).unwrap_or_default();
                self.delivered.borrow_mut().push((element, format!("{}: {request} at {end:.6?}", client.name)));
            }
            Outcome::Unknown if is_blocking && has_receipts && client.cluster.plan.mode == Mode::Drill => {
                bail!("{}: the outcome of {request} is unknown, though a primary came in time", client.name)
            }
            Outcome::Unknown => self.unknown_pops.set(self.unknown_pops.get() + 1),
        }
        Ok(())
    }

    async fn wait_idly(&self, mut client: Client) -> Result<()> {
        let request = Request::of(
            words!["BLPOP"; draw::several(&self.idle_lists, one_of(&[1, 3])).into_iter().chain([&"0".into()])],
        );
        while client.call(&request).await?.reply().is_none() {
            sleep(Duration::from_millis(200)).await;
        }
        Ok(())
    }
}

impl Workload for Queues {
    fn name(&self) -> &'static str {
        "queues"
    }

    fn suits_impatient_clients(&self) -> bool {
        false
    }

    fn prepare<'a>(&'static self, client: &'a mut Client) -> Step<'a> {
        let start = |number| spawn_local(self.wait_idly(Client::new(client.cluster, format!("idle{number}"), 0)));
        self.idle_workers.replace((0..2).map(start).collect());
        Box::pin(async { Ok(()) })
    }

    fn step<'a>(&'static self, client: &'a mut Client, only_reads: bool) -> Step<'a> {
        Box::pin(async move {
            let (two, seconds) =
                (draw::several(&self.lists, 2), format!("{:.3}", draw::millis(10, 2000).as_secs_f64()));
            match if only_reads { Form::BlockingPop } else { one_of(&self.forms) } {
                Form::Push => self.push(client, &two[..1]).await,
                Form::PushToTwo => self.push(client, &two).await,
                Form::Pop => self.pop(client, words!["LPOP", two[0]]).await,
                Form::BlockingPop => {
                    let lists = draw::several(&self.lists, one_of(&[1, 1, 2, 6]));
                    self.pop(client, words!["BLPOP"; lists.into_iter().chain([&seconds])]).await
                }
                Form::Move => {
                    client.call(&Request::of(words!["LMOVE", two[0], two[1], "LEFT", "RIGHT"])).await.map(drop)
                }
                Form::BlockingMove => client
                    .call(&Request::of(words!["BLMOVE", two[0], two[1], "LEFT", "RIGHT", seconds]))
                    .await
                    .map(drop),
            }
        })
    }

    fn finish<'a>(&'static self, client: &'a mut Client) -> Step<'a> {
        Box::pin(async move {
            let plenty = self.idle_lists.iter().map(|list| Request::of(words!["RPUSH", list; 0..50]));
            client.insist(&Vec::from_iter(plenty)).await?;
            for worker in self.idle_workers.take() {
                timeout(SERVICE_TIME, worker)
                    .await
                    .context("a blocked client is not served, though its list is full")???;
            }
            Ok(())
        })
    }

    fn check<'a>(&'static self, client: &'a mut Client) -> Step<'a> {
        Box::pin(async move {
            let all = Request::block(self.lists.iter().map(|list| words!["LRANGE", list, 0, -1]));
            let lists = client.insist(&[all]).await?;
            let left =
                items_of(&lists[0]).iter().flat_map(items_of).map(|element| (text_of(element), "the end".into()));
            let (pushed, mut found) = (self.pushed.borrow(), BTreeMap::new());
            for (element, how) in self.delivered.take().into_iter().chain(left) {
                let number =
                    element.parse().ok().filter(|&it: &usize| pushed.get(it).is_some_and(|it| *it != Some(false)));
                let number =
                    number.with_context(|| format!("a push that was refused has run: {element} came from {how}"))?;
                if let Some(first) = found.insert(number, how) {
                    bail!("an element is doubled: {element} came from {first}, and from {}", found[&number]);
                }
            }
            let lost =
                Vec::from_iter((0..pushed.len()).filter(|it| pushed[*it] == Some(true) && !found.contains_key(it)));
            let unknown = self.unknown_pops.get();
            ensure!(
                lost.len() <= unknown,
                "an element is lost: {lost:?} are gone, and {unknown} pops had an unknown outcome"
            );
            Ok(())
        })
    }
}
