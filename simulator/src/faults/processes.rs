//! Faults of processes and their machines.

use std::time::Duration;

use kiloslot_host::time::sleep;

use super::Storm;
use super::network::Cut;
use crate::cluster::{Claim, Role, Seat};
use crate::draw::{self, one_of, percent};
use crate::plan::{MAXMEMORY_BYTES, Persistence};
use crate::struck;
use crate::world::processes::{self, ALL_LANES, Hold, Lane};
use crate::world::world;

/// After this, a service manager sends SIGKILL.
const STOP_TIMEOUT: Duration = Duration::from_secs(15);

impl Storm {
    /// The right to end a seat's process, if that costs its group no data.
    pub fn claim(&self, seat: &'static Seat) -> Option<Claim> {
        seat.claim().filter(|_| self.cluster.may_stop(&[seat]) && !self.cluster.holds_starts.get())
    }

    /// The same for a fault that takes data from the server.
    pub fn claim_to_damage(&self, seats: &[&'static Seat]) -> Option<Vec<Claim>> {
        let may = self.cluster.may_damage(seats) && !self.is_restoring.get();
        seats.iter().map(|seat| self.claim(seat).filter(|_| may)).collect()
    }

    /// Gives the nodes' absence from the network, which lasts until it is dropped.
    fn cut_power(&self, seats: &[&'static Seat]) -> Option<(Vec<Claim>, Cut)> {
        let is_safe = self.cluster.plan.persistence == Persistence::Aof("always");
        let claims =
            if is_safe { seats.iter().map(|seat| self.claim(seat)).collect() } else { self.claim_to_damage(seats) }?;
        for seat in seats {
            seat.kill();
            world().network.with(|network| network.lose_power(seat.node));
            world().disks.with(|disks| disks.tree.lose_power(seat.node));
            if !is_safe {
                self.cluster.damage(seat);
            }
        }
        Some((claims, Cut::around(seats.iter().map(|seat| seat.node).collect())))
    }
}

async fn kill_seat(storm: &Storm, seat: &'static Seat) -> Option<()> {
    let seat = storm.claim(seat)?;
    struck!("kill", "{}", seat.name);
    seat.kill();
    storm.stay_down(&seat).await;
    seat.start();
    Some(())
}

pub async fn kill(storm: &Storm) -> Option<()> {
    kill_seat(storm, storm.server()?).await
}

pub async fn kill_dashboard(storm: &Storm) -> Option<()> {
    kill_seat(storm, storm.dashboard()?).await
}

pub async fn kill_proxy(storm: &Storm) -> Option<()> {
    kill_seat(storm, draw::any(storm.cluster.with_role(Role::Proxy))?).await
}

pub async fn lose_power(storm: &Storm) -> Option<()> {
    let seat = storm.seat()?;
    let (_claims, cut) = storm.cut_power(&[seat])?;
    struck!("power loss", "{}", seat.name);
    storm.stay_down(seat).await;
    drop(cut);
    seat.start();
    Some(())
}

/// A whole group or all groups at once. They come back one by one.
pub async fn black_out(storm: &Storm) -> Option<()> {
    let (role, is_everywhere) = (storm.server()?.role, percent(25));
    let seats = Vec::from_iter(
        storm.cluster.servers().filter(|seat| !seat.is_claimed() && (is_everywhere || seat.role == role)),
    );
    let claims = match storm.cut_power(&seats[..seats.len() * usize::from(percent(70))]).filter(|it| !it.0.is_empty()) {
        Some((claims, _cut)) => {
            struck!("power loss of whole groups", "{}", names(&seats));
            storm.last().await;
            claims
        }
        None => {
            let claims = seats.iter().map(|seat| storm.claim(seat)).collect::<Option<Vec<_>>>();
            let claims = claims.filter(|_| storm.cluster.may_stop(&seats))?;
            struck!("kill of whole groups", "{}", names(&seats));
            seats.iter().for_each(|seat| seat.kill());
            claims
        }
    };
    for seat in draw::several(claims, usize::MAX) {
        sleep(draw::millis(1, 3000)).await;
        seat.start();
    }
    Some(())
}

fn names(seats: &[&Seat]) -> String {
    Vec::from_iter(seats.iter().map(|seat| seat.name.as_str())).join(" ")
}

/// Returns when the process has ended.
pub async fn stop_in_good_order(seat: &Claim) {
    if seat.process().is_some_and(processes::terminate) {
        let deadline = crate::world::now() + STOP_TIMEOUT;
        while seat.process().is_some() && crate::world::now() < deadline {
            sleep(Duration::from_millis(50)).await;
        }
    }
    seat.kill();
}

pub async fn terminate(storm: &Storm) -> Option<()> {
    let seat = storm.claim(storm.seat()?)?;
    struck!("SIGTERM", "{}", seat.name);
    stop_in_good_order(&seat).await;
    storm.stay_down(&seat).await;
    seat.start();
    Some(())
}

pub async fn freeze(storm: &Storm) -> Option<()> {
    let seat = storm.seat()?;
    let _hold = Hold::new(seat.process()?, ALL_LANES);
    struck!("freeze", "{}", seat.name);
    storm.last_without(seat).await;
    crate::say!("FAULT", "{} thaws", seat.name);
    Some(())
}

/// Some of a server's threads get no turn, as during a long command.
pub async fn stall(storm: &Storm) -> Option<()> {
    let (seat, lanes) =
        (storm.server()?, one_of::<&[Lane]>(&[&[Lane::MainThread], &[Lane::Tasks], &[Lane::OtherThreads]]));
    let _hold = Hold::new(seat.process()?, lanes);
    struck!("stall", "{lanes:?} of {}", seat.name);
    storm.last().await;
    crate::say!("FAULT", "{lanes:?} of {} goes on", seat.name);
    Some(())
}

pub async fn fill_memory(storm: &Storm) -> Option<()> {
    let seat = storm.server()?;
    let (id, room) = (seat.process()?, one_of(&[0, 0, 4 << 10, 1 << 20]));
    struck!("full memory", "{} has {room} bytes left", seat.name);
    world()
        .processes
        .with(|it| *it.ballast(id) = MAXMEMORY_BYTES + (64 << 10) * usize::from(room == 0) - it.memory(id) - room);
    storm.last().await;
    world().processes.with(|processes| *processes.ballast(id) = 0);
    Some(())
}

pub async fn step_clock(storm: &Storm) -> Option<()> {
    let (seat, span, is_forward) = (storm.seat()?, draw::millis(1, 3_600_000), percent(50));
    struck!("clock step", "{} by {}{span:?}", seat.name, if is_forward { "+" } else { "-" });
    world().clocks.with(|clocks| clocks.step(seat.node, span, is_forward));
    Some(())
}
