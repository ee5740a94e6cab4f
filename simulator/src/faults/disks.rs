//! Disks that are full, failing or slow.

use super::Storm;
use crate::cluster::Seat;
use crate::draw::{self, one_of, percent};
use crate::world::disks::Condition;
use crate::world::world;
use crate::{say, struck};

/// One whose disk is sound so far.
fn victim(storm: &Storm) -> Option<&'static Seat> {
    let is_sound = |seat: &&Seat| world().disks.with(|disks| !disks.condition(seat.node).is_failing());
    storm.server().filter(is_sound).filter(|_| !storm.is_drill() || storm.cluster.plan.has_aof())
}

fn change(seat: &Seat, change: impl FnOnce(&mut Condition)) {
    world().disks.with(|disks| change(disks.condition(seat.node)));
}

async fn last(storm: &Storm, seat: &Seat) -> Option<()> {
    storm.rush();
    storm.last_without(seat).await;
    say!("FAULT", "the disk of {} is mended", seat.name);
    change(seat, |disk| (disk.free_bytes, disk.fails_writes, disk.fails_syncs) = (None, false, false));
    Some(())
}

pub async fn fill(storm: &Storm) -> Option<()> {
    let (seat, bytes) = (victim(storm)?, if percent(50) { 0 } else { draw::scale(1, 2000) });
    struck!("full disk", "{} has {bytes} bytes left", seat.name);
    change(seat, |disk| disk.free_bytes = Some(bytes as usize));
    last(storm, seat).await
}

pub async fn fail(storm: &Storm) -> Option<()> {
    let seat = victim(storm)?;
    let (writes, syncs) = one_of(&[(true, true), (true, false), (storm.is_drill(), true)]);
    struck!("failing disk", "{}: writes {writes}, syncs {syncs}", seat.name);
    change(seat, |disk| (disk.fails_writes, disk.fails_syncs) = (writes, syncs));
    last(storm, seat).await
}

pub async fn slow_down(storm: &Storm) -> Option<()> {
    let (seat, sync_delay) = (storm.server()?, draw::millis(50, 3000));
    let write_delay = sync_delay / one_of(&[4, 1000]);
    struck!("slow disk", "{} takes {sync_delay:?} to sync", seat.name);
    change(seat, |disk| (disk.sync_delay, disk.write_delay) = (sync_delay, write_delay));
    storm.last().await;
    storm.last().await;
    change(seat, |disk| (disk.sync_delay, disk.write_delay) = Default::default());
    Some(())
}
