//! A planned change of primary. Any promotion of an in-sync replica is safe; what this adds is that no client notices,
//! since the swap comes at a moment when every request has been either answered or refused.

use std::sync::atomic::Ordering;
use std::time::Duration;

use kiloslot_coordinator::Event as Notice;
use kiloslot_host::process::reached;
use kiloslot_host::time::Instant;
use kiloslot_host::time::{sleep, timeout};
use kiloslot_proto::topology::{Grounds, Server, ServerId};
use tracing::warn;

use super::agent::{Agent, Event};
use crate::member::Duty;

/// A replica that has only just been a primary, or restarted, is in sync again within this.
const SUCCESSOR_TIMEOUT: Duration = Duration::from_secs(3);
/// Requests wait at the proxies during these two.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);
const SWAP_TIMEOUT: Duration = Duration::from_secs(2);
const RELEASE_TIMEOUT: Duration = Duration::from_secs(1);
const QUIET_PERIOD: Duration = Duration::from_millis(250);
const LONGEST_LINGER: Duration = Duration::from_secs(3);

impl Agent {
    /// Makes way for the replica `wanted`, or for the best. After an error this server goes on as the primary.
    /// `occasion` ends the event's sentence.
    pub async fn hand_over(&self, wanted: Option<ServerId>, occasion: &str) -> Result<ServerId, String> {
        let _turn = self.handing_over.lock().await;
        let Duty::Lead { epoch } = self.member().duty() else { return Err("it is not the primary".into()) };
        self.find_successor(wanted).await?;
        // Clients are not kept waiting for a swap that has no chance.
        let reachable = timeout(SWAP_TIMEOUT, self.coordinator.check_writes()).await;
        reachable.map_err(|_| "the coordinator does not answer")?.map_err(|error| error.to_string())?;

        self.events.send(Event::Leaving { epoch, is_leaving: true });
        reached("hand-over begun");
        let outcome = self.drain_and_swap(epoch, wanted).await;
        let successor = outcome.inspect_err(|_| self.events.send(Event::Leaving { epoch, is_leaving: false }))?;
        let message = format!("{} is now the primary of group {}, {occasion}", successor.addr, self.me.group);
        self.coordinator.announce(Notice::info("promotion", message));
        Ok(successor.id)
    }

    async fn find_successor(&self, wanted: Option<ServerId>) -> Result<Server, String> {
        let started = Instant::now();
        let is_last_to_stop = || self.is_leaving.load(Ordering::Relaxed) && self.member().in_sync_count() < 2;
        loop {
            if let Some(successor) = self.member().successor(wanted, Instant::now()) {
                return Ok(successor);
            } else if self.member().lease_requests().is_empty() {
                return Err("it has no replica".into());
            } else if started.elapsed() > SUCCESSOR_TIMEOUT || is_last_to_stop() {
                let which = if wanted.is_some() { "that replica is not" } else { "no replica that may be promoted is" };
                return Err(format!("{which} up and in sync"));
            }
            sleep(Duration::from_millis(10)).await;
        }
    }

    async fn drain_and_swap(&self, epoch: u64, wanted: Option<ServerId>) -> Result<Server, String> {
        let drain = async {
            while !self.events.ask(Event::IsDrained).await {
                sleep(Duration::from_millis(1)).await;
            }
        };
        timeout(DRAIN_TIMEOUT, drain).await.map_err(|_| "it is busy, or its replicas did not catch up in time")?;
        let successor = self.member().successor(wanted, Instant::now()).ok_or("the replica is no longer in sync")?;
        let swap = self
            .coordinator
            .update(|topology| topology.promote(self.me.group, epoch, successor.id, successor.run, Grounds::InSync));
        let swapped = timeout(SWAP_TIMEOUT, swap).await.map_err(|_| "the coordinator does not answer")?;
        self.member().see(&swapped.map_err(|error| error.to_string())?.0, Instant::now());
        Ok(successor)
    }

    /// Sees to it that no client will notice when the server stops.
    pub async fn retire(&self) {
        self.is_leaving.store(true, Ordering::Relaxed);
        if self.member().in_sync_count() > 1 {
            match self.hand_over(None, "by a planned switch").await {
                Ok(_) => self.linger().await,
                Err(reason) => warn!("stopping without a hand-over: {reason}"),
            }
        }
        // The primary would hold its replies for as long as the last save takes.
        let started = Instant::now();
        while self.member().is_awaited() && started.elapsed() < RELEASE_TIMEOUT {
            sleep(Duration::from_millis(5)).await;
        }
    }

    /// The server goes on, although it has retired.
    pub fn stay(&self) {
        self.is_leaving.store(false, Ordering::Relaxed);
    }
    /// Until the proxies have turned away: a request that was on its way when the process ended would get an error.
    async fn linger(&self) {
        let (started, mut last) = (Instant::now(), None);
        while started.elapsed() < LONGEST_LINGER {
            let input_bytes = self.events.ask(Event::InputBytes).await;
            if last.replace(input_bytes) == Some(input_bytes) {
                break;
            }
            sleep(QUIET_PERIOD).await;
        }
    }
}
