//! When faults strike, and whom.
//!
//! Faults that are spread evenly seldom meet. So they come in bouts, aim at the same few servers, and wait for a
//! moment at which those are in the middle of something.

use std::cell::Cell;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::{join, join_all};
use kiloslot_host::task::spawn_local;
use kiloslot_host::time::{sleep, timeout};
use kiloslot_proto::topology::Level;

use super::{FAULTS, Fault, drill, operators};
use crate::client::Tempo;
use crate::cluster::{Cluster, Role, Seat};
use crate::draw::{self, one_of, percent};
use crate::plan::Mode;
use crate::world::now;
use crate::world::processes::{Hold, ambush};

pub struct Storm {
    pub cluster: &'static Cluster,
    pub tempo: &'static Tempo,
    focus: Cell<Option<&'static Seat>>,
    /// The coordinator has lost the topology, and the operator attends to nothing else.
    pub is_restoring: Cell<bool>,
}

impl Storm {
    /// Returns when the last fault has ended.
    pub async fn run(cluster: &'static Cluster, tempo: &'static Tempo) -> Result<()> {
        let storm = &*Box::leak(Box::new(Self { cluster, tempo, focus: Cell::new(None), is_restoring: false.into() }));
        let (mode, end, mut faults) = (cluster.plan.mode, now() + cluster.plan.length, Vec::<&Fault>::new());
        while faults.is_empty() {
            let allowed = FAULTS.iter().filter(|fault| mode == Mode::Storm || fault.modes.contains(&mode));
            faults.extend(allowed.filter(|fault| percent(fault.share)));
        }
        let faults = draw::several(faults, one_of(&[2, 3, 4, 6, 9, usize::MAX]));
        let mut running = vec![spawn_local(operators::finish_upgrade(storm))];
        while now() < end {
            sleep(draw::millis(100, 2500)).await;
            storm.focus.set(draw::any(cluster.servers()).filter(|_| percent(60)).or(storm.focus.get()));
            for _ in 0..if mode == Mode::Storm { one_of(&[1, 2, 2, 3, 4, 5]) } else { 1 } {
                let (fault, hold) = (*one_of(&faults), storm.await_moment().await);
                match mode {
                    Mode::Storm | Mode::Headless => running.push(spawn_local(storm.strike(fault, hold))),
                    _ => storm.strike(fault, hold).await,
                }
                sleep(draw::millis(1, 1500)).await;
            }
            if mode == Mode::Drill {
                cluster.heal().await?;
            }
        }
        join_all(running).await;
        Ok(())
    }

    /// The process that was caught goes on once the fault has begun.
    async fn strike(&'static self, fault: Fault, hold: Option<Hold>) {
        join((fault.strike)(self), async { drop(hold) }).await;
    }

    async fn await_moment(&self) -> Option<Hold> {
        let (patience, latency) = (draw::millis(200, 2000), self.cluster.plan.physics.latency);
        let ids = |seats: &[&Seat]| Vec::from_iter(seats.iter().filter_map(|seat| seat.process()));
        self.rush();
        let hold = match fastrand::u8(..10) {
            0 | 1 => {
                let _ = timeout(patience, self.cluster.timeline.changed.notified()).await;
                self.rush();
                None
            }
            2..5 => {
                let servers = ids(&Vec::from_iter(self.cluster.servers()));
                ambush(servers, Some(fastrand::u64(..)), one_of(&[0, 0, 1, 2, 4]), patience).await
            }
            5..8 => ambush(ids(self.focus.get().as_slice()), None, draw::scale(1, 32) - 1, patience).await,
            _ => None,
        };
        match &hold {
            Some(hold) => self.focus.set(self.cluster.seats().find(|seat| seat.process() == Some(hold.process))),
            None => sleep(draw::up_to(6 * latency)).await,
        }
        hold
    }

    pub fn rush(&self) {
        self.tempo.rush(one_of(&[4, 12, 24]));
    }

    /// As a rule the server in focus, or one of its group.
    pub fn server(&self) -> Option<&'static Seat> {
        let focus = self.focus.get().filter(|seat| !seat.is_retired.get());
        let near = match fastrand::u8(..10) {
            ..4 => focus,
            4..6 => focus.and_then(|seat| self.cluster.primary(seat.group()?)),
            6..8 => focus.and_then(|seat| draw::any(self.cluster.with_role(seat.role))),
            _ => None,
        };
        near.or_else(|| draw::any(self.cluster.servers()))
    }

    /// As a rule a server.
    pub fn seat(&self) -> Option<&'static Seat> {
        if self.is_drill() || percent(85) { self.server() } else { draw::any(self.cluster.seats()) }
    }

    pub fn dashboard(&self) -> Option<&'static Seat> {
        draw::any(self.cluster.with_role(Role::Dashboard))
    }

    pub fn is_drill(&self) -> bool {
        self.cluster.plan.mode == Mode::Drill
    }

    /// Below the second level a cluster cannot tell one folder or history from another.
    pub fn has_guards(&self) -> Option<()> {
        (self.cluster.topology().level() > Level::FIRST).then_some(())
    }

    /// Lets a fault last. Clients are busy when it ends.
    pub async fn last(&self) {
        sleep(if percent(25) { draw::millis(1, 500) } else { draw::millis(500, 6000) }).await;
        self.rush();
    }

    /// The same for a fault that takes one server out of service.
    pub async fn last_without(&self, seat: &Seat) {
        match self.is_drill() {
            true => drill::check_service_without(self.cluster, seat).await.unwrap_or_else(|it| self.tempo.complain(it)),
            false => self.last().await,
        }
    }

    /// Between the end of a process and its next start.
    pub async fn stay_down(&self, seat: &Seat) {
        if self.is_drill() || percent(60) {
            self.last_without(seat).await
        } else {
            sleep(Duration::from_millis(2)).await
        }
    }
}
