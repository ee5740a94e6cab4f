//! What clients do, each kind with the check of what they saw.

mod appends;
mod cache;
mod collections;
mod messages;
mod pipelines;
mod queues;
mod registers;
mod scans;

use std::time::Duration;

use anyhow::Result;
use futures_util::future::LocalBoxFuture;
use kiloslot_host::task::{JoinHandle, spawn_local};

use crate::client::{Client, Tempo};
use crate::cluster::{Cluster, Role};
use crate::draw::{self, one_of, percent};
use crate::plan::Mode;
use crate::say;

type Step<'a> = LocalBoxFuture<'a, Result<()>>;

/// An error is a broken promise.
pub trait Workload {
    fn name(&self) -> &'static str;

    fn database(&self) -> u32 {
        0
    }

    /// Whether its check loses nothing by clients that hang up on slow replies.
    fn suits_impatient_clients(&self) -> bool {
        true
    }

    /// Before the first fault.
    fn prepare<'a>(&'static self, _client: &'a mut Client) -> Step<'a> {
        Box::pin(async { Ok(()) })
    }

    /// One turn of one of its clients.
    fn step<'a>(&'static self, client: &'a mut Client, only_reads: bool) -> Step<'a>;

    /// The cluster has healed, and the turns are over. Nothing may be left waiting after this.
    fn finish<'a>(&'static self, _client: &'a mut Client) -> Step<'a> {
        Box::pin(async { Ok(()) })
    }

    /// Reads what is there in the end, and checks the history.
    fn check<'a>(&'static self, client: &'a mut Client) -> Step<'a>;
}

pub struct Workloads {
    cluster: &'static Cluster,
    all: Vec<&'static dyn Workload>,
}

impl Workloads {
    pub fn draw(cluster: &'static Cluster) -> Self {
        fn leak(workload: impl Workload + 'static) -> &'static dyn Workload {
            Box::leak(Box::new(workload))
        }
        let mut all = Vec::new();
        if cluster.plan.mode == Mode::Cache {
            all.push(leak(cache::Cache::draw()));
        }
        while all.is_empty() {
            all.extend(percent(75).then(|| leak(appends::Appends::draw())));
            all.extend(percent(30).then(|| leak(registers::Registers::draw())));
            all.extend(percent(30).then(|| leak(pipelines::Pipelines::draw())));
            all.extend(percent(25).then(|| leak(queues::Queues::draw())));
            all.extend(percent(25).then(|| leak(collections::Collections::draw())));
            all.extend(percent(12).then(|| leak(scans::Scans::draw())));
            all.extend(percent(12).then(|| leak(messages::Messages::default())));
        }
        say!("clients", "{:?}", Vec::from_iter(all.iter().map(|workload| workload.name())));
        Self { cluster, all }
    }

    fn client(&self, workload: &dyn Workload, suffix: impl std::fmt::Display) -> Client {
        Client::new(self.cluster, format!("{}{suffix}", workload.name()), workload.database())
    }

    pub async fn prepare(&self) -> Result<()> {
        for &workload in &self.all {
            workload.prepare(&mut self.client(workload, "")).await?;
        }
        Ok(())
    }

    /// Each ends when `tempo` stops.
    pub fn start_clients(&self, tempo: &'static Tempo) -> Vec<JoinHandle<()>> {
        let (plan, proxies) = (&self.cluster.plan, Vec::from_iter(self.cluster.with_role(Role::Proxy)));
        // A write holds up all reads behind it on its link, which would hide a stale one.
        let readers_proxy = proxies.last().copied().filter(|_| proxies.len() > 1 && percent(40));
        let writers_proxies = &proxies[..proxies.len() - usize::from(readers_proxy.is_some())];
        let count = one_of(&[4, 8, 12]).max(2 * self.all.len());
        let pause = Duration::from_millis(one_of(&[20, 80, 200])) * count as u32;
        let has_impatient = plan.mode == Mode::Storm && percent(40);
        let start = |number: usize| {
            let workload = self.all[number % self.all.len()];
            let only_reads = readers_proxy.is_some() && number / self.all.len() % 3 == 1;
            let mut client = self.client(workload, number);
            client.proxy = if only_reads { readers_proxy } else { Some(one_of(writers_proxies)) };
            client.proxy.take_if(|_| readers_proxy.is_none() && percent(30));
            let is_impatient = has_impatient && workload.suits_impatient_clients() && percent(50);
            client.patience = is_impatient.then(|| draw::millis(60, 2000));
            spawn_local(async move {
                while tempo.pause(pause).await {
                    if let Err(error) = workload.step(&mut client, only_reads).await {
                        return tempo.complain(error);
                    }
                }
            })
        };
        (0..count).map(start).collect()
    }

    pub async fn finish(&self) -> Result<()> {
        for &workload in &self.all {
            workload.finish(&mut self.client(workload, "")).await?;
        }
        Ok(())
    }

    pub async fn check(&self) -> Result<()> {
        for &workload in self.all.iter().filter(|_| !self.cluster.losses.is_excused()) {
            workload.check(&mut self.client(workload, "")).await?;
        }
        Ok(())
    }
}

/// So many names, which lie anywhere. A few share a tag.
fn key_names(prefix: &str, count: usize) -> Vec<String> {
    let (salt, tagged) = (fastrand::u32(..1000), one_of(&[0, 0, 30]));
    let name = |number| {
        if percent(tagged) { format!("{prefix}{number}{{{salt}}}") } else { format!("{prefix}{number}.{salt}") }
    };
    (0..count).map(name).collect()
}

/// How many requests a turn sends at once.
fn pipeline_depth() -> usize {
    if percent(4) { 20 } else { one_of(&[1, 1, 1, 2, 3, 6]) }
}

/// Some of `kinds`, and at least one: what is left out lets the rest get further.
fn some_of<T: Clone>(kinds: &[T]) -> Vec<T> {
    draw::several(kinds.to_vec(), fastrand::usize(1..=kinds.len()))
}
